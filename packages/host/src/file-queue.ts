// Has a second thread make small files: for those, the system calls take as long as the reading.
// Files travel in batches through shared memory. Whatever the thread has not begun, for whatever reason, is done here.
import * as fs from "node:fs";
import { getSystemErrorName } from "node:util";
import { KiB } from "@btrfs-toolbox/core";

export const MAX_QUEUED_FILE = 64 * KiB;

const BATCHES = 8;
const BATCH_BYTES = 512 * KiB;
/** A file is three 32-bit numbers (the lengths of its path and data, and the error that it met), its path and its data. */
const SHAPE = { header: 12, errorAt: 8, idle: 0, queued: 1, begun: 2, failed: 3 } as const;

interface Batch {
  /** The state, and the bytes in use. */
  readonly control: Int32Array;
  readonly memory: SharedArrayBuffer;
}

/** Runs in both threads, so it uses nothing but its arguments. */
function makeFiles(io: typeof fs, shape: typeof SHAPE, { control, memory }: Batch): void {
  if (Atomics.compareExchange(control, 0, shape.queued, shape.begun) !== shape.queued) return;
  const bytes = Buffer.from(memory);
  let outcome: number = shape.idle;
  for (let at = 0, end = 0; at < (control[1] as number); at = end) {
    const dataAt = at + shape.header + bytes.readUInt32LE(at);
    const path = bytes.subarray(at + shape.header, dataAt);
    end = dataAt + bytes.readUInt32LE(at + 4);
    try {
      const fd = io.openSync(path, "wx", 0o644);
      try {
        for (let done = dataAt; done < end; ) done += io.writeSync(fd, bytes, done, end - done);
      } catch (error) {
        io.unlinkSync(path);
        throw error;
      } finally {
        io.closeSync(fd);
      }
    } catch (error) {
      bytes.writeInt32LE((error as NodeJS.ErrnoException).errno ?? -1, at + shape.errorAt);
      outcome = shape.failed;
    }
  }
  Atomics.store(control, 0, outcome);
  Atomics.notify(control, 0);
}

/** The thread's whole life. `bell` counts the batches that were queued, and is negative at the end. */
function serve(
  io: typeof fs,
  make: typeof makeFiles,
  data: { shape: typeof SHAPE; batches: Batch[]; bell: Int32Array },
): void {
  for (let rung = 0; rung >= 0; rung = Atomics.load(data.bell, 0)) {
    for (const batch of data.batches) make(io, data.shape, batch);
    Atomics.wait(data.bell, 0, rung);
  }
}

export interface QueueFailure {
  readonly path: Buffer;
  readonly size: number;
  readonly errno: string;
}

export class FileQueue {
  /** Of files that were added earlier. The caller takes them out. */
  readonly failures: QueueFailure[] = [];
  private readonly bell = new Int32Array(new SharedArrayBuffer(4));
  private readonly batches: Batch[] = Array.from({ length: BATCHES }, () => ({
    control: new Int32Array(new SharedArrayBuffer(8)),
    memory: new SharedArrayBuffer(BATCH_BYTES),
  }));
  private filling = this.batches[0] as Batch;
  private bytes = Buffer.from(this.filling.memory);
  private used = 0;

  constructor() {
    const workerData = { shape: SHAPE, batches: this.batches, bell: this.bell };
    const source = `(${serve})(require("node:fs"), ${makeFiles}, require("node:worker_threads").workerData)`;
    const { Worker } = process.getBuiltinModule("node:worker_threads");
    new Worker(source, { eval: true, workerData, trackUnmanagedFds: false }).on("error", () => {}).unref();
  }

  /** The file is made only if nothing is at `path`. If `fill` throws, it is not made. */
  add(path: Buffer, size: number, fill: (data: Buffer) => void): void {
    if (this.used + SHAPE.header + path.length + size > BATCH_BYTES) this.nextBatch();
    const { bytes, used } = this;
    const dataAt = used + SHAPE.header + path.length;
    fill(bytes.subarray(dataAt, dataAt + size));
    bytes.writeUInt32LE(path.length, used);
    bytes.writeUInt32LE(size, used + 4);
    bytes.writeInt32LE(0, used + SHAPE.errorAt);
    bytes.set(path, used + SHAPE.header);
    this.used = dataAt + size;
  }

  /** Returns once every file is made or has failed. */
  close(): void {
    this.submit();
    for (const batch of this.batches) this.complete(batch);
    Atomics.store(this.bell, 0, -1);
    Atomics.notify(this.bell, 0);
  }

  private submit(): void {
    this.filling.control[1] = this.used;
    Atomics.store(this.filling.control, 0, SHAPE.queued);
    Atomics.add(this.bell, 0, 1);
    Atomics.notify(this.bell, 0);
    this.used = 0;
  }

  /** When the thread is behind, this one does the batch that it has just filled. */
  private nextBatch(): void {
    const isDone = ({ control }: Batch): boolean =>
      ![SHAPE.queued, SHAPE.begun].some((state) => state === Atomics.load(control, 0));
    this.submit();
    this.filling = this.batches.find(isDone) ?? this.filling;
    this.complete(this.filling);
    this.bytes = Buffer.from(this.filling.memory);
  }

  private complete(batch: Batch): void {
    const { control, memory } = batch;
    makeFiles(fs, SHAPE, batch);
    while (Atomics.load(control, 0) === SHAPE.begun) Atomics.wait(control, 0, SHAPE.begun);
    if (Atomics.exchange(control, 0, SHAPE.idle) !== SHAPE.failed) return;
    const bytes = Buffer.from(memory);
    for (let at = 0; at < (control[1] as number); ) {
      const path = Buffer.from(bytes.subarray(at + SHAPE.header, at + SHAPE.header + bytes.readUInt32LE(at)));
      const [size, errno] = [bytes.readUInt32LE(at + 4), bytes.readInt32LE(at + SHAPE.errorAt)];
      if (errno !== 0) this.failures.push({ path, size, errno: getSystemErrorName(errno) });
      at += SHAPE.header + path.length + size;
    }
  }
}
