import { KiB, MiB } from "../numbers.ts";
import { type Chunk, ChunkZones, rowLength, type Volume } from "../volume/index.ts";

/** More than the longest row. */
const CAPACITY = 2 * MiB;
/** Gathering more than this costs more than the call that it saves. */
const DIRECT_FROM = 256 * KiB;

/** Gathers writes at consecutive addresses into large ones, and with parity into whole rows. */
export class RunWriter {
  private readonly buffer = Buffer.allocUnsafeSlow(CAPACITY);
  private start = 0;
  private length = 0;
  private chunk?: Chunk;

  constructor(private readonly volume: Volume) {}

  write(data: Buffer, logical: number): void {
    if (!this.chunk || logical < this.chunk.start || logical >= this.chunk.start + this.chunk.length)
      this.enter(this.volume.chunkAt(logical));
    const isDirect = data.length >= DIRECT_FROM && this.volume.chunkAt(logical).profile.parity === 0;
    if (isDirect || logical !== this.start + this.length) {
      this.drain();
      this.start = logical;
    }
    if (isDirect) {
      this.volume.write(data, logical);
      return;
    }
    for (let done = 0; done < data.length; ) {
      const count = Math.min(data.length - done, CAPACITY - this.length);
      // From a thread's shared memory, `fill` is several times as quick as `copy`.
      this.buffer.fill(done > 0 ? data.subarray(done) : data, this.length, this.length + count);
      this.length += count;
      done += count;
      if (this.length === CAPACITY) this.drain(this.unfinishedRow());
    }
  }

  /** Writes all that is gathered but the last `kept` bytes. */
  drain(kept = 0): void {
    const count = this.length - kept;
    this.volume.write(this.buffer.subarray(0, count), this.start);
    this.buffer.copyWithin(0, count, this.length);
    this.start += count;
    this.length = kept;
  }

  /** A chunk that is left for another of its kind is full. A drive allows few zones to be partly written. */
  private enter(next: Chunk): void {
    const { chunk } = this;
    this.chunk = next;
    if (chunk?.type !== next.type) return;
    this.drain();
    new ChunkZones(this.volume.devices, chunk).finish();
  }

  private unfinishedRow(): number {
    const end = this.start + this.length;
    const chunk = this.volume.chunkAt(end - 1);
    return chunk.profile.parity > 0 ? (end - chunk.start) % rowLength(chunk) : 0;
  }
}
