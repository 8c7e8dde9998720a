import { damaged } from "../errors.ts";
import { type ChunkItem, chunkItemSize, DevItem, decodeChunkItem, encodeChunkItem } from "./chunk.ts";
import { hasFlag, Incompat } from "./features.ts";
import { ItemType, Key, makeKey, ObjectId, showKey } from "./key.ts";
import { address, array, fixedBytes, struct, toAddress, u8, u16, u32, u64, type ValueOf } from "./struct.ts";
import { type Uuid, uuid } from "./uuid.ts";

export const SUPERBLOCK_OFFSETS: readonly [number, number, number] = [64 * 1024, 64 * 1024 ** 2, 256 * 1024 ** 3];
export const SUPERBLOCK_SIZE = 4096;
/** "_BHRfS_M" */
export const MAGIC = 0x4d5f53665248425fn;
/** Superblocks and tree blocks keep this much for the checksum of the rest. */
export const CHECKSUM_FIELD_SIZE = 32;
/** With the terminating zero. */
export const LABEL_SIZE = 256;
export const SYSTEM_CHUNK_ARRAY_SIZE = 2048;
/** The start of a device is left to boot loaders. */
export const RESERVED_DEVICE_BYTES = 1024 ** 2;

export const RootBackup = struct({
  treeRoot: address,
  treeRootGeneration: u64,
  chunkRoot: address,
  chunkRootGeneration: u64,
  extentRoot: address,
  extentRootGeneration: u64,
  fsRoot: address,
  fsRootGeneration: u64,
  devRoot: address,
  devRootGeneration: u64,
  csumRoot: address,
  csumRootGeneration: u64,
  totalBytes: address,
  bytesUsed: address,
  numDevices: address,
  unused: fixedBytes(32),
  treeRootLevel: u8,
  chunkRootLevel: u8,
  extentRootLevel: u8,
  fsRootLevel: u8,
  devRootLevel: u8,
  csumRootLevel: u8,
  padding: fixedBytes(10),
});
export type RootBackup = ValueOf<typeof RootBackup>;

export const Superblock = struct({
  checksum: fixedBytes(CHECKSUM_FIELD_SIZE),
  fsid: uuid,
  bytenr: address,
  flags: u64,
  magic: u64,
  generation: u64,
  root: address,
  chunkRoot: address,
  logRoot: address,
  logRootTransid: u64,
  totalBytes: address,
  bytesUsed: address,
  rootDirObjectid: u64,
  numDevices: address,
  sectorSize: u32,
  nodeSize: u32,
  leafSize: u32,
  stripeSize: u32,
  systemChunkArraySize: u32,
  chunkRootGeneration: u64,
  compatFlags: u64,
  compatRoFlags: u64,
  incompatFlags: u64,
  checksumType: u16,
  rootLevel: u8,
  chunkRootLevel: u8,
  logRootLevel: u8,
  devItem: DevItem,
  label: fixedBytes(LABEL_SIZE),
  cacheGeneration: u64,
  uuidTreeGeneration: u64,
  metadataUuid: uuid,
  globalRootCount: u64,
  reserved: fixedBytes(216),
  systemChunkArray: fixedBytes(SYSTEM_CHUNK_ARRAY_SIZE),
  backups: array(RootBackup, 4),
  padding: fixedBytes(565),
});
export type Superblock = ValueOf<typeof Superblock>;

/** The UUID that tree blocks and device items carry. The one that users see may have been changed since. */
export function metadataUuidOf(superblock: Superblock): Uuid {
  return hasFlag(superblock.incompatFlags, Incompat.METADATA_UUID) ? superblock.metadataUuid : superblock.fsid;
}

/** The bytes before the first zero. */
export function untilZero(bytes: Buffer): Buffer {
  const end = bytes.indexOf(0);
  return end < 0 ? bytes : bytes.subarray(0, end);
}

export type PlacedChunkItem = ChunkItem & { readonly start: number };

/** The chunks that hold the chunk tree, which the superblock repeats so that the tree can be found. */
export function decodeSystemChunks(superblock: Superblock): PlacedChunkItem[] {
  const bytes = superblock.systemChunkArray.subarray(0, superblock.systemChunkArraySize);
  const chunks: PlacedChunkItem[] = [];
  for (let at = 0; at < bytes.length; ) {
    const key = Key.read(bytes, at);
    if (key.type !== ItemType.CHUNK_ITEM) throw damaged(`the superblock lists ${showKey(key)} among its chunks`);
    const chunk = decodeChunkItem(bytes, at + Key.size);
    chunks.push({ ...chunk, start: toAddress(key.offset) });
    at += Key.size + chunkItemSize(chunk.stripes.length);
  }
  return chunks;
}

export function chunkKey(start: number): Key {
  return makeKey(ObjectId.FIRST_CHUNK_TREE, ItemType.CHUNK_ITEM, start);
}

/** The caller sees that it is within `SYSTEM_CHUNK_ARRAY_SIZE`. */
export function encodeSystemChunks(chunks: readonly PlacedChunkItem[]): Buffer {
  return Buffer.concat(chunks.map((chunk) => Key.encode(chunkKey(chunk.start), encodeChunkItem(chunk))));
}
