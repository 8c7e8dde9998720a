import { address, array, struct, u8, u16, u32, u64, type ValueOf } from "./struct.ts";
import { uuid } from "./uuid.ts";

/** Chunk tree, and each superblock. Key: (DEV_ITEMS, DEV_ITEM, devid). */
export const DevItem = struct({
  devid: u64,
  totalBytes: address,
  bytesUsed: address,
  ioAlign: u32,
  ioWidth: u32,
  sectorSize: u32,
  type: u64,
  generation: u64,
  startOffset: u64,
  devGroup: u32,
  seekSpeed: u8,
  bandwidth: u8,
  uuid,
  fsid: uuid,
});
export type DevItem = ValueOf<typeof DevItem>;

export const Stripe = struct({ devid: u64, offset: address, devUuid: uuid });
export type Stripe = ValueOf<typeof Stripe>;

/** Chunk tree. Key: (FIRST_CHUNK_TREE, CHUNK_ITEM, logical address). The stripes follow. */
export const ChunkHeader = struct({
  length: address,
  owner: u64,
  stripeLength: address,
  type: u64,
  ioAlign: u32,
  ioWidth: u32,
  sectorSize: u32,
  stripeCount: u16,
  subStripes: u16,
});

export type ChunkItem = Omit<ValueOf<typeof ChunkHeader>, "stripeCount"> & { stripes: Stripe[] };

export function chunkItemSize(stripeCount: number): number {
  return ChunkHeader.size + stripeCount * Stripe.size;
}

export function decodeChunkItem(bytes: Buffer, at = 0): ChunkItem {
  const { stripeCount, ...header } = ChunkHeader.read(bytes, at);
  return { ...header, stripes: array(Stripe, stripeCount).read(bytes, at + ChunkHeader.size) };
}

export function encodeChunkItem(chunk: ChunkItem): Buffer {
  const stripes = chunk.stripes.map((stripe) => Stripe.encode(stripe));
  return ChunkHeader.encode({ ...chunk, stripeCount: stripes.length }, ...stripes);
}

/** Device tree. Key: (devid, DEV_EXTENT, physical address). */
export const DevExtent = struct({
  chunkTree: u64,
  chunkObjectid: u64,
  chunkOffset: address,
  length: address,
  chunkTreeUuid: uuid,
});
export type DevExtent = ValueOf<typeof DevExtent>;

/** Block group tree, or extent tree without one. Key: (logical address, BLOCK_GROUP_ITEM, length). */
export const BlockGroupItem = struct({ used: address, chunkObjectid: u64, flags: u64 });
export type BlockGroupItem = ValueOf<typeof BlockGroupItem>;

/** Device tree. Key: (DEV_STATS, PERSISTENT_ITEM, devid). An old item may hold fewer counters. */
export const DevStatsItem = struct({
  writeErrors: u64,
  readErrors: u64,
  flushErrors: u64,
  corruptionErrors: u64,
  generationErrors: u64,
});
