// Everything that follows from the chunks and the extents in them: block groups, free space, device extents, totals.
import {
  alignDown,
  blockGroupKey,
  type Chunk,
  compareKeys,
  DevExtent,
  ItemType,
  type Key,
  makeKey,
  metadataUuidOf,
  ObjectId,
  removeSpaceCacheFiles,
  SuperFlag,
  sum,
  type Transaction,
  TreeId,
  unknownFlags,
  usedRanges,
} from "@btrfs-toolbox/core";
import { change, type Mend } from "./step.ts";

function removeWhere(transaction: Transaction, tree: bigint, isStray: (key: Key) => boolean): void {
  for (const { key } of transaction.filesystem.findTree(tree)?.items() ?? [])
    if (isStray(key)) transaction.remove(tree, key);
}

/** A chunk that this transaction has added is not among `existing`: the commit records it. */
function recordDevices(transaction: Transaction, existing: readonly Chunk[]): void {
  const { filesystem, chunks, blocks } = transaction;
  const { devItems, superblock, sectorSize } = filesystem;
  const stripes = existing.flatMap((chunk) => chunk.stripes.map((stripe) => ({ ...stripe, chunk })));
  const wanted = new Set(stripes.map(({ devid, offset }) => `${devid} ${offset}`));
  removeWhere(
    transaction,
    TreeId.DEV_TREE,
    ({ objectid, type, offset }) => type === ItemType.DEV_EXTENT && !wanted.has(`${objectid} ${offset}`),
  );
  for (const { devid, offset, chunk } of stripes) {
    const owner = {
      chunkTree: TreeId.CHUNK_TREE,
      chunkObjectid: ObjectId.FIRST_CHUNK_TREE,
      chunkTreeUuid: blocks.chunkTreeUuid,
    };
    const data = DevExtent.encode({ ...owner, chunkOffset: chunk.start, length: chunk.stripeSize });
    transaction.put(TreeId.DEV_TREE, makeKey(devid, ItemType.DEV_EXTENT, offset), data);
  }
  for (const item of [...devItems.values()]) {
    const bytesUsed = sum(stripes, ({ devid, chunk }) => (devid === item.devid ? chunk.stripeSize : 0));
    chunks.setDevItem({ ...item, bytesUsed, totalBytes: alignDown(item.totalBytes, sectorSize) });
  }
  superblock.numDevices = devItems.size;
  superblock.totalBytes = sum(devItems.values(), ({ totalBytes }) => totalBytes);
}

/** The transaction has to know by itself what is occupied. */
export function recordSpace(transaction: Transaction, existing: readonly Chunk[]): void {
  const { volume, blockGroupTreeId } = transaction.filesystem;
  for (const { start } of volume.chunks) transaction.space.changing(start);
  for (const tree of [TreeId.EXTENT_TREE, TreeId.BLOCK_GROUP_TREE]) {
    removeWhere(transaction, tree, (key) => {
      if (key.type !== ItemType.BLOCK_GROUP_ITEM) return false;
      const chunk = volume.findChunk(Number(key.objectid));
      return tree !== blockGroupTreeId || !chunk || compareKeys(key, blockGroupKey(chunk)) !== 0;
    });
  }
  removeWhere(transaction, TreeId.FREE_SPACE_TREE, ({ objectid }) => !volume.findChunk(Number(objectid)));
  recordDevices(transaction, existing);
}

/** For a filesystem whose extent tree is right. */
export const mendSpace: Mend = async (workshop, findings) => {
  const { filesystem, say } = workshop;
  const occupied = new Map(filesystem.volume.chunks.map((chunk) => [chunk.start, [...usedRanges(filesystem, chunk)]]));
  await change(
    workshop,
    (transaction) => {
      const { superblock } = filesystem;
      superblock.bytesUsed = sum([...occupied.values()].flat(), ([start, end]) => end - start);
      superblock.flags &= ~unknownFlags(SuperFlag, superblock.flags);
      Object.assign(superblock, { leafSize: superblock.nodeSize, stripeSize: superblock.sectorSize });
      superblock.devItem = { ...superblock.devItem, fsid: metadataUuidOf(superblock) };
      recordSpace(transaction, [...filesystem.volume.chunks]);
      if (!findings.some(({ kind }) => kind === "space-cache")) return;
      removeSpaceCacheFiles(transaction);
      say("removed the free space cache, which the kernel makes anew");
    },
    { occupied: ({ start }) => occupied.get(start) ?? [] },
  );
  say("counted block groups, free space, device extents and the superblock's totals afresh");
};
