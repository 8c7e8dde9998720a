// Reading inodes and their names. On a `TreeReader`, so that it serves mounted filesystems too.
import { findItem, keysOf, type TreeReader } from "../btree/index.ts";
import { nameHash } from "../checksum/index.ts";
import { type BtrfsError, damaged } from "../errors.ts";
import {
  type DirEntry,
  decodeDirEntries,
  decodeInodeLinks,
  decodeRootLink,
  InodeItem,
  type InodeLink,
  ItemType,
  type Key,
  makeKey,
  ObjectId,
  showTree,
  TreeId,
} from "../format/index.ts";
import type { Xattr } from "./file-source.ts";

/** An inode of one subvolume. */
export interface InodeId {
  readonly tree: bigint;
  readonly inode: bigint;
}

export const TOP_DIRECTORY: InodeId = { tree: TreeId.FS_TREE, inode: ObjectId.ROOT_DIR };

export function inodeKey(inode: bigint): Key {
  return { objectid: inode, type: ItemType.INODE_ITEM, offset: 0n };
}

export function nameKey(inode: bigint, type: number, name: Buffer): Key {
  return makeKey(inode, type, nameHash(name));
}

export function missingInode({ tree, inode }: InodeId): BtrfsError {
  return damaged(`inode ${inode} of ${showTree(tree)} is missing`);
}

export function readInode(reader: TreeReader, id: InodeId): InodeItem {
  const item = findItem(reader, id.tree, inodeKey(id.inode));
  if (!item) throw missingInode(id);
  return InodeItem.read(item.data);
}

export function lookUp(reader: TreeReader, { tree, inode }: InodeId, name: Buffer): DirEntry | undefined {
  const item = findItem(reader, tree, nameKey(inode, ItemType.DIR_ITEM, name));
  return item && decodeDirEntries(item.data).find((entry) => entry.name.equals(name));
}

/** In the order in which the names were made. */
export function* listDirectory(
  reader: TreeReader,
  { tree, inode }: InodeId,
): Generator<DirEntry & { index: bigint }, void> {
  for (const { key, data } of reader.items(tree, keysOf(inode, ItemType.DIR_INDEX))) {
    for (const entry of decodeDirEntries(data)) yield Object.assign(entry, { index: key.offset });
  }
}

/**
 * What an entry leads to. Nothing, for the name that a nested subvolume leaves in a snapshot of its parent:
 * the kernel shows an empty directory there.
 */
export function entryTarget(reader: TreeReader, directory: InodeId, { location, name }: DirEntry): InodeId | undefined {
  if (location.type !== ItemType.ROOT_ITEM) return { tree: directory.tree, inode: location.objectid };
  const item = findItem(reader, TreeId.ROOT_TREE, makeKey(directory.tree, ItemType.ROOT_REF, location.objectid));
  const link = item && decodeRootLink(item.data);
  const isLinkedHere = link?.directory === directory.inode && link.name.equals(name);
  return isLinkedHere ? { tree: location.objectid, inode: ObjectId.ROOT_DIR } : undefined;
}

export function readXattrs(reader: TreeReader, { tree, inode }: InodeId): Xattr[] {
  return [...reader.items(tree, keysOf(inode, ItemType.XATTR_ITEM))].flatMap(({ data }) => decodeDirEntries(data));
}

/** Every name of an inode. A subvolume's top directory has one, "..", in itself. */
export function* inodeLinks(reader: TreeReader, { tree, inode }: InodeId): Generator<InodeLink, void> {
  for (const { key, data } of reader.items(tree, keysOf(inode, ItemType.INODE_REF, ItemType.INODE_EXTREF))) {
    yield* decodeInodeLinks(data, key.type === ItemType.INODE_REF ? key.offset : undefined);
  }
}
