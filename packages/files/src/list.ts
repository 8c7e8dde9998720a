import {
  BtrfsError,
  below,
  type Filesystem,
  type ImageFile,
  isSubvolumeId,
  Mode,
  modeType,
  ObjectId,
  type Timestamp,
} from "@btrfs-toolbox/core";
import { aboutFile, baseName, openPath, reading } from "./read.ts";

const TYPE_NAMES = {
  [Mode.FILE]: "file",
  [Mode.DIR]: "directory",
  [Mode.SYMLINK]: "symlink",
  [Mode.CHRDEV]: "character-device",
  [Mode.BLKDEV]: "block-device",
  [Mode.FIFO]: "fifo",
  [Mode.SOCK]: "socket",
} as const;

export interface FileInfo {
  readonly path: Buffer;
  readonly name: Buffer;
  readonly type: (typeof TYPE_NAMES)[keyof typeof TYPE_NAMES];
  /** Without the type. */
  readonly mode: number;
  readonly links: number;
  readonly uid: number;
  readonly gid: number;
  readonly size: bigint;
  readonly atime: Timestamp;
  readonly mtime: Timestamp;
  readonly ctime: Timestamp;
  readonly otime: Timestamp;
  readonly inode: bigint;
  /** The id of the subvolume that holds the inode. */
  readonly subvolume: bigint;
  readonly isSubvolume: boolean;
  readonly target?: Buffer;
  readonly device?: { readonly major: number; readonly minor: number };
}

export interface Listing {
  /** Absent where the path is no directory, and `files` holds just that file. */
  readonly directory?: Buffer;
  /** In the order of their names' bytes. */
  readonly files: FileInfo[];
}

export interface ListOptions {
  readonly recursive?: boolean;
  /** Whether a symlink at the end of the path stands for the directory that it leads to. */
  readonly follow?: boolean;
  /** Hears of what cannot be read, and the listing goes on. Without it, that is thrown. */
  readonly onError?: (error: BtrfsError) => void;
}

export function describeFile(path: Buffer, name: Buffer, file: ImageFile): FileInfo {
  const { mode, nlink, uid, gid, size, atime, mtime, ctime, otime } = file.inode;
  const type = TYPE_NAMES[modeType(mode) as keyof typeof TYPE_NAMES];
  const { tree, inode } = file.id;
  return {
    path,
    name,
    type,
    mode: mode & 0o7777,
    links: nlink,
    uid,
    gid,
    size,
    atime,
    mtime,
    ctime,
    otime,
    inode,
    subvolume: tree,
    isSubvolume: inode === ObjectId.ROOT_DIR && isSubvolumeId(tree),
    target: type === "symlink" ? file.linkTarget() : undefined,
    device: file.attributes.device,
  };
}

const isDirectory = (file: ImageFile): boolean => modeType(file.inode.mode) === Mode.DIR;

function openOperand(filesystem: Filesystem, path: Buffer, follow = false): ImageFile {
  const file = openPath(filesystem, path, { follow: false });
  if (!follow || modeType(file.inode.mode) !== Mode.SYMLINK) return file;
  try {
    const target = openPath(filesystem, path);
    return isDirectory(target) ? target : file;
  } catch (error) {
    // A symlink that leads nowhere is listed itself.
    if (error instanceof BtrfsError) return file;
    throw error;
  }
}

/** A directory, and if asked for each one below it, before its next sibling. */
export function* listFiles(filesystem: Filesystem, path: Buffer, options: ListOptions = {}): Generator<Listing, void> {
  function guarded(about: Buffer, action: () => void): void {
    try {
      action();
    } catch (error) {
      if (!(error instanceof BtrfsError)) throw error;
      if (!options.onError) throw aboutFile(about, error);
      options.onError(aboutFile(about, error));
    }
  }

  const top = openOperand(filesystem, path, options.follow);
  if (!isDirectory(top)) {
    yield { files: [reading(path, () => describeFile(path, baseName(path) ?? path, top))] };
    return;
  }
  const pending = [{ directory: path, source: top }];
  for (let next = pending.pop(); next; next = pending.pop()) {
    const { directory, source } = next;
    const files: FileInfo[] = [];
    const children: typeof pending = [];
    guarded(directory, () => {
      for (const entry of source.entries()) {
        const child = below(directory, entry.name);
        guarded(child, () => {
          const file = entry.open();
          files.push(describeFile(child, entry.name, file));
          if (options.recursive && isDirectory(file)) children.push({ directory: child, source: file });
        });
      }
    });
    yield { directory, files: files.sort((a, b) => a.name.compare(b.name)) };
    for (const child of children.sort((a, b) => b.directory.compare(a.directory))) pending.push(child);
  }
}
