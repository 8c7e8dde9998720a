import {
  damaged,
  decodeDirEntries,
  decodeInodeLinks,
  type Filesystem,
  type InodeId,
  InodeItem,
  type InodeLink,
  ItemType,
  isPlainName,
  keysOf,
  Mode,
  modeType,
  NIL_UUID,
  ObjectId,
  type Subvolume,
  showTree,
  type Tree,
  type Uuid,
  type Xattr,
} from "@btrfs-toolbox/core";

/** An inode as one subvolume has it. */
export interface Version {
  readonly id: InodeId;
  readonly item: InodeItem;
  readonly links: readonly InodeLink[];
  readonly xattrs: readonly Xattr[];
}

export const isDirectory = ({ item }: Version): boolean => modeType(item.mode) === Mode.DIR;

export const TOP_PATH = Buffer.alloc(0);
const SLASH = Buffer.from("/");

function childPath(directory: Buffer, name: Buffer): Buffer {
  return directory.length === 0 ? name : Buffer.concat([directory, SLASH, name]);
}

const MAX_CACHED_PATHS = 65_536;
/** Past what a stream's attribute can hold, so only a circle of directories or an unsendable path is that deep. */
const MAX_DEPTH = 32_768;

/** A read-only subvolume, as sending looks at it. */
export class Snapshot {
  readonly tree: Tree;
  /** What a receiver knows it by: a copy goes by the name of its original. */
  readonly identity: { readonly uuid: Uuid; readonly ctransid: bigint };
  private readonly directories = new Map<bigint, Buffer>();

  constructor(
    readonly filesystem: Filesystem,
    { id, uuid, receivedUuid, ctransid }: Subvolume,
  ) {
    this.tree = filesystem.tree(id);
    this.identity = { uuid: receivedUuid === NIL_UUID ? uuid : receivedUuid, ctransid };
  }

  /** Nothing for an inode that is absent, or was deleted while it was open. */
  read(inode: bigint): Version | undefined {
    let item: InodeItem | undefined;
    const links: InodeLink[] = [];
    const xattrs: Xattr[] = [];
    for (const { leaf, first, end } of this.tree.leaves(keysOf(inode, ItemType.INODE_ITEM, ItemType.XATTR_ITEM))) {
      for (let slot = first; slot < end; slot++) {
        const type = leaf.typeAt(slot);
        const data = leaf.dataAt(slot);
        if (type === ItemType.INODE_ITEM) item = InodeItem.read(data);
        else if (type === ItemType.INODE_REF) links.push(...decodeInodeLinks(data, leaf.offsetAt(slot)));
        else if (type === ItemType.INODE_EXTREF) links.push(...decodeInodeLinks(data));
        else if (type === ItemType.XATTR_ITEM) xattrs.push(...decodeDirEntries(data));
      }
    }
    const id = { tree: this.tree.id, inode };
    if (item && inode === ObjectId.ROOT_DIR) return { id, item, links: [], xattrs };
    if (!links.every(({ name }) => isPlainName(name))) throw this.damage(inode, "has an impossible name");
    return item && item.nlink > 0 && links.length > 0 ? { id, item, links, xattrs } : undefined;
  }

  /** For an inode that something names as its directory. */
  readDirectory(inode: bigint): Version {
    const directory = this.read(inode);
    if (!directory || !isDirectory(directory)) throw this.damage(inode, "should be a directory");
    return directory;
  }

  /** `inode` and the directories above it, up to the first that `isKnown`, without the top. Outermost first. */
  lineage(inode: bigint, isKnown: (inode: bigint) => boolean): Version[] {
    const lineage: Version[] = [];
    for (let at = inode; at !== ObjectId.ROOT_DIR && !isKnown(at); ) {
      const directory = this.readDirectory(at);
      if (lineage.push(directory) > MAX_DEPTH) throw this.damage(inode, "is inside itself, or nested too deeply");
      at = firstLink(directory).parent;
    }
    return lineage.reverse();
  }

  pathOf({ parent, name }: InodeLink): Buffer {
    const { directories } = this;
    if (directories.size > MAX_CACHED_PATHS) directories.clear();
    for (const directory of this.lineage(parent, (inode) => directories.has(inode))) {
      const link = firstLink(directory);
      // A copy, so that the cache does not hold on to a whole leaf.
      directories.set(directory.id.inode, childPath(directories.get(link.parent) ?? TOP_PATH, Buffer.from(link.name)));
    }
    return childPath(directories.get(parent) ?? TOP_PATH, name);
  }

  private damage(inode: bigint, problem: string): Error {
    return damaged(`inode ${inode} of ${showTree(this.tree.id)} ${problem}; run 'btrfs check'`);
  }
}

/** Of anything but the top directory. */
export function firstLink({ links }: Version): InodeLink {
  return links[0] as InodeLink;
}
