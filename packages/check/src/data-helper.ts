// A second thread that goes through a batch of data from its end, while the checker goes through it from its start.
// It only ever says that a step is good. Anything else is the checker's to look at.
import { existsSync, readSync } from "node:fs";
import type { Worker } from "node:worker_threads";
import { type Checksum, type Chunk, FileDevice, type Filesystem, locateCopies, MiB } from "@btrfs-toolbox/core";
import { threadCount } from "@btrfs-toolbox/host";

/** Small enough to stay in the processor's cache between reading and hashing. */
export const STEP = MiB / 4;
export const BATCH = 64 * STEP;
/** With less data, a thread does not repay its start. */
const LEAST_DATA = 256 * MiB;
/** It is an entry of the bundle. Run from its source, the package works on one thread. */
const WORKER = new URL("check-worker.cjs", import.meta.url);

const Step = { LEFT: 0, WAITING: 1, TAKEN: 2, GOOD: 3 } as const;

/** A batch is not replaced while one of its steps is taken. */
export interface SharedBatch {
  readonly checksumType: number;
  readonly sectorSize: number;
  /** Counts the batches, for the thread to wait on. */
  readonly bell: Int32Array;
  readonly steps: Int32Array;
  /** The length, the number of copies, and each copy's descriptor and position. */
  readonly place: Float64Array;
  readonly sums: SharedArrayBuffer;
}

function isGood({ place, sums, sectorSize }: SharedBatch, step: number, checksum: Checksum, buffer: Buffer): boolean {
  const [length = 0, copies = 0] = place;
  const data = buffer.subarray(0, length - step * STEP);
  const ratio = sectorSize / checksum.size;
  const expected = Buffer.from(sums, (step * STEP) / ratio, data.length / ratio);
  for (let copy = 1; copy <= copies; copy++) {
    const [fd, position] = [place[2 * copy] as number, place[2 * copy + 1] as number];
    if (readSync(fd, data, 0, data.length, position + step * STEP) < data.length) return false;
    if (!checksum.matchesAll(data, expected, sectorSize)) return false;
  }
  return true;
}

/** The thread's life. */
export function serve(shared: SharedBatch, checksum: Checksum): never {
  const { bell, steps } = shared;
  const buffer = Buffer.allocUnsafeSlow(STEP);
  for (;;) {
    const rung = Atomics.load(bell, 0);
    for (let step = steps.length - 1; step >= 0; step--) {
      if (Atomics.compareExchange(steps, step, Step.WAITING, Step.TAKEN) !== Step.WAITING) continue;
      let outcome: number = Step.LEFT;
      try {
        if (isGood(shared, step, checksum, buffer)) outcome = Step.GOOD;
      } catch {
        // The checker meets the error itself.
      }
      Atomics.store(steps, step, outcome);
      Atomics.notify(steps, step);
    }
    Atomics.wait(bell, 0, rung);
  }
}

export class DataHelper {
  private readonly shared: SharedBatch;
  private readonly worker?: Worker;

  constructor(private readonly filesystem: Filesystem) {
    const { checksum, sectorSize } = filesystem;
    this.shared = {
      checksumType: checksum.kind.type,
      sectorSize,
      bell: new Int32Array(new SharedArrayBuffer(4)),
      steps: new Int32Array(new SharedArrayBuffer((4 * BATCH) / STEP)),
      place: new Float64Array(new SharedArrayBuffer(8 * 10)),
      sums: new SharedArrayBuffer((BATCH / sectorSize) * checksum.size),
    };
    if (filesystem.superblock.bytesUsed < LEAST_DATA || threadCount() < 2 || !existsSync(WORKER)) return;
    const { Worker } = process.getBuiltinModule("node:worker_threads");
    this.worker = new Worker(WORKER, { workerData: this.shared }).on("error", () => {});
  }

  /** The thread reads only whole copies, from plain files. */
  offer(chunk: Chunk, logical: number, length: number, sums: Buffer): void {
    const { shared, filesystem } = this;
    if (!this.worker) return;
    this.withdraw();
    if (length <= STEP || chunk.profile.striped) return;
    const copies = locateCopies(chunk, logical).flatMap(({ devid, physical }) => {
      const device = filesystem.volume.devices.get(devid);
      return device instanceof FileDevice && !device.zones ? [device.fd, physical] : [];
    });
    if (copies.length < 2 * chunk.profile.copies) return;
    shared.place.set([length, chunk.profile.copies, ...copies]);
    sums.copy(Buffer.from(shared.sums));
    for (let step = 0; step * STEP < length; step++) Atomics.store(shared.steps, step, Step.WAITING);
    Atomics.add(shared.bell, 0, 1);
    Atomics.notify(shared.bell, 0);
  }

  /** Takes a step back from the thread, and says whether that found it good. */
  take(step: number): boolean {
    const { steps } = this.shared;
    while (Atomics.compareExchange(steps, step, Step.WAITING, Step.LEFT) === Step.TAKEN)
      Atomics.wait(steps, step, Step.TAKEN);
    return Atomics.exchange(steps, step, Step.LEFT) === Step.GOOD;
  }

  close(): void {
    this.withdraw();
    void this.worker?.terminate();
  }

  private withdraw(): void {
    for (let step = 0; step < this.shared.steps.length; step++) this.take(step);
  }
}
