// Names. Each is stored three times: by hash and by index in its directory, and as a reference in its inode.
import { firstItem, keysOf } from "../btree/index.ts";
import { extrefHash } from "../checksum/index.ts";
import { damaged } from "../errors.ts";
import { showName } from "../escape.ts";
import {
  type DirEntry,
  decodeInodeLinks,
  encodeDirEntry,
  encodeInodeExtref,
  encodeInodeRef,
  FIRST_DIR_INDEX,
  FileType,
  fileTypeOf,
  Incompat,
  InodeItem,
  type InodeLink,
  ItemType,
  MAX_LINKS,
  MAX_NAME_LENGTH,
  Mode,
  makeKey,
  maxItemSize,
  modeType,
  ObjectId,
} from "../format/index.ts";
import { SystemError } from "../system-error.ts";
import type { Transaction } from "../transaction/index.ts";
import { type InodeId, inodeKey, inodeLinks, listDirectory, lookUp, nameKey } from "./inode.ts";
import { inodeBytes, otherEntries, putRecords, removeInode, updateInode } from "./inode-writer.ts";
import { isPlainName, PLACEHOLDER_INODE } from "./path.ts";

/** A name in a directory. */
export interface Place {
  readonly directory: InodeId;
  readonly name: Buffer;
}

function failure(errno: string, verb: string, name: Buffer): SystemError {
  return new SystemError(errno, `cannot ${verb} '${showName(name)}'`);
}

/** Throws what the kernel would, unless a new entry can go here. */
export function requireVacant(transaction: Transaction, { directory, name }: Place): void {
  if (name.length > MAX_NAME_LENGTH) throw failure("ENAMETOOLONG", "create", name);
  if (!isPlainName(name)) throw failure("EINVAL", "create", name);
  if (directory.inode === PLACEHOLDER_INODE) throw failure("EPERM", "create", name);
  if (modeType(InodeItem.get.mode(inodeBytes(transaction, directory))) !== Mode.DIR)
    throw failure("ENOTDIR", "create", name);
  if (lookUp(transaction.filesystem, directory, name)) throw failure("EEXIST", "create", name);
}

/** A directory's size counts each name twice. */
function resizeDirectory(transaction: Transaction, directory: InodeId, nameBytes: number): void {
  const size = InodeItem.get.size(inodeBytes(transaction, directory)) + 2n * BigInt(nameBytes);
  updateInode(transaction, directory, { size, mtime: transaction.clock.now() });
}

/** The directory's half of a name. Gives its index. */
export function addEntry(transaction: Transaction, place: Place, target: Pick<DirEntry, "location" | "type">): bigint {
  const { filesystem, generation } = transaction;
  const { directory, name } = place;
  const { tree, inode } = directory;
  requireVacant(transaction, place);
  resizeDirectory(transaction, directory, name.length);
  const last = filesystem.tree(tree).atOrBefore(keysOf(inode, ItemType.DIR_INDEX).max)?.key;
  const index = last?.objectid === inode && last.type === ItemType.DIR_INDEX ? last.offset + 1n : FIRST_DIR_INDEX;
  const entry = encodeDirEntry({ location: target.location, type: target.type, transid: generation, name });
  const key = nameKey(inode, ItemType.DIR_ITEM, name);
  const colliding = transaction.get(tree, key) ?? Buffer.alloc(0);
  if (colliding.length + entry.length > maxItemSize(filesystem.nodeSize)) throw failure("EOVERFLOW", "create", name);
  putRecords(transaction, tree, key, [colliding, entry]);
  transaction.put(tree, makeKey(inode, ItemType.DIR_INDEX, index), entry);
  return index;
}

export function removeEntry(transaction: Transaction, { directory, name }: Place, index: bigint): void {
  const { tree, inode } = directory;
  resizeDirectory(transaction, directory, -name.length);
  const key = nameKey(inode, ItemType.DIR_ITEM, name);
  putRecords(transaction, tree, key, otherEntries(transaction.get(tree, key), name));
  transaction.remove(tree, makeKey(inode, ItemType.DIR_INDEX, index));
}

export function addInodeRef(transaction: Transaction, { tree, inode }: InodeId, link: InodeLink): void {
  const { filesystem } = transaction;
  const forms = [
    [makeKey(inode, ItemType.INODE_REF, link.parent), encodeInodeRef],
    [makeKey(inode, ItemType.INODE_EXTREF, extrefHash(link.parent, link.name)), encodeInodeExtref],
  ] as const;
  for (const [key, encode] of forms.slice(0, filesystem.hasIncompat(Incompat.EXTENDED_IREF) ? 2 : 1)) {
    const data = Buffer.concat([transaction.get(tree, key) ?? Buffer.alloc(0), encode(link)]);
    if (data.length > maxItemSize(filesystem.nodeSize)) continue;
    transaction.put(tree, key, data);
    return;
  }
  throw failure("EMLINK", "create", link.name);
}

/** Gives the name's index. */
function removeInodeRef(transaction: Transaction, inode: bigint, { directory, name }: Place): bigint {
  const { tree, inode: parent } = directory;
  const forms = [
    [makeKey(inode, ItemType.INODE_REF, parent), encodeInodeRef, parent],
    [makeKey(inode, ItemType.INODE_EXTREF, extrefHash(parent, name)), encodeInodeExtref, undefined],
  ] as const;
  for (const [key, encode, keyParent] of forms) {
    const links = decodeInodeLinks(transaction.get(tree, key) ?? Buffer.alloc(0), keyParent);
    const found = links.find((link) => link.parent === parent && link.name.equals(name));
    if (!found) continue;
    putRecords(transaction, tree, key, links.filter((link) => link !== found).map(encode));
    return found.index;
  }
  throw damaged(`inode ${inode} lacks its name '${showName(name)}'; run 'btrfs check'`);
}

/** Gives an inode of the same subvolume its first name, or another. */
export function link(transaction: Transaction, id: InodeId, place: Place): void {
  const item = inodeBytes(transaction, id);
  const [mode, nlink] = [InodeItem.get.mode(item), InodeItem.get.nlink(item)];
  if (id.tree !== place.directory.tree) throw failure("EXDEV", "link", place.name);
  if (nlink > 0 && modeType(mode) === Mode.DIR) throw failure("EPERM", "link", place.name);
  if (nlink >= MAX_LINKS) throw failure("EMLINK", "link", place.name);
  const index = addEntry(transaction, place, { location: inodeKey(id.inode), type: fileTypeOf(mode) });
  addInodeRef(transaction, id, { parent: place.directory.inode, index, name: place.name });
  updateInode(transaction, id, { nlink: nlink + 1 });
}

/** Takes away a name, and leaves the inode even if it was the last. */
function detach(transaction: Transaction, id: InodeId, place: Place): number {
  const nlink = InodeItem.get.nlink(inodeBytes(transaction, id)) - 1;
  updateInode(transaction, id, { nlink });
  removeEntry(transaction, place, removeInodeRef(transaction, id.inode, place));
  return nlink;
}

function namedInode(
  { filesystem }: Transaction,
  { directory, name }: Place,
  verb: string,
): InodeId & { isDirectory: boolean } {
  const entry = lookUp(filesystem, directory, name);
  if (!entry) throw failure("ENOENT", verb, name);
  if (entry.location.type === ItemType.ROOT_ITEM) throw failure("EPERM", `${verb} the subvolume`, name);
  return { tree: directory.tree, inode: entry.location.objectid, isDirectory: entry.type === FileType.DIR };
}

/** Removes the name of a file or an empty directory, and the inode with its last name. */
export function unlink(transaction: Transaction, place: Place): void {
  const id = namedInode(transaction, place, "remove");
  const hasEntries = id.isDirectory && firstItem(transaction.filesystem, id.tree, keysOf(id.inode, ItemType.DIR_INDEX));
  if (hasEntries) throw failure("ENOTEMPTY", "remove", place.name);
  if (detach(transaction, id, place) === 0) removeInode(transaction, id);
}

/** Removes the empty directory that a nested subvolume left in a snapshot. It has no inode to tell its index. */
export function removePlaceholder(transaction: Transaction, place: Place): void {
  for (const { name, index } of listDirectory(transaction.filesystem, place.directory)) {
    if (!name.equals(place.name)) continue;
    removeEntry(transaction, place, index);
    return;
  }
}

function isWithin({ filesystem }: Transaction, directory: InodeId, ancestor: bigint): boolean {
  const seen = new Set<bigint>();
  for (let { inode } = directory; inode !== ancestor; ) {
    const [first] = inodeLinks(filesystem, { tree: directory.tree, inode });
    if (!first || inode === ObjectId.ROOT_DIR || seen.has(inode)) return false;
    seen.add(inode);
    inode = first.parent;
  }
  return true;
}

/** As rename(2), within one subvolume. */
export function rename(transaction: Transaction, from: Place, to: Place): void {
  const id = namedInode(transaction, from, "rename");
  if (id.tree !== to.directory.tree) throw failure("EXDEV", "rename", from.name);
  if (id.isDirectory && isWithin(transaction, to.directory, id.inode)) throw failure("EINVAL", "rename", from.name);
  if (lookUp(transaction.filesystem, to.directory, to.name)) {
    const replaced = namedInode(transaction, to, "replace");
    if (replaced.inode === id.inode) return;
    if (replaced.isDirectory !== id.isDirectory)
      throw failure(id.isDirectory ? "ENOTDIR" : "EISDIR", "replace", to.name);
    unlink(transaction, to);
  }
  requireVacant(transaction, to);
  detach(transaction, id, from);
  link(transaction, id, to);
}
