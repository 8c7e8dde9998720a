// Making, changing and removing inodes and their xattrs. Names are in link-writer.ts.

import { keysOf, type Tree } from "../btree/index.ts";
import { BtrfsError } from "../errors.ts";
import { showName } from "../escape.ts";
import {
  DirItem,
  decodeDirEntries,
  decodeFileExtent,
  encodeDirEntry,
  FileType,
  hasFlag,
  InodeFlag,
  InodeItem,
  ItemType,
  isSubvolumeId,
  type Key,
  MAX_NAME_LENGTH,
  MIN_KEY,
  Mode,
  maxItemSize,
  modeType,
  ObjectId,
  RootFlag,
  showTree,
} from "../format/index.ts";
import { maxBigint } from "../numbers.ts";
import { SystemError } from "../system-error.ts";
import { dataRef, type Transaction } from "../transaction/index.ts";
import { noCowOnZones } from "../volume/index.ts";
import type { Xattr } from "./file-source.ts";
import { type InodeId, inodeKey, missingInode, nameKey } from "./inode.ts";

const lastChange = new WeakMap<Tree, bigint>();

export function requireWritableSubvolume({ filesystem, generation }: Transaction, tree: bigint): void {
  const known = filesystem.trees.get(tree);
  if (known && lastChange.get(known) === generation) return;
  if (!hasFlag(filesystem.findRoot(tree)?.item.flags ?? 0n, RootFlag.RDONLY)) return;
  throw new SystemError("EROFS", `cannot change ${showTree(tree)}`);
}

/** Every change to a file passes here: it refuses a read-only subvolume, and stamps the others once a transaction. */
function noteChange(transaction: Transaction, id: bigint): void {
  const { filesystem, generation, clock } = transaction;
  const tree = filesystem.tree(id);
  if (lastChange.get(tree) === generation || !isSubvolumeId(id)) return;
  requireWritableSubvolume(transaction, id);
  transaction.updateRoot(id, { ctransid: generation, ctime: clock.now() });
  lastChange.set(tree, generation);
}

/** For when a subvolume becomes read-only in the middle of a transaction. */
export function forgetChanges(transaction: Transaction, id: bigint): void {
  lastChange.delete(transaction.filesystem.tree(id));
}

/** For reading a field or two, which is far quicker than decoding them all. Good until the next change. */
export function inodeBytes(transaction: Transaction, id: InodeId): Buffer {
  const data = transaction.get(id.tree, inodeKey(id.inode));
  if (!data) throw missingInode(id);
  return data;
}

/** The change time becomes the present, unless `changes` has one. */
export function updateInode(transaction: Transaction, id: InodeId, changes: Partial<InodeItem>): void {
  noteChange(transaction, id.tree);
  const key = inodeKey(id.inode);
  const data = Buffer.from(inodeBytes(transaction, id));
  const sequence = BigInt.asUintN(64, InodeItem.get.sequence(data) + 1n);
  InodeItem.write(data, 0, { ctime: transaction.clock.now(), sequence, ...changes, transid: transaction.generation });
  transaction.put(id.tree, key, data);
}

/** One above the highest inode or subvolume number in a tree. */
export function nextObjectId({ filesystem }: Transaction, tree: bigint): bigint {
  const highest = filesystem.tree(tree).atOrBefore(keysOf(ObjectId.LAST_FREE).max)?.key.objectid ?? 0n;
  if (highest === ObjectId.LAST_FREE) throw new BtrfsError("no-space", `${showTree(tree)} has used up its numbers`);
  return maxBigint(ObjectId.FIRST_FREE, highest + 1n);
}

/** It has no name yet, and must get one before the commit. Times default to the present. */
export function createInode(
  transaction: Transaction,
  tree: bigint,
  item: Partial<InodeItem> & { mode: number },
): InodeId {
  if (transaction.zoning && hasFlag(item.flags ?? 0n, InodeFlag.NODATACOW)) throw noCowOnZones();
  noteChange(transaction, tree);
  const { generation, clock } = transaction;
  const now = clock.now();
  const inode = nextObjectId(transaction, tree);
  const data = InodeItem.encode({
    atime: now,
    ctime: now,
    mtime: now,
    otime: now,
    ...item,
    generation,
    transid: generation,
  });
  transaction.put(tree, inodeKey(inode), data);
  return { tree, inode };
}

/** The flags that the kernel gives a new inode in a directory with `parentFlags`. */
export function inheritedFlags(parentFlags: bigint, mode: number): bigint {
  const type = modeType(mode);
  if (type !== Mode.FILE && type !== Mode.DIR) return 0n;
  const flags = parentFlags & (InodeFlag.NOCOMPRESS | InodeFlag.COMPRESS | InodeFlag.NODATACOW);
  return type === Mode.FILE && hasFlag(flags, InodeFlag.NODATACOW) ? flags | InodeFlag.NODATASUM : flags;
}

/** Removes every item of an inode that has no name left, and gives up its data. */
export function removeInode(transaction: Transaction, { tree, inode }: InodeId): void {
  noteChange(transaction, tree);
  for (const { key, data } of transaction.filesystem.items(tree, keysOf(inode))) {
    const extent = key.type === ItemType.EXTENT_DATA ? decodeFileExtent(data) : undefined;
    transaction.remove(tree, key);
    if (!extent || extent.inline || extent.diskBytenr === 0) continue;
    transaction.refs.change(extent.diskBytenr, dataRef({ root: tree }, key, extent.offset, -1));
    transaction.breathe();
  }
}

/** Stores records end to end as one item, or removes the item when there are none. */
export function putRecords(transaction: Transaction, tree: bigint, key: Key, records: readonly Buffer[]): void {
  if (records.length > 0) transaction.put(tree, key, Buffer.concat(records));
  else transaction.remove(tree, key);
}

/** The entries of a DIR_ITEM or an XATTR_ITEM, other than the one with this name. */
export function otherEntries(data: Buffer | undefined, name: Buffer): Buffer[] {
  return (data ? decodeDirEntries(data) : []).filter((entry) => !entry.name.equals(name)).map(encodeDirEntry);
}

/** It does not touch the inode's times. */
export function setXattr(transaction: Transaction, { tree, inode }: InodeId, { name, value }: Xattr): void {
  noteChange(transaction, tree);
  const key = nameKey(inode, ItemType.XATTR_ITEM, name);
  const others = Buffer.concat(otherEntries(transaction.get(tree, key), name));
  const room = maxItemSize(transaction.filesystem.nodeSize) - others.length - DirItem.size - name.length;
  if (name.length === 0 || name.length > MAX_NAME_LENGTH)
    throw new SystemError("ERANGE", `cannot set '${showName(name)}'`);
  if (value.length > room) {
    const message = `the attribute '${showName(name)}' has ${value.length} bytes, and this node size allows ${room}`;
    throw new BtrfsError("no-space", message);
  }
  const entry = encodeDirEntry({
    location: MIN_KEY,
    transid: transaction.generation,
    type: FileType.XATTR,
    name,
    value,
  });
  putRecords(transaction, tree, key, [others, entry]);
}

/** Whether the inode had it. */
export function removeXattr(transaction: Transaction, { tree, inode }: InodeId, name: Buffer): boolean {
  const key = nameKey(inode, ItemType.XATTR_ITEM, name);
  const data = transaction.get(tree, key);
  if (!data || !decodeDirEntries(data).some((entry) => entry.name.equals(name))) return false;
  noteChange(transaction, tree);
  putRecords(transaction, tree, key, otherEntries(data, name));
  return true;
}
