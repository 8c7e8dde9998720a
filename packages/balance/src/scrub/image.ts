// A scrub by the engine. A bad copy is overwritten in place with bytes that were verified, so it needs no transaction.
import { sleep } from "@btrfs-toolbox/command";
import {
  BtrfsError,
  type Chunk,
  checkpoint,
  computeParity,
  contiguousLength,
  damaged,
  type Filesystem,
  identityFlaw,
  isSeed,
  isUnreadable,
  type JobOptions,
  type Location,
  locateCell,
  locateCopies,
  MiB,
  pointerFlaw,
  RangeSet,
  requireOverwritable,
  requireWritable,
  rowLength,
  STRIPE_LENGTH,
  storedChecksums,
  sum,
  superblockCopies,
  TreeBlock,
  tryReadSuperblock,
  writeSuperblock,
} from "@btrfs-toolbox/core";
import type { ScrubCounters } from "@btrfs-toolbox/linux";
import { filesAt } from "../relocate/holders.ts";
import { type Extent, endOf, extentsIn, imageLayout, isWritableIn } from "../space/layout.ts";
import { bytesScrubbed, noCounts, nowInSeconds, type ScrubRecord } from "./record.ts";

export interface ImageScrubOptions extends JobOptions {
  readonly readOnly?: boolean;
  /** By default every device that is present. */
  readonly devids?: readonly bigint[];
  /** Bytes a second for each device. */
  readonly limit?: number;
}

export interface ImageScrubOutcome {
  readonly records: ScrubRecord[];
  /** What has no good copy, fit to show: the paths of files, and the addresses of anything else. */
  readonly lost: string[];
  /** For each chunk that could not be gone through. */
  readonly failures: BtrfsError[];
}

/** Whether the bytes that belong at `logical` are right. Undefined where nothing can tell. */
type Judge = (bytes: Buffer, logical: number) => boolean | undefined;

class Scrub {
  readonly counters = new Map<bigint, ScrubCounters>();
  readonly lost = new Set<string>();
  private readonly buffer = Buffer.allocUnsafeSlow(MiB);
  private readonly began = Date.now();
  /** Of the current chunk: what is still wrong on the devices, and so must not go into parity. */
  private unsound = new RangeSet();
  private done = 0;
  total = 0;

  constructor(
    private readonly filesystem: Filesystem,
    private readonly options: ImageScrubOptions,
  ) {
    for (const devid of options.devids ?? filesystem.devItems.keys()) {
      if (filesystem.volume.devices.has(devid)) this.counters.set(devid, noCounts());
    }
  }

  chunk(chunk: Chunk): void {
    const { filesystem } = this;
    const used = new RangeSet();
    const data = new RangeSet();
    this.unsound = new RangeSet();
    for (const extent of extentsIn(filesystem, filesystem.nodeSize, chunk)) {
      const name = extent.generation === undefined ? "data_extents_scrubbed" : "tree_extents_scrubbed";
      for (const { devid } of locateCopies(chunk, extent.start)) this.count(devid, name, 1);
      used.add(extent.start, endOf(extent));
      if (extent.generation === undefined) data.add(extent.start, endOf(extent));
      else this.block(chunk, extent);
    }
    for (const [start, end] of data) {
      for (let at = start, length = 0; at < end; at += length) {
        length = Math.min(end - at, MiB, contiguousLength(chunk, at));
        this.data(chunk, at, length);
      }
    }
    if (chunk.profile.parity > 0) this.parity(chunk, used);
    for (const { devid, offset } of chunk.stripes) {
      const counters = this.counters.get(devid);
      if (counters) counters.last_physical = Math.max(counters.last_physical, offset + chunk.stripeSize);
    }
  }

  /** Last, and after a flush: a device that had fallen behind says that it is current only once it is. */
  async superblocks(): Promise<void> {
    const { superblock, devItems, volume, checksum } = this.filesystem;
    this.flush();
    for (const [devid, counters] of this.counters) {
      const [device, devItem] = [volume.devices.get(devid), devItems.get(devid)];
      if (!device || !devItem) continue;
      const isOwn = isWritableIn(this.filesystem, devItem);
      for (const copy of superblockCopies(device, devItem.totalBytes)) {
        const found = await tryReadSuperblock(device, copy);
        if (!(found instanceof BtrfsError) && (!isOwn || found.generation === superblock.generation)) continue;
        counters.super_errors++;
        if (this.mayWrite(devid)) writeSuperblock(device, { ...superblock, devItem }, checksum, [copy]);
      }
    }
    this.flush();
  }

  private flush(): void {
    for (const devid of this.counters.keys())
      if (this.mayWrite(devid)) this.filesystem.volume.devices.get(devid)?.flush();
  }

  private mayWrite(devid: bigint): boolean {
    const { filesystem, options } = this;
    const item = filesystem.devItems.get(devid);
    return !options.readOnly && !isSeed(filesystem.superblock) && item !== undefined && isWritableIn(filesystem, item);
  }

  private count(devid: bigint, name: keyof ScrubCounters, amount: number): void {
    const counters = this.counters.get(devid);
    if (counters) counters[name] += amount;
  }

  private block(chunk: Chunk, { start, length, generation }: Extent): void {
    const { checksum, blocks } = this.filesystem;
    this.verify(chunk, start, length, "tree", (bytes) => {
      const block = new TreeBlock(bytes);
      return !identityFlaw(block, start, checksum, blocks.fsids) && !pointerFlaw(block, { bytenr: start, generation });
    });
  }

  private data(chunk: Chunk, start: number, length: number): void {
    const { checksum, sectorSize } = this.filesystem;
    const runs = [...storedChecksums(this.filesystem, start, length)];
    this.verify(chunk, start, length, "data", (bytes, logical) => {
      const run = runs.find((one) => logical >= one.logical && logical < one.logical + one.length);
      return run && checksum.matches(bytes, run.sums, ((logical - run.logical) / sectorSize) * checksum.size);
    });
  }

  /** Like the kernel, it counts errors in sectors. */
  private verify(chunk: Chunk, start: number, length: number, kind: "data" | "tree", judge: Judge): void {
    const { sectorSize } = this.filesystem;
    const unit = kind === "tree" ? length : sectorSize;
    for (const [copy, { devid }] of locateCopies(chunk, start).entries()) {
      // Parity on a device that is scrubbed rests on the data of those that are not.
      if (!this.counters.has(devid) && chunk.profile.parity === 0) continue;
      const isWhole = this.read(this.buffer.subarray(0, length), start, copy);
      for (let at = 0; at < length; at += unit) {
        const bytes = this.buffer.subarray(at, at + unit);
        const isRead = isWhole || this.read(bytes, start + at, copy);
        const verdict = isRead && judge(bytes, start + at);
        if (verdict === undefined) this.count(devid, "no_csum", 1);
        if (verdict !== false) continue;
        this.count(
          devid,
          isRead ? (kind === "tree" ? "verify_errors" : "csum_errors") : "read_errors",
          unit / sectorSize,
        );
        const isMended = this.counters.has(devid) && this.mend(chunk, bytes, start + at, copy, judge);
        if (!isMended || !this.mayWrite(devid)) this.unsound.add(start + at, start + at + unit);
        this.count(devid, isMended ? "corrected_errors" : "uncorrectable_errors", unit / sectorSize);
      }
      this.count(devid, `${kind}_bytes_scrubbed`, length);
    }
    this.advance(length);
  }

  private read(into: Buffer, logical: number, copy: number): boolean {
    try {
      this.filesystem.volume.readCopy(into, logical, copy);
      return true;
    } catch (error) {
      if (!isUnreadable(error)) throw error;
      return false;
    }
  }

  /** Whether there is a good copy. Where the device may be written, it has then replaced the bad one. */
  private mend(chunk: Chunk, bytes: Buffer, logical: number, copy: number, judge: Judge): boolean {
    const { filesystem } = this;
    try {
      filesystem.volume.readVerified(bytes, logical, () => {
        if (judge(bytes, logical) === false) throw damaged("a bad copy");
      });
      for (let at = 0, length = 0; at < bytes.length; at += length) {
        length = contiguousLength(chunk, logical + at);
        const location = locateCopies(chunk, logical + at)[copy] as Location;
        if (!this.mayWrite(location.devid)) continue;
        requireOverwritable(filesystem, `mending the bad copy at ${logical}`, "a balance rewrites it from a good one");
        filesystem.volume.writeAt(bytes.subarray(at, at + length), location);
      }
      return true;
    } catch (error) {
      if (!isUnreadable(error)) throw error;
      const files = filesAt(filesystem, logical);
      for (const name of files.length > 0 ? files : [`the block at ${logical}`]) this.lost.add(name);
      return false;
    }
  }

  /** Parity means something only at the places of a row where some column is in use. */
  private parity(chunk: Chunk, used: RangeSet): void {
    const { volume, sectorSize } = this.filesystem;
    const { dataStripes, profile } = chunk;
    for (let row = 0, start = chunk.start; start < endOf(chunk); row++, start += rowLength(chunk)) {
      if (!used.overlaps(start, start + rowLength(chunk))) continue;
      const stored = volume.readRow(chunk, { row, within: 0 }, STRIPE_LENGTH);
      const data = stored.slice(0, dataStripes);
      if (data.includes(undefined)) continue;
      const reaches = (ranges: RangeSet, within: number): boolean =>
        data.some((_, column) => {
          const at = start + column * STRIPE_LENGTH + within;
          return ranges.overlaps(at, at + sectorSize);
        });
      for (const [index, right] of computeParity(data, STRIPE_LENGTH, profile.parity).entries()) {
        const column = dataStripes + index;
        const found = stored[column];
        for (let within = 0; within < STRIPE_LENGTH; within += sectorSize) {
          const sector = right.subarray(within, within + sectorSize);
          if (found && Buffer.compare(sector, found.subarray(within, within + sectorSize)) === 0) continue;
          const location = locateCell(chunk, { row, column, within });
          if (!this.counters.has(location.devid) || !reaches(used, within) || reaches(this.unsound, within)) continue;
          this.count(location.devid, found ? "verify_errors" : "read_errors", 1);
          this.count(location.devid, "corrected_errors", 1);
          if (this.mayWrite(location.devid)) volume.writeAt(sector, location);
        }
      }
      this.advance(0);
    }
  }

  private advance(bytes: number): void {
    const { options, total } = this;
    this.done += bytes;
    checkpoint(options, { phase: "scrubbing", unit: "bytes", done: this.done, total });
    if (!options.limit) return;
    const busiest = Math.max(...Array.from(this.counters.values(), bytesScrubbed));
    sleep(Math.max(0, this.began + (1000 * busiest) / options.limit - Date.now()));
  }
}

export async function scrubImage(filesystem: Filesystem, options: ImageScrubOptions = {}): Promise<ImageScrubOutcome> {
  if (!options.readOnly) requireWritable(filesystem, ["missing-device", "seed"]);
  const started = nowInSeconds();
  const scrub = new Scrub(filesystem, options);
  if (scrub.counters.size === 0) {
    throw new BtrfsError("missing-device", `no device to scrub is both present and listed in ${filesystem.name}`);
  }
  const groups = imageLayout(filesystem).groups.filter(({ chunk }) =>
    chunk.stripes.some(({ devid }) => scrub.counters.has(devid)),
  );
  scrub.total = sum(groups, ({ used }) => used);
  const failures: BtrfsError[] = [];
  for (const { chunk } of groups) {
    try {
      scrub.chunk(chunk);
    } catch (error) {
      if (!isUnreadable(error)) throw error;
      failures.push(damaged(`the chunk at ${chunk.start} is not scrubbed to its end: ${error.message}`));
    }
  }
  await scrub.superblocks();
  const canceled = failures.length > 0;
  const ending = { started, resumed: 0, duration: nowInSeconds() - started, canceled, finished: true };
  return {
    records: Array.from(scrub.counters, ([devid, counters]) => ({ devid, counters, ...ending })),
    lost: [...scrub.lost],
    failures,
  };
}
