import { existsSync } from "node:fs";
import type { Worker } from "node:worker_threads";
import {
  Compression,
  type CompressionSetting,
  type Encoded,
  encodeSectors,
  type FileDevice,
  isCompressing,
  KiB,
  MAX_COMPRESSED_EXTENT,
  MiB,
  requireWithin,
} from "@btrfs-toolbox/core";
import { threadCount } from "@btrfs-toolbox/host";
import {
  bytesOf,
  collect,
  newSharedState,
  PIECE_SLOTS,
  post,
  quickestSetting,
  type SharedState,
  WRITE_SLOT_SIZE,
  WRITE_SLOTS,
} from "./tasks.ts";

/** It is an entry of the bundle. Run from its source, the package works on one thread. */
const WORKER = new URL("mkfs-worker.cjs", import.meta.url);
/** A job has to have been this large before a thread is likely to repay its start. */
const START_AFTER = 16 * MiB;
const LEAST_WRITE = 256 * KiB;
const MOST_THREADS = 8;

/** Threads that compress, and write large runs while the next are read. They change no byte of the result. */
export class Helpers {
  private readonly wanted: number;
  private readonly quickest: CompressionSetting | undefined;
  private readonly workers: Worker[] = [];
  private shared: SharedState | undefined;
  private offered = 0;
  /** The file of each write under way, by slot. */
  private readonly writing: (FileDevice | undefined)[] = [];
  private nextWrite = 0;

  constructor(
    private readonly compression: CompressionSetting | undefined,
    private readonly sectorSize: number,
    private readonly isReproducible: boolean,
  ) {
    this.quickest = quickestSetting(compression, isReproducible);
    const threads = Math.min(threadCount(), isCompressing(compression) ? MOST_THREADS : 2);
    this.wanted = existsSync(WORKER) ? threads - 1 : 0;
  }

  /** A `Compressor`, for at most 4 MiB. */
  *compress(data: Buffer): Iterable<Encoded> {
    const { quickest: compression, sectorSize } = this;
    const pieces: Buffer[] = [];
    for (let at = 0; at < data.length; at += MAX_COMPRESSED_EXTENT)
      pieces.push(data.subarray(at, at + MAX_COMPRESSED_EXTENT));
    const shared = pieces.length > 1 && pieces.length <= PIECE_SLOTS ? this.offer(data.length) : undefined;
    if (shared) for (const [index, piece] of pieces.entries()) post(shared, WRITE_SLOTS + index, piece);
    let index = 0;
    try {
      for (; index < pieces.length; index++) {
        const piece = pieces[index] as Buffer;
        const bytes = shared && collect(shared, WRITE_SLOTS + index) ? bytesOf(shared, WRITE_SLOTS + index) : undefined;
        if (!bytes) yield encodeSectors(piece, compression, sectorSize);
        else if (bytes.length === piece.length) yield { compression: Compression.NONE, bytes: piece };
        else yield { compression: (compression as CompressionSetting).type, bytes };
      }
    } finally {
      // After a failure, no helper may still be at work in a slot that is used again.
      for (; shared && index < pieces.length; index++) collect(shared, WRITE_SLOTS + index);
    }
  }

  /** Large writes may be done later and in any order, so they must not overlap until `settle` is called. */
  write(file: FileDevice, data: Uint8Array, position: number): void {
    const shared = data.length >= LEAST_WRITE && data.length <= WRITE_SLOT_SIZE ? this.offer(data.length) : undefined;
    if (!shared) {
      this.settle();
      file.write(data, position);
      return;
    }
    requireWithin(file, position, data.length);
    const slot = this.nextWrite++ % WRITE_SLOTS;
    this.finishWrite(shared, slot);
    this.writing[slot] = file;
    shared.fds[slot] = file.fd;
    shared.positions[slot] = position;
    post(shared, slot, data);
  }

  /** Returns once every write is done, or throws the error of one. */
  settle(): void {
    for (let slot = 0; this.shared && slot < WRITE_SLOTS; slot++) this.finishWrite(this.shared, slot);
  }

  /** Nothing is written after this. It does not report failures: `settle` does. */
  close(): void {
    for (let slot = 0; this.shared && slot < WRITE_SLOTS; slot++) collect(this.shared, slot);
    for (const worker of this.workers.splice(0)) void worker.terminate();
  }

  private finishWrite(shared: SharedState, slot: number): void {
    const file = this.writing[slot];
    this.writing[slot] = undefined;
    if (file && !collect(shared, slot)) file.write(bytesOf(shared, slot), shared.positions[slot] as number);
  }

  /** Gives the shared state once there are helpers. */
  private offer(length: number): SharedState | undefined {
    this.offered += length;
    if (this.shared || this.wanted < 1 || this.offered < START_AFTER) return this.shared;
    const workerData = newSharedState(this.compression, this.sectorSize, this.isReproducible);
    this.shared = { ...workerData, compression: this.quickest };
    const threads = process.getBuiltinModule("node:worker_threads");
    while (this.workers.length < this.wanted) {
      // A helper that cannot start leaves its share to the main thread.
      this.workers.push(new threads.Worker(WORKER, { workerData }).on("error", () => {}));
    }
    return this.shared;
  }
}
