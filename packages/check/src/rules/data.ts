// The data itself against its checksums, on every mirror and through the parity.
import { type Chunk, checkpoint, type Filesystem, readData, storedChecksums } from "@btrfs-toolbox/core";
import { BATCH, type DataHelper, STEP } from "../data-helper.ts";
import type { FindingKind } from "../finding.ts";
import type { RangeTable } from "../in-place.ts";
import { type Inspection, ifReadable } from "../inspection.ts";
import { distinctCopies, isRebuilt, showCopy, tryReadCopy } from "../walk/copies.ts";

/** Consecutive sectors that are bad in the same way. */
export interface BadData {
  readonly kind: FindingKind;
  readonly logical: number;
  length: number;
  readonly copy?: number;
  readonly subject: string;
}

/** Whether some copy of a sector matches its checksum. */
export function isReadable(filesystem: Filesystem, logical: number): boolean {
  const read = (): boolean => {
    readData(filesystem, Buffer.allocUnsafe(filesystem.sectorSize), logical);
    return true;
  };
  return ifReadable(read) ?? false;
}

class DataCheck {
  readonly bad: BadData[] = [];
  /** The latest run for each copy, or for none. */
  private readonly latest = new Map<number | undefined, BadData>();
  private readonly buffer = Buffer.allocUnsafeSlow(STEP);

  constructor(private readonly inspection: Inspection) {}

  /** `sums` are for at most `STEP` bytes, within one chunk. */
  verify(chunk: Chunk, logical: number, sums: Buffer): void {
    const { sectorSize, checksum } = this.inspection.filesystem;
    const copies = distinctCopies(chunk);
    const verdicts = copies.map((copy) => this.verifyCopy(logical, sums, copy));
    if (verdicts.every((verdict) => verdict === undefined)) return;
    for (let sector = 0; sector < sums.length / checksum.size; sector++) {
      const states = verdicts.map((verdict) => verdict?.[sector] ?? "good");
      const at = logical + sector * sectorSize;
      if (!states.includes("bad")) continue;
      // With two bad columns in a RAID6 row, only one of the other ways to rebuild it works.
      const isLost = !states.includes("good") && !isReadable(this.inspection.filesystem, at);
      if (isLost) this.note("data-lost", at, undefined, "every copy");
      for (const [index, copy] of isLost ? [] : copies.entries()) {
        if (states[index] !== "bad") continue;
        this.note(isRebuilt(chunk, copy) ? "data-parity" : "data-copy", at, copy, showCopy(chunk, copy));
      }
    }
  }

  /** A verdict for each sector, unless all are good. */
  private verifyCopy(logical: number, sums: Buffer, copy: number): ("good" | "bad" | "absent")[] | undefined {
    const { volume, sectorSize, checksum } = this.inspection.filesystem;
    const count = sums.length / checksum.size;
    const data = this.buffer.subarray(0, count * sectorSize);
    if (!tryReadCopy(volume, data, logical, copy) && checksum.matchesAll(data, sums, sectorSize)) return undefined;
    const sector = data.subarray(0, sectorSize);
    return Array.from({ length: count }, (_, index) => {
      const failure = tryReadCopy(volume, sector, logical + index * sectorSize, copy);
      if (failure === "absent") return failure;
      return !failure && checksum.matches(sector, sums, index * checksum.size) ? "good" : "bad";
    });
  }

  private note(kind: FindingKind, logical: number, copy: number | undefined, subject: string): void {
    const { sectorSize } = this.inspection.filesystem;
    const run = this.latest.get(copy);
    if (run && run.logical + run.length === logical) run.length += sectorSize;
    else {
      const started = { kind, logical, length: sectorSize, copy, subject };
      this.latest.set(copy, started);
      this.bad.push(started);
    }
  }
}

export function findBadData(inspection: Inspection, covered: RangeTable, helper: DataHelper): BadData[] {
  const { filesystem, job } = inspection;
  const { volume, sectorSize, checksum } = filesystem;
  const check = new DataCheck(inspection);
  const total = covered.covered(0, Infinity);
  const ratio = sectorSize / checksum.size;
  let done = 0;
  const verifyBatch = (chunk: Chunk, logical: number, sums: Buffer): void => {
    const length = sums.length * ratio;
    helper.offer(chunk, logical, length, sums);
    for (let at = 0; at < length; at += STEP) {
      if (!helper.take(at / STEP)) check.verify(chunk, logical + at, sums.subarray(at / ratio, (at + STEP) / ratio));
    }
  };
  const verifyRange = (chunk: Chunk, start: number, end: number): void => {
    for (const { logical, length, sums } of storedChecksums(filesystem, start, end - start)) {
      for (let at = 0; at < length; at += BATCH)
        verifyBatch(chunk, logical + at, sums.subarray(at / ratio, (at + BATCH) / ratio));
      done += length;
      checkpoint(job, { phase: "verifying data", unit: "bytes", done, total });
    }
  };
  for (const chunk of volume.chunks) ifReadable(() => verifyRange(chunk, chunk.start, chunk.start + chunk.length));
  return check.bad;
}
