// Making the trees say what a filesystem's volume and device items say in memory.
import {
  BlockGroupFlag,
  BlockGroupItem,
  blockGroupKey,
  type Chunk,
  chunkKey,
  compareKeys,
  DevExtent,
  DevItem,
  devItemKey,
  encodeChunkItem,
  type Filesystem,
  freeBlocksOf,
  hasFlag,
  type Item,
  ItemType,
  makeKey,
  ObjectId,
  type Obstacle,
  setRoot,
  showKey,
  sum,
  Transaction,
  TreeId,
  type Uuid,
  usedRanges,
} from "@btrfs-toolbox/core";
import { unlessDamaged } from "../damage.ts";

export const isSystemChunk = ({ type }: Pick<Chunk, "type">): boolean => hasFlag(type, BlockGroupFlag.SYSTEM);

/** Gives a filesystem its devices, each with what the volume's chunks take of it. */
export function setDevItems(filesystem: Filesystem, items: Iterable<DevItem>): void {
  for (const item of items) {
    const taken = ({ stripes, stripeSize }: Chunk): number =>
      stripes.filter(({ devid }) => devid === item.devid).length * stripeSize;
    filesystem.devItems.set(item.devid, { ...item, bytesUsed: sum(filesystem.volume.chunks, taken) });
  }
}

const byKey = (a: Item, b: Item): number => compareKeys(a.key, b.key);

function chunkTreeItems({ devItems, volume }: Filesystem): Item[] {
  return [
    ...Array.from(devItems.values(), (item) => ({ key: devItemKey(item.devid), data: DevItem.encode(item) })),
    ...volume.chunks.map((chunk) => ({ key: chunkKey(chunk.start), data: encodeChunkItem(chunk) })),
  ].sort(byKey);
}

function devExtentItems({ volume }: Filesystem, chunkTreeUuid: Uuid): Item[] {
  const common = { chunkTree: TreeId.CHUNK_TREE, chunkObjectid: ObjectId.FIRST_CHUNK_TREE, chunkTreeUuid };
  return volume.chunks
    .flatMap(({ start, stripes, stripeSize }) =>
      stripes.map(({ devid, offset }) => ({
        key: makeKey(devid, ItemType.DEV_EXTENT, offset),
        data: DevExtent.encode({ ...common, chunkOffset: start, length: stripeSize }),
      })),
    )
    .sort(byKey);
}

export function storedDevExtents(filesystem: Filesystem): Item[] {
  return [...filesystem.items(TreeId.DEV_TREE)].filter(({ key }) => key.type === ItemType.DEV_EXTENT);
}

/** Old tools left different UUIDs in device extents, and nothing reads them. */
const describeDevExtent = ({ key, data }: Item): string =>
  `${showKey(key)} ${data.toString("hex", 0, DevExtent.offsetOf.chunkTreeUuid)}`;

function storedFlags(filesystem: Filesystem, chunk: Chunk): bigint | undefined {
  const item = filesystem.tree(filesystem.blockGroupTreeId).get(blockGroupKey(chunk));
  return item && BlockGroupItem.get.flags(item);
}

/** Whether the chunk tree can be read, and it, the device extents and the block groups are right already. */
export function isLayoutStored(filesystem: Filesystem, chunkTreeUuid: Uuid): boolean {
  const describe = ({ key, data }: Item): string => `${showKey(key)} ${data.toString("hex")}`;
  const agree = (a: Item[], b: Item[], text: (item: Item) => string): boolean =>
    a.length === b.length && a.every((item, index) => text(item) === text(b[index] as Item));
  const isStored = unlessDamaged(
    () =>
      agree([...filesystem.items(TreeId.CHUNK_TREE)], chunkTreeItems(filesystem), describe) &&
      agree(storedDevExtents(filesystem), devExtentItems(filesystem, chunkTreeUuid), describeDevExtent) &&
      filesystem.volume.chunks.every((chunk) => storedFlags(filesystem, chunk) === chunk.type),
  );
  return isStored === true;
}

/** Begins a transaction with a new chunk tree, and device extents and block groups to match. The old one is not read. */
export function storeLayout(filesystem: Filesystem, chunkTreeUuid: Uuid, allow: readonly Obstacle[]): Transaction {
  // Taken first, since the transaction records the chunks that it adds itself.
  const chunks = [...filesystem.volume.chunks];
  const items = chunkTreeItems(filesystem);
  const missing = new Map(devExtentItems(filesystem, chunkTreeUuid).map((item) => [describeDevExtent(item), item]));
  const stale = storedDevExtents(filesystem).filter((item) => !missing.delete(describeDevExtent(item)));
  const wrongGroups = chunks.filter((chunk) => storedFlags(filesystem, chunk) !== chunk.type);
  const lacksGroups = wrongGroups.some((chunk) => storedFlags(filesystem, chunk) === undefined);
  const transaction: Transaction = new Transaction(filesystem, {
    allow,
    chunkTreeUuid,
    occupied: lacksGroups ? (chunk) => usedRanges(transaction.committed, chunk) : undefined,
  });

  for (const { start, length } of chunks.filter(isSystemChunk))
    freeBlocksOf(transaction, TreeId.CHUNK_TREE, start, start + length);
  const tree = filesystem.tree(TreeId.CHUNK_TREE);
  setRoot(tree, transaction.blocks.create(tree, 0));
  for (const { key, data } of items) transaction.put(TreeId.CHUNK_TREE, key, data);
  for (const { key } of stale) transaction.remove(TreeId.DEV_TREE, key);
  for (const { key, data } of missing.values()) transaction.put(TreeId.DEV_TREE, key, data);
  for (const { start } of wrongGroups) transaction.space.changing(start);
  return transaction;
}
