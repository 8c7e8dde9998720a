import { Compression } from "../compression/index.ts";
import { hasFlag, InodeFlag, MAX_EXTENT_SIZE } from "../format/index.ts";
import { type DataRange, encodeInline, type FileContents, isCompressing, maxInlineFileSize } from "../fs/index.ts";
import { checkpoint } from "../job.ts";
import { bisect, MiB } from "../numbers.ts";
import type { Range } from "../range-set.ts";
import type { DataExtents } from "./data-extents.ts";
import type { DataWriter, OpenFile } from "./data-writer.ts";
import { ExtentList, logInline, type StoredFile } from "./extent-list.ts";
import type { ItemLog } from "./item-log.ts";
import type { BuildSettings } from "./settings.ts";

/** To be filled with the file's bytes from `offset` on. Offsets only ascend. */
export interface ReadRequest {
  readonly into: Buffer;
  readonly offset: bigint;
}

export interface IncomingFile extends Pick<FileContents, "ranges" | "fd"> {
  readonly size: bigint;
  /** The inode's. */
  readonly flags: bigint;
}

/** Whole sectors of a file. */
interface Span {
  readonly start: number;
  end: number;
  readonly physical?: number;
}

/** Takes in the contents of files, a window at a time. */
export class DataStore {
  /** How much of the files has been taken in, holes aside. */
  bytesDone = 0;
  /** Windows lie at multiples of their size in a file, so equal files are cut alike. */
  private readonly window: Buffer;
  private readonly zeros: Buffer;
  private readonly sector: bigint;
  private readonly inlineLimit: number;
  private readonly readsData: boolean;

  constructor(
    private readonly settings: BuildSettings,
    private readonly log: ItemLog,
    private readonly writer: DataWriter,
    private readonly extents: DataExtents,
    private readonly inPlace: readonly Range[],
  ) {
    const { nodeSize, sectorSize, dedupe, compression, zerosAreHoles, dryRun, inline } = settings;
    const transforms = dedupe || isCompressing(compression);
    // Plain data is quickest while it stays in the processor's cache.
    this.window = Buffer.alloc(transforms ? 4 * MiB : MiB);
    this.zeros = Buffer.alloc(sectorSize);
    this.sector = BigInt(sectorSize);
    this.inlineLimit = inline === false ? 0 : maxInlineFileSize(nodeSize, sectorSize);
    this.readsData = Boolean(!dryRun || transforms || zerosAreHoles);
  }

  store(contents: FileContents, size: bigint, flags: bigint): StoredFile {
    const steps = this.storeInSteps({ size, flags, fd: contents.fd, ranges: () => contents.ranges() });
    for (;;) {
      const step = steps.next();
      if (step.done) return step.value;
      contents.read(step.value.into, step.value.offset);
    }
  }

  /** For a source that has to wait for its bytes. One file must be finished before the next is begun. */
  *storeInSteps(incoming: IncomingFile): Generator<ReadRequest, StoredFile> {
    const { settings, window } = this;
    const size = Number(incoming.size);
    const isSummed = !hasFlag(incoming.flags, InodeFlag.NODATASUM);
    if (size > 0 && size <= this.inlineLimit) {
      const into = window.subarray(0, size);
      if (this.readsData) yield { into, offset: 0n };
      this.advance(size);
      const compression = isSummed ? settings.compression : undefined;
      return logInline(this.log, size, encodeInline(into, compression, settings.sectorSize));
    }
    const file = { extents: new ExtentList(settings, this.log), size, isSummed, fd: incoming.fd };
    // A file that is overwritten in place, such as a swap file, needs its zeros.
    const dropsZeros = settings.zerosAreHoles && !hasFlag(incoming.flags, InodeFlag.NODATACOW);
    for (const { start, end, physical } of this.spansOf(incoming.ranges())) {
      for (let offset = start; offset < end; ) {
        let length = end - offset;
        if (physical !== undefined) {
          const part = this.keepInPlace(file, offset, physical + (offset - start), length);
          length = part.length;
          if (part.isKept) {
            offset += length;
            this.advance(length);
            continue;
          }
        }
        const run = window.subarray(0, Math.min(length, window.length - (offset % window.length)));
        if (this.readsData) {
          const position = BigInt(offset);
          const filled = Math.min(run.length, Number(incoming.size - position));
          yield { into: filled < run.length ? run.subarray(0, filled) : run, offset: position };
          if (filled < run.length) run.fill(0, filled);
        }
        if (dropsZeros) this.writeNonZero(file, run, offset);
        else this.writer.write(file, run, offset);
        offset += run.length;
        this.advance(run.length);
      }
    }
    return file.extents.finish(this.roundUp(incoming.size));
  }

  private roundUp(offset: bigint): number {
    return Number(((offset + this.sector - 1n) / this.sector) * this.sector);
  }

  private advance(length: number): void {
    this.bytesDone += length;
    const total = this.settings.expectedBytes;
    const phase = this.settings.dryRun ? "measuring files" : "copying files";
    checkpoint(this.settings, { phase, unit: "bytes", done: this.bytesDone, total });
  }

  /** Widens ranges to sectors, and joins those that continue one another. */
  private *spansOf(ranges: Iterable<DataRange>): Iterable<Span> {
    let span: Span | undefined;
    for (const { offset, length, physical: position } of ranges) {
      const start = Math.max(span?.end ?? 0, Number(offset - (offset % this.sector)));
      const end = this.roundUp(offset + BigInt(length));
      if (length === 0 || end <= start) continue;
      const canStay = this.inPlace.length > 0 && position !== undefined && position % this.settings.sectorSize === 0;
      const physical = canStay && BigInt(start) === offset ? position : undefined;
      const continued = span?.physical === undefined ? undefined : span.physical + (span.end - span.start);
      if (span?.end === start && continued === physical) span.end = end;
      else {
        if (span) yield span;
        span = { start, end, physical };
      }
    }
    if (span) yield span;
  }

  /** Deals with the first part of a range in place: one that becomes a piece of the file, or one that must be copied. */
  private keepInPlace(file: OpenFile, offset: number, physical: number, most: number) {
    const { inPlace } = this;
    const [start = Infinity, end = Infinity] =
      inPlace[bisect(inPlace.length, (index) => (inPlace[index] as Range)[1] > physical)] ?? [];
    if (start > physical) return { isKept: false, length: Math.min(most, start - physical) };
    const [sharedStart = Infinity, sharedEnd = Infinity] = this.extents.endingAfter(physical) ?? [];
    const isShared = sharedStart <= physical;
    const length = Math.min(most, MAX_EXTENT_SIZE, Math.min(end, isShared ? sharedEnd : sharedStart) - physical);
    const [logical, diskLength] = isShared ? [sharedStart, sharedEnd - sharedStart] : [physical, length];
    const compression = Compression.NONE;
    file.extents.add(offset, { length, logical, diskLength, compression, within: physical - logical });
    return { isKept: true, length };
  }

  private writeNonZero(file: OpenFile, run: Buffer, offset: number): void {
    const { sectorSize } = this.settings;
    let start = 0;
    for (let at = 0; at <= run.length; at += sectorSize) {
      const isData = at < run.length && (run[at] !== 0 || this.zeros.compare(run, at, at + sectorSize) !== 0);
      if (isData) continue;
      if (at > start) this.writer.write(file, run.subarray(start, at), offset + start);
      start = at + sectorSize;
    }
  }
}
