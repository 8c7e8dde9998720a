// From paths to inodes and back. Paths are bytes, and start at the top-level subvolume.
import { type Filesystem, firstItem, keysOf, type TreeReader } from "../btree/index.ts";
import { showName } from "../escape.ts";
import { decodeRootLink, ItemType, Mode, modeType, ObjectId, type RootLink, TreeId } from "../format/index.ts";
import { SystemError } from "../system-error.ts";
import { readLinkTarget } from "./file-reader.ts";
import { entryTarget, type InodeId, inodeLinks, lookUp, readInode, TOP_DIRECTORY } from "./inode.ts";

const SLASH = 0x2f;
const MAX_SYMLINKS_FOLLOWED = 40;

/** The names in a path, without empty ones and ".". */
export function splitPath(path: Buffer): Buffer[] {
  const names = path.toString("latin1").split("/");
  return names.filter((name) => name !== "" && name !== ".").map((name) => Buffer.from(name, "latin1"));
}

/** Joins the parts that are not empty. */
export function joinPath(...parts: Buffer[]): Buffer {
  const texts = parts.map((part) => part.toString("latin1")).filter((part) => part !== "");
  return Buffer.from(
    texts.reduce((path, part) => (path === "" || path.endsWith("/") ? path + part : `${path}/${part}`), ""),
    "latin1",
  );
}

export function isDotDot(name: Buffer): boolean {
  return name.length === 2 && name[0] === 0x2e && name[1] === 0x2e;
}

/** Whether a name from a disk, an archive or a stream can stand in a directory and mean only itself. */
export function isPlainName(name: Buffer): boolean {
  const isDot = name.length === 1 && name[0] === 0x2e;
  return name.length > 0 && !isDot && !isDotDot(name) && !name.includes(SLASH) && !name.includes(0);
}

export interface ResolveOptions {
  /** Whether a symlink at the end is followed. A trailing slash also asks for that. */
  readonly follow?: boolean;
}

/** Stands for the empty directory that a nested subvolume leaves in a snapshot. No item has this number. */
export const PLACEHOLDER_INODE = 2n;

/** As the kernel would with the top-level subvolume for its root. Neither ".." nor a symlink leaves the filesystem. */
export function resolvePath(filesystem: Filesystem, path: Buffer, { follow = true }: ResolveOptions = {}): InodeId {
  const fail = (errno: string): SystemError => new SystemError(errno, `cannot access '${showName(path)}'`);
  if (path.length === 0) throw fail("ENOENT");
  const wantsDirectory = /\/\.?$/.test(path.toString("latin1"));
  const pending = splitPath(path).reverse();
  let trail: InodeId[] = [];
  let followed = 0;
  for (let name = pending.pop(); name; name = pending.pop()) {
    if (isDotDot(name)) {
      trail.pop();
      continue;
    }
    const directory = trail.at(-1) ?? TOP_DIRECTORY;
    const entry = lookUp(filesystem, directory, name);
    if (!entry) throw fail("ENOENT");
    const target = entryTarget(filesystem, directory, entry);
    const type = target ? modeType(readInode(filesystem, target).mode) : Mode.DIR;
    const mustBeDirectory = pending.length > 0 || wantsDirectory;
    if (target && type === Mode.SYMLINK && (follow || mustBeDirectory)) {
      if (++followed > MAX_SYMLINKS_FOLLOWED) throw fail("ELOOP");
      const link = readLinkTarget(filesystem, target);
      if (link[0] === SLASH) trail = [];
      pending.push(...splitPath(link).reverse());
    } else if (mustBeDirectory && type !== Mode.DIR) throw fail("ENOTDIR");
    else trail.push(target ?? { tree: directory.tree, inode: PLACEHOLDER_INODE });
  }
  return trail.at(-1) ?? TOP_DIRECTORY;
}

/** The path of an inode within its subvolume, by its first name; empty for the top. None if its names lead nowhere. */
export function pathInSubvolume(reader: TreeReader, { tree, inode }: InodeId): Buffer | undefined {
  const names: Buffer[] = [];
  const seen = new Set<bigint>();
  for (let current = inode; current !== ObjectId.ROOT_DIR; ) {
    const [link] = inodeLinks(reader, { tree, inode: current });
    if (!link || seen.has(current)) return undefined;
    seen.add(current);
    names.push(link.name);
    current = link.parent;
  }
  return names.reduceRight((path, name) => joinPath(path, name), Buffer.alloc(0));
}

/** Where a subvolume is named. Nowhere, for the top level and for a deleted one. */
export function subvolumeLink(reader: TreeReader, id: bigint): (RootLink & { readonly parent: bigint }) | undefined {
  const item = firstItem(reader, TreeId.ROOT_TREE, keysOf(id, ItemType.ROOT_BACKREF));
  return item && { ...decodeRootLink(item.data), parent: item.key.offset };
}

/** The path of an inode from the top-level subvolume, without a leading slash. None if its names lead nowhere. */
export function pathFromTop(reader: TreeReader, id: InodeId): Buffer | undefined {
  let path = pathInSubvolume(reader, id);
  const seen = new Set<bigint>();
  for (let { tree } = id; path && tree !== TreeId.FS_TREE; ) {
    const link = subvolumeLink(reader, tree);
    const directory = link && !seen.has(tree) && pathInSubvolume(reader, { tree: link.parent, inode: link.directory });
    if (!directory) return undefined;
    seen.add(tree);
    path = joinPath(directory, link.name, path);
    tree = link.parent;
  }
  return path;
}
