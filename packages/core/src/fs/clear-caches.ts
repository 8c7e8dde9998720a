// Removing what the kernel keeps only to be quicker, and can make again.
import { firstItem, keysOf } from "../btree/index.ts";
import { BtrfsError } from "../errors.ts";
import { CompatRo, decodeFileExtent, ItemType, isSubvolumeId, ObjectId, TreeId, U64_MAX } from "../format/index.ts";
import { dataRef, discardTree, type Transaction } from "../transaction/index.ts";
import { removeSpaceCacheFiles } from "./space-cache.ts";

/** Removes the old free space cache. A filesystem that used it gets a new one at the next mount. */
export function clearSpaceCacheFiles(transaction: Transaction): void {
  const { superblock } = transaction.filesystem;
  removeSpaceCacheFiles(transaction);
  if (superblock.cacheGeneration === 0n || superblock.cacheGeneration === U64_MAX) return;
  superblock.cacheGeneration = U64_MAX;
  transaction.touch();
}

/** Call it first in a transaction. Whether there was a free space tree. */
export function removeFreeSpaceTree(transaction: Transaction): boolean {
  const { filesystem } = transaction;
  if (filesystem.hasCompatRo(CompatRo.BLOCK_GROUP_TREE)) {
    const wayOut = "run 'btrfstune --convert-from-block-group-tree' first, or mount with -o clear_cache to rebuild it";
    throw new BtrfsError("unsupported", `the block group tree needs the free space tree; ${wayOut}`);
  }
  const flags = CompatRo.FREE_SPACE_TREE | CompatRo.FREE_SPACE_TREE_VALID;
  const wasFlagged = filesystem.hasCompatRo(flags);
  filesystem.superblock.compatRoFlags &= ~flags;
  if (wasFlagged) transaction.touch();
  return discardTree(transaction, TreeId.FREE_SPACE_TREE) || wasFlagged;
}

/** The cache is no file that a user sees, so a read-only subvolume loses it too, and no subvolume counts as changed. */
function removeInodeCache(transaction: Transaction, tree: bigint): void {
  const { filesystem, refs } = transaction;
  for (const { key, data } of filesystem.items(tree, keysOf(ObjectId.FREE_INO))) {
    const extent = key.type === ItemType.EXTENT_DATA ? decodeFileExtent(data) : undefined;
    transaction.remove(tree, key);
    if (!extent || extent.inline || extent.diskBytenr === 0) continue;
    refs.change(extent.diskBytenr, dataRef({ root: tree }, key, extent.offset, -1));
  }
  transaction.removeAll(tree, keysOf(ObjectId.FREE_SPACE));
}

/** Removes the cache of free inode numbers that kernels before 5.11 could keep. Gives the subvolumes that had one. */
export function removeInodeCaches(transaction: Transaction): bigint[] {
  const { filesystem } = transaction;
  const range = { min: keysOf(ObjectId.FREE_INO).min, max: keysOf(ObjectId.FREE_SPACE).max };
  const cached = [...filesystem.roots()]
    .filter(({ key, item }) => isSubvolumeId(key.objectid) && item.refs > 0)
    .map(({ key }) => key.objectid)
    .filter((tree) => firstItem(filesystem, tree, range));
  for (const tree of cached) {
    removeInodeCache(transaction, tree);
    transaction.breathe();
    if (transaction.wantsCommit) transaction.commit();
  }
  return cached;
}
