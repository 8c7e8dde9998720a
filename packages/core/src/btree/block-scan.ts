// Finds tree blocks by looking at every sector, for when the pointers to them are lost.
import type { Checksum } from "../checksum/index.ts";
import { isUnreadable } from "../errors.ts";
import { BlockHeader, readU32, TreeBlock, type Uuid, u64, uuidBytes } from "../format/index.ts";
import { MiB } from "../numbers.ts";
import { type Chunk, MIN_BLOCK_SIZE } from "../volume/index.ts";
import type { BlockReader } from "./block-reader.ts";

/** What a filesystem's blocks are known by. A `BlockReader` is one. */
export interface BlockTraits {
  readonly nodeSize: number;
  readonly checksum: Checksum;
  readonly fsids: ReadonlySet<Uuid>;
}

/** A device, or anything else that reads like one. */
export interface Scannable {
  readonly size: number;
  read(into: Uint8Array, position: number): void;
}

export interface FoundBlock {
  readonly position: number;
  /** Its fsid and checksum are right; nothing else is checked. Its bytes last until the scan goes on. */
  readonly block: TreeBlock;
}

const WINDOW = 2 * MiB;
const FSID_AT = BlockHeader.offsetOf.fsid;

/** What cannot be read counts as zeros. After a failure the halves are tried, to lose no more than is bad. */
function readAround(source: Scannable, into: Buffer, position: number): void {
  try {
    source.read(into, position);
  } catch (error) {
    if (!isUnreadable(error)) throw error;
    const half = Math.floor(into.length / 2 / MIN_BLOCK_SIZE) * MIN_BLOCK_SIZE;
    if (half === 0 || error.code === "missing-device") into.fill(0);
    else {
      readAround(source, into.subarray(0, half), position);
      readAround(source, into.subarray(half), position + half);
    }
  }
}

/** Every tree block of the filesystem on `source`, live or stale, by position. `onWindow` hears of the bytes done. */
export function* scanForBlocks(
  source: Scannable,
  { nodeSize, checksum, fsids }: BlockTraits,
  onWindow?: (done: number) => void,
): Generator<FoundBlock, void> {
  const firstWords = [...fsids].map((fsid) => readU32(uuidBytes(fsid), 0));
  const buffer = Buffer.allocUnsafeSlow(WINDOW + nodeSize);
  for (let start = 0; start < source.size; start += WINDOW) {
    onWindow?.(start);
    const window = buffer.subarray(0, Math.min(buffer.length, source.size - start));
    readAround(source, window, start);
    for (let at = 0; at < WINDOW && at + nodeSize <= window.length; at += MIN_BLOCK_SIZE) {
      if (!firstWords.includes(readU32(window, at + FSID_AT))) continue;
      const bytes = window.subarray(at, at + nodeSize);
      if (fsids.has(BlockHeader.get.fsid(bytes)) && checksum.isSealed(bytes)) {
        yield { position: start + at, block: new TreeBlock(bytes) };
      }
    }
  }
}

/** The blocks of a chunk that lie at the address they state, mirror after mirror, and each once. */
export function* scanChunk(
  blocks: BlockReader,
  chunk: Chunk,
  onWindow?: (done: number) => void,
): Generator<TreeBlock, void> {
  const { volume } = blocks;
  const seen = new Set<number>();
  for (let copy = 0; copy < chunk.profile.copies; copy++) {
    // The first pass takes any copy that is there, and rebuilds from parity.
    const read = (into: Uint8Array, at: number): void =>
      copy === 0 ? volume.read(into, chunk.start + at) : volume.readCopy(into, chunk.start + at, copy);
    const progress = (done: number): void => onWindow?.((copy * chunk.length + done) / chunk.profile.copies);
    for (const { position, block } of scanForBlocks({ size: chunk.length, read }, blocks, progress)) {
      const stated = u64.read(block.bytes, BlockHeader.offsetOf.bytenr);
      if (stated !== BigInt(chunk.start + position) || seen.has(position)) continue;
      seen.add(position);
      yield block;
    }
  }
}
