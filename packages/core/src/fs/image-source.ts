// An inode of a btrfs filesystem and all below it, nested subvolumes too, as a `FileSource`.
import type { Filesystem } from "../btree/index.ts";
import { damaged } from "../errors.ts";
import { type DirEntry, decodeDeviceNumber, InodeItem, isDevice, Mode, modeType, ObjectId } from "../format/index.ts";
import { FileReader, readLinkTarget } from "./file-reader.ts";
import type { FileAttributes, FileContents, FileSource, SourceEntry, Xattr } from "./file-source.ts";
import { entryTarget, type InodeId, inodeKey, listDirectory, missingInode, readXattrs } from "./inode.ts";
import { isPlainName, PLACEHOLDER_INODE } from "./path.ts";

/** How files are read. This one refuses damage; a rescuer overrides what it can read past. */
export class InodeAccess {
  constructor(readonly filesystem: Filesystem) {}

  /** `_entry` is the name by which it was reached, if any. */
  inode(id: InodeId, _entry?: DirEntry): InodeItem {
    const data = this.filesystem.tree(id.tree).get(inodeKey(id.inode));
    if (!data) throw missingInode(id);
    return InodeItem.read(data);
  }

  list(directory: InodeId, _inode: InodeItem): Iterable<DirEntry> {
    return listDirectory(this.filesystem, directory);
  }

  xattrs(id: InodeId): Xattr[] {
    return readXattrs(this.filesystem, id);
  }

  contents(id: InodeId, inode: InodeItem): FileContents {
    return new FileReader(this.filesystem, id, inode);
  }
}

interface Shared {
  readonly access: InodeAccess;
  /** The one name of each directory met so far. A second would make a loop, or a tree of exponential size. */
  readonly names: Map<string, string>;
}

const idText = ({ tree, inode }: InodeId): string => `${tree}:${inode}`;

export class ImageEntry implements SourceEntry {
  readonly name: Buffer;

  constructor(
    private readonly shared: Shared,
    readonly directory: InodeId,
    readonly stored: DirEntry,
  ) {
    this.name = stored.name;
  }

  /** Nothing for the placeholder of a nested subvolume. */
  target(): InodeId | undefined {
    return entryTarget(this.shared.access.filesystem, this.directory, this.stored);
  }

  open(): ImageFile {
    const { shared, directory, name } = this;
    if (!isPlainName(name)) throw damaged("no file can have this name");
    const file = new ImageFile(
      shared,
      this.target() ?? { tree: directory.tree, inode: PLACEHOLDER_INODE },
      this.stored,
    );
    if (modeType(file.inode.mode) !== Mode.DIR || file.isPlaceholder) return file;
    const place = `${idText(directory)}/${name.toString("latin1")}`;
    if ((shared.names.get(idText(file.id)) ?? place) !== place)
      throw damaged("this directory has another name already");
    shared.names.set(idText(file.id), place);
    return file;
  }
}

export class ImageFile implements FileSource {
  readonly inode: InodeItem;
  readonly attributes: FileAttributes;
  readonly linkId?: string;
  readonly isPlaceholder: boolean;

  constructor(
    private readonly shared: Shared,
    readonly id: InodeId,
    entry?: DirEntry,
  ) {
    this.isPlaceholder = id.inode === PLACEHOLDER_INODE;
    this.inode = this.isPlaceholder ? this.placeholderInode() : shared.access.inode(id, entry);
    const { mode, uid, gid, size, rdev, atime, mtime, ctime, otime, flags, nlink } = this.inode;
    const type = modeType(mode);
    if (!FILE_TYPES.includes(type))
      throw damaged(`inode ${id.inode} has the mode ${mode.toString(8)}, of no known type`);
    const device = isDevice(type) ? decodeDeviceNumber(rdev) : undefined;
    this.attributes = { mode, uid, gid, size, device, atime, mtime, ctime, otime, flags };
    this.linkId = nlink > 1 && type !== Mode.DIR ? idText(id) : undefined;
  }

  xattrs(): Xattr[] {
    return this.shared.access.xattrs(this.id);
  }

  *entries(): Generator<ImageEntry, void> {
    for (const entry of this.shared.access.list(this.id, this.inode)) yield new ImageEntry(this.shared, this.id, entry);
  }

  linkTarget(): Buffer {
    return readLinkTarget(this.shared.access.filesystem, this.id, this.inode);
  }

  contents(): FileContents {
    if (this.inode.size >= MAX_FILE_SIZE) throw damaged(`inode ${this.id.inode} has the size ${this.inode.size}`);
    return this.shared.access.contents(this.id, this.inode);
  }

  private placeholderInode(): InodeItem {
    const { atime, mtime, ctime, otime } = this.shared.access.inode({ tree: this.id.tree, inode: ObjectId.ROOT_DIR });
    return InodeItem.read(InodeItem.encode({ mode: Mode.DIR | 0o755, nlink: 1, atime, mtime, ctime, otime }));
  }
}

const FILE_TYPES: readonly number[] = Object.values(Mode);
const MAX_FILE_SIZE = 2n ** 63n;

export function openImageSource(filesystem: Filesystem, id: InodeId, access = new InodeAccess(filesystem)): ImageFile {
  return new ImageFile({ access, names: new Map([[idText(id), ""]]) }, id);
}
