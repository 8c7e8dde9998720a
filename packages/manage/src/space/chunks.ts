import {
  BlockGroupItem,
  type Chunk,
  CompatRo,
  compareBigints,
  decodeChunkItem,
  findItem,
  hasFlag,
  ItemType,
  keysOf,
  makeChunk,
  makeKey,
  ObjectId,
  TreeId,
  type TreeReader,
  toAddress,
} from "@btrfs-toolbox/core";

export interface ChunkUsage extends Chunk {
  /** In logical bytes. */
  readonly used: number;
}

/** By logical address. */
export function readChunkLayout(trees: TreeReader): Chunk[] {
  const items = trees.items(TreeId.CHUNK_TREE, keysOf(ObjectId.FIRST_CHUNK_TREE, ItemType.CHUNK_ITEM));
  return Array.from(items, ({ key, data }) => makeChunk({ ...decodeChunkItem(data), start: toAddress(key.offset) }));
}

export function readChunks(trees: TreeReader, compatRoFlags: bigint): ChunkUsage[] {
  const tree = hasFlag(compatRoFlags, CompatRo.BLOCK_GROUP_TREE) ? TreeId.BLOCK_GROUP_TREE : TreeId.EXTENT_TREE;
  return readChunkLayout(trees).map((chunk) => {
    // A mounted filesystem's newest block group may not have its item yet.
    const item = findItem(trees, tree, makeKey(chunk.start, ItemType.BLOCK_GROUP_ITEM, chunk.length));
    return { ...chunk, used: item ? BlockGroupItem.read(item.data).used : 0 };
  });
}

/** One stripe of a chunk, where it lies on its device. */
export interface PlacedStripe<C extends Chunk = Chunk> {
  readonly chunk: C;
  readonly devid: bigint;
  readonly start: number;
  readonly end: number;
}

/** By device, then by physical address. */
export function placeStripes<C extends Chunk>(chunks: readonly C[]): PlacedStripe<C>[] {
  return chunks
    .flatMap((chunk) =>
      chunk.stripes.map(({ devid, offset }) => ({ chunk, devid, start: offset, end: offset + chunk.stripeSize })),
    )
    .sort((a, b) => compareBigints(a.devid, b.devid) || a.start - b.start);
}
