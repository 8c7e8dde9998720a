// The file format of btrfs-image: clusters, each a block of index and then its items, padded to a whole block.
import { promisify } from "node:util";
import { deflate, inflate } from "node:zlib";
import {
  address,
  alignUp,
  BtrfsError,
  type Device,
  damaged,
  KiB,
  MiB,
  readBytes,
  struct,
  u8,
  u32,
  u64,
} from "@btrfs-toolbox/core";

const BLOCK = KiB;
/** `position` is the cluster's own in the file. Each of a compressed cluster's items is one zlib stream. */
const ClusterHeader = struct({ magic: u64, position: u64, count: u32, compression: u8 });
const IndexEntry = struct({ logical: address, size: u32 });
const ITEMS_PER_CLUSTER = Math.floor((BLOCK - ClusterHeader.size) / IndexEntry.size);

const METADATA_MAGIC = 0xbd5c25e27295668bn;
/** "_DUmP_v1": the same layout, with file data. */
const DATA_MAGIC = 0x31765f506d55445fn;

/** Every reader copes with items of this size. */
export const ITEM_BYTES = 256 * KiB;
const MAX_ITEM_BYTES = 512 * MiB;

/** Bytes of the filesystem by logical address. The superblock comes first, under its physical one. */
export interface Piece {
  readonly logical: number;
  readonly bytes: Buffer;
}

export interface StoredItem {
  readonly logical: number;
  readonly position: number;
  readonly size: number;
  readonly isCompressed: boolean;
}

/** Results in order, with up to `limit` of them under way in Node's thread pool. */
export async function* mapAhead<T, R>(
  inputs: Iterable<T>,
  limit: number,
  work: (input: T) => Promise<R>,
): AsyncGenerator<R, void> {
  const started: Promise<R>[] = [];
  for (const input of inputs) {
    const result = work(input);
    // Its failure is met when its turn comes, or never.
    result.catch(() => {});
    if (started.push(result) >= limit) yield await (started.shift() as Promise<R>);
  }
  for (const result of started) yield await result;
}

export interface ContainerOptions {
  readonly hasData: boolean;
  /** zlib's, or 0 for none. */
  readonly level: number;
  readonly threads: number;
}

export async function writeContainer(
  pieces: Iterable<Piece>,
  write: (bytes: Buffer) => void,
  { hasData, level, threads }: ContainerOptions,
): Promise<void> {
  let position = 0;
  const writeCluster = (items: readonly Piece[]): void => {
    const header = {
      magic: hasData ? DATA_MAGIC : METADATA_MAGIC,
      position: BigInt(position),
      count: items.length,
      compression: level > 0 ? 1 : 0,
    };
    const entries = items.map(({ logical, bytes }) => IndexEntry.encode({ logical, size: bytes.length }));
    write(Buffer.concat([ClusterHeader.encode(header, ...entries)], BLOCK));
    position += BLOCK;
    for (const { bytes } of items) {
      write(bytes);
      position += bytes.length;
    }
    write(Buffer.alloc(alignUp(position, BLOCK) - position));
    position = alignUp(position, BLOCK);
  };
  const pack = async (piece: Piece): Promise<Piece> =>
    level > 0
      ? { ...piece, bytes: await promisify(deflate)(piece.bytes, { level, chunkSize: ITEM_BYTES / 4 }) }
      : piece;
  const waiting: Piece[] = [];
  for await (const item of mapAhead(pieces, threads, pack)) {
    if (waiting.push(item) === ITEMS_PER_CLUSTER) writeCluster(waiting.splice(0));
  }
  if (waiting.length > 0) writeCluster(waiting);
}

/** Reads the index of every cluster. */
export function readContainer(file: Device): { items: StoredItem[]; hasData: boolean } {
  const magic = file.size >= BLOCK ? ClusterHeader.get.magic(readBytes(file, 0, BLOCK)) : 0n;
  if (magic !== METADATA_MAGIC && magic !== DATA_MAGIC) {
    throw new BtrfsError("invalid-argument", `${file.name} is not a dump made by btrfs-image`);
  }
  const cutOff = (): BtrfsError => damaged(`the dump ${file.name} is cut off after ${file.size} bytes`);
  const items: StoredItem[] = [];
  for (let position = 0; position < file.size; position = alignUp(position, BLOCK)) {
    if (position + BLOCK > file.size) throw cutOff();
    const index = readBytes(file, position, BLOCK);
    const header = ClusterHeader.read(index);
    if (
      header.magic !== magic ||
      header.position !== BigInt(position) ||
      header.count > ITEMS_PER_CLUSTER ||
      header.compression > 1
    ) {
      throw damaged(`the dump ${file.name} is damaged at byte ${position}`);
    }
    position += BLOCK;
    for (let slot = 0; slot < header.count; slot++) {
      const { logical, size } = IndexEntry.read(index, ClusterHeader.size + slot * IndexEntry.size);
      if (position + size > file.size) throw cutOff();
      if (size > MAX_ITEM_BYTES) throw damaged(`the dump ${file.name} has an item of ${size} bytes`);
      items.push({ logical, position, size, isCompressed: header.compression === 1 });
      position += size;
    }
  }
  return { items, hasData: magic === DATA_MAGIC };
}

export async function readItem(file: Device, { logical, position, size, isCompressed }: StoredItem): Promise<Piece> {
  const stored = readBytes(file, position, size);
  if (!isCompressed) return { logical, bytes: stored };
  try {
    return {
      logical,
      bytes: await promisify(inflate)(stored, { maxOutputLength: MAX_ITEM_BYTES, chunkSize: ITEM_BYTES }),
    };
  } catch {
    throw damaged(`the dump ${file.name} cannot be decompressed at byte ${position}`);
  }
}
