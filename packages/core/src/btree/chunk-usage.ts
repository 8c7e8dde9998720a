// A filesystem's chunks, read through a `TreeReader`, and so of a mounted one too.
import {
  BlockGroupItem,
  CompatRo,
  decodeChunkItem,
  hasFlag,
  ItemType,
  makeKey,
  ObjectId,
  TreeId,
  toAddress,
} from "../format/index.ts";
import { type Chunk, makeChunk } from "../volume/index.ts";
import { findItem, keysOf, type TreeReader } from "./tree-reader.ts";

export interface ChunkUsage extends Chunk {
  /** In logical bytes. */
  readonly used: number;
}

/** The tree that holds the block group items. */
export function blockGroupTreeOf(compatRoFlags: bigint): bigint {
  return hasFlag(compatRoFlags, CompatRo.BLOCK_GROUP_TREE) ? TreeId.BLOCK_GROUP_TREE : TreeId.EXTENT_TREE;
}

/** By logical address. */
export function readChunkLayout(trees: TreeReader): Chunk[] {
  const items = trees.items(TreeId.CHUNK_TREE, keysOf(ObjectId.FIRST_CHUNK_TREE, ItemType.CHUNK_ITEM));
  return Array.from(items, ({ key, data }) => makeChunk({ ...decodeChunkItem(data), start: toAddress(key.offset) }));
}

/** What a chunk's block group has in use. On a mounted filesystem the newest may not have its item yet. */
export function readUsed(trees: TreeReader, compatRoFlags: bigint, { start, length }: Chunk): number | undefined {
  const item = findItem(trees, blockGroupTreeOf(compatRoFlags), makeKey(start, ItemType.BLOCK_GROUP_ITEM, length));
  return item && BlockGroupItem.get.used(item.data);
}

export function readChunks(trees: TreeReader, compatRoFlags: bigint): ChunkUsage[] {
  return readChunkLayout(trees).map((chunk) => ({ ...chunk, used: readUsed(trees, compatRoFlags, chunk) ?? 0 }));
}
