// Making, snapshotting and deleting subvolumes.
import { keysOf, type TreeReader } from "../btree/index.ts";
import { BtrfsError } from "../errors.ts";
import {
  array,
  encodeDirEntry,
  encodeRootLink,
  FileType,
  Incompat,
  InodeFlag,
  InodeItem,
  ItemType,
  isSubvolumeId,
  type Key,
  Mode,
  makeKey,
  NIL_UUID,
  ObjectId,
  RootFlag,
  type RootItem,
  type RootLink,
  showTree,
  TreeId,
  U64_MAX,
  type Uuid,
  type UuidItemType,
  u64,
  uuidKey,
  withFlag,
} from "../format/index.ts";
import { SystemError } from "../system-error.ts";
import { dropTree, parentQgroups, type Transaction } from "../transaction/index.ts";
import { nameKey, readInode } from "./inode.ts";
import {
  createInode,
  forgetChanges,
  inheritedFlags,
  nextObjectId,
  otherEntries,
  putRecords,
  requireWritableSubvolume,
} from "./inode-writer.ts";
import { addEntry, addInodeRef, type Place, removeEntry, requireVacant } from "./link-writer.ts";
import { subvolumeLink } from "./path.ts";
import { createQgroup, destroyQgroup, hasQgroup, isQgroupUnused, setQgroupMembership } from "./qgroup-writer.ts";
import { DEFAULT_ENTRY, indexedIds, ROOT_TREE_DIRECTORY, readDefaultSubvolume } from "./subvolume-list.ts";

const { ROOT_TREE } = TreeId;
const NEVER = { seconds: 0n, nanoseconds: 0 };
const NOT_RECEIVED = { receivedUuid: NIL_UUID, stransid: 0n, rtransid: 0n, stime: NEVER, rtime: NEVER };

export interface NewSubvolumeOptions {
  /** The qgroups that it joins. */
  readonly qgroups?: readonly bigint[];
}

function liveRoot({ filesystem }: Transaction, id: bigint): RootItem {
  const item = isSubvolumeId(id) ? filesystem.findRoot(id)?.item : undefined;
  if (!item?.refs) throw new BtrfsError("not-found", `subvolume ${id} does not exist`);
  return item;
}

function rootLocation(id: bigint): Key {
  return makeKey(id, ItemType.ROOT_ITEM, U64_MAX);
}

function indexUuid(transaction: Transaction, id: bigint, uuid: Uuid, type: UuidItemType, isListed: boolean): void {
  if (uuid === NIL_UUID || !transaction.filesystem.findTree(TreeId.UUID_TREE)) return;
  const ids = [
    ...indexedIds(transaction.filesystem, uuid, type).filter((other) => other !== id),
    ...(isListed ? [id] : []),
  ];
  const data = Buffer.alloc(ids.length * u64.size);
  array(u64, ids.length).write(data, 0, ids);
  putRecords(transaction, TreeId.UUID_TREE, uuidKey(uuid, type), ids.length > 0 ? [data] : []);
}

export function indexUuids(transaction: Transaction, id: bigint, isListed: boolean): void {
  const { uuid, receivedUuid } = liveRoot(transaction, id);
  indexUuid(transaction, id, uuid, ItemType.UUID_KEY_SUBVOL, isListed);
  indexUuid(transaction, id, receivedUuid, ItemType.UUID_KEY_RECEIVED_SUBVOL, isListed);
}

/** Refuses early, and gives a number that no subvolume has and no qgroup is left over from. */
function prepare(transaction: Transaction, place: Place): bigint {
  requireWritableSubvolume(transaction, place.directory.tree);
  requireVacant(transaction, place);
  let id = nextObjectId(transaction, ROOT_TREE);
  while (hasQgroup(transaction, id)) id++;
  return id;
}

function addName(transaction: Transaction, id: bigint, place: Place): void {
  const { tree: parent, inode: directory } = place.directory;
  const index = addEntry(transaction, place, { location: rootLocation(id), type: FileType.DIR });
  const link = encodeRootLink({ directory, index, name: place.name });
  transaction.insert(ROOT_TREE, makeKey(parent, ItemType.ROOT_REF, id), link);
  transaction.insert(ROOT_TREE, makeKey(id, ItemType.ROOT_BACKREF, parent), link);
}

function removeName(transaction: Transaction, id: bigint, link: RootLink & { readonly parent: bigint }): void {
  removeEntry(transaction, { directory: { tree: link.parent, inode: link.directory }, name: link.name }, link.index);
  transaction.remove(ROOT_TREE, makeKey(link.parent, ItemType.ROOT_REF, id));
  transaction.remove(ROOT_TREE, makeKey(id, ItemType.ROOT_BACKREF, link.parent));
}

function introduce(transaction: Transaction, id: bigint, place: Place, { qgroups = [] }: NewSubvolumeOptions): void {
  const { filesystem, quota } = transaction;
  const parent = place.directory.tree;
  addName(transaction, id, place);
  indexUuids(transaction, id, true);
  if (quota.status) createQgroup(transaction, id);
  // With simple quotas, a subvolume belongs where the one around it does unless told otherwise.
  const joined = quota.isSimple && qgroups.length === 0 ? parentQgroups(filesystem, parent) : qgroups;
  for (const qgroup of new Set(joined)) setQgroupMembership(transaction, id, qgroup, true);
}

/** Its top directory has the owner of the directory that it is in. Gives its id. */
export function createSubvolume(transaction: Transaction, place: Place, options: NewSubvolumeOptions = {}): bigint {
  const { filesystem, generation, clock } = transaction;
  const id = prepare(transaction, place);
  const mode = Mode.DIR | 0o755;
  const stub = {
    generation: 1n,
    size: 3n,
    nlink: 1,
    nbytes: BigInt(filesystem.nodeSize),
    mode,
    flags: InodeFlag.ROOT_ITEM_INIT,
  };
  transaction.createTree(id, {
    inode: InodeItem.read(InodeItem.encode(stub)),
    rootDirId: ObjectId.ROOT_DIR,
    uuid: clock.newUuid(`subvolume ${id}`),
    otransid: generation,
    otime: clock.now(),
  });
  const { uid, gid, flags } = readInode(filesystem, place.directory);
  const top = createInode(transaction, id, { mode, uid, gid, nlink: 1, flags: inheritedFlags(flags, mode) });
  addInodeRef(transaction, top, { parent: top.inode, index: 0n, name: Buffer.from("..") });
  introduce(transaction, id, place, options);
  return id;
}

/**
 * Gives the snapshot's id. It commits: the kernel takes every block of a snapshot's first generation, other than the
 * root, for the source's.
 */
export function snapshotSubvolume(
  transaction: Transaction,
  source: bigint,
  place: Place,
  options: NewSubvolumeOptions & { readonly readOnly?: boolean } = {},
): bigint {
  const { filesystem, generation, clock, quota } = transaction;
  const { readOnly = false } = options;
  const original = liveRoot(transaction, source);
  const id = prepare(transaction, place);
  transaction.writeOut();
  transaction.updateRoot(source, { lastSnapshot: generation });
  const sourceTree = filesystem.tree(source);
  const item: RootItem = {
    ...original,
    ...(readOnly ? {} : NOT_RECEIVED),
    inode: { ...original.inode, flags: original.inode.flags | InodeFlag.ROOT_ITEM_INIT },
    bytesUsed: original.bytesUsed + BigInt(transaction.blocks.changedTrees.get(sourceTree) ?? 0),
    flags: readOnly ? RootFlag.RDONLY : 0n,
    lastSnapshot: generation,
    uuid: clock.newUuid(`subvolume ${id}`),
    parentUuid: original.uuid,
    otransid: generation,
    otime: clock.now(),
  };
  const tree = transaction.createTree(id, item, sourceTree);
  quota.noteSubtree(tree, tree.rootBlock());
  introduce(transaction, id, place, options);
  transaction.commit();
  return id;
}

/** Gives a subvolume another name in the same directory. */
export function renameSubvolume(transaction: Transaction, id: bigint, name: Buffer): void {
  const link = subvolumeLink(transaction.filesystem, id);
  if (!link) throw new SystemError("EINVAL", `cannot rename ${showTree(id)}`);
  const place = { directory: { tree: link.parent, inode: link.directory }, name };
  requireVacant(transaction, place);
  removeName(transaction, id, { ...link, name: Buffer.from(link.name) });
  addName(transaction, id, place);
}

/** The subvolumes that are named directly in one. */
export function childSubvolumes(reader: TreeReader, id: bigint): bigint[] {
  return Array.from(reader.items(ROOT_TREE, keysOf(id, ItemType.ROOT_REF)), ({ key }) => key.offset);
}

/** Takes away a subvolume's name. `dropDeletedSubvolumes`, or the kernel, then frees its space. */
export function unlinkSubvolume(transaction: Transaction, id: bigint): void {
  const { filesystem } = transaction;
  const { flags } = liveRoot(transaction, id);
  const link = subvolumeLink(filesystem, id);
  const what = `cannot delete ${showTree(id)}`;
  if (!link) throw new SystemError("EINVAL", what);
  if (id === readDefaultSubvolume(filesystem)) throw new SystemError("EPERM", `${what}, which is the default`);
  if (childSubvolumes(filesystem, id).length > 0) throw new SystemError("ENOTEMPTY", what);
  removeName(transaction, id, link);
  indexUuids(transaction, id, false);
  transaction.updateRoot(id, { refs: 0, flags: flags | RootFlag.DEAD });
  transaction.put(ROOT_TREE, makeKey(ObjectId.ORPHAN, ItemType.ORPHAN_ITEM, id), Buffer.alloc(0));
}

/** Frees every deleted subvolume, also one that the kernel or an interrupted command left half dropped. It may commit. */
export function dropDeletedSubvolumes(transaction: Transaction): void {
  const { filesystem } = transaction;
  for (const { key } of filesystem.items(ROOT_TREE, keysOf(ObjectId.ORPHAN, ItemType.ORPHAN_ITEM))) {
    // The old space cache's inodes have orphan items here too.
    if (!isSubvolumeId(key.offset) || filesystem.findRoot(key.offset)?.item.refs !== 0) continue;
    dropTree(transaction, key.offset, true);
    transaction.remove(ROOT_TREE, key);
    // Its qgroup goes too, once that has passed on to its parents what it no longer uses.
    transaction.quota.afterCounting(() => {
      if (hasQgroup(transaction, key.offset) && isQgroupUnused(transaction, key.offset))
        destroyQgroup(transaction, key.offset);
    });
  }
}

export function deleteSubvolume(transaction: Transaction, id: bigint): void {
  unlinkSubvolume(transaction, id);
  dropDeletedSubvolumes(transaction);
}

export function setDefaultSubvolume(transaction: Transaction, id: bigint): void {
  liveRoot(transaction, id);
  const key = nameKey(ROOT_TREE_DIRECTORY.inode, ItemType.DIR_ITEM, DEFAULT_ENTRY);
  const entry = encodeDirEntry({ location: rootLocation(id), transid: 0n, type: FileType.DIR, name: DEFAULT_ENTRY });
  putRecords(transaction, ROOT_TREE, key, [...otherEntries(transaction.get(ROOT_TREE, key), DEFAULT_ENTRY), entry]);
  transaction.filesystem.superblock.incompatFlags |= Incompat.DEFAULT_SUBVOL;
}

export function setSubvolumeReadOnly(transaction: Transaction, id: bigint, readOnly: boolean): void {
  transaction.updateRoot(id, { flags: withFlag(liveRoot(transaction, id).flags, RootFlag.RDONLY, readOnly) });
  forgetChanges(transaction, id);
}

/** Marks a subvolume as a faithful copy of the one that was sent, or without `sent` takes the mark away. */
export function setSubvolumeReceived(
  transaction: Transaction,
  id: bigint,
  sent?: Pick<RootItem, "receivedUuid" | "stransid"> & Partial<Pick<RootItem, "stime">>,
): void {
  indexUuids(transaction, id, false);
  const mark = sent && { ...sent, rtransid: transaction.generation, rtime: transaction.clock.now() };
  transaction.updateRoot(id, { ...NOT_RECEIVED, ...mark });
  indexUuids(transaction, id, true);
}
