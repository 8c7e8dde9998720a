import {
  alignDown,
  BtrfsError,
  Compression,
  checkpoint,
  type DiskExtent,
  ExtentWriter,
  entryTarget,
  FileExtentType,
  FileReader,
  type Filesystem,
  fileExtents,
  type InodeId,
  isUnreadable,
  type JobOptions,
  joinPath,
  listDirectory,
  MAX_COMPRESSED_EXTENT,
  MAX_EXTENT_SIZE,
  MiB,
  Mode,
  maxBigint,
  minBigint,
  modeType,
  PLACEHOLDER_INODE,
  readInode,
  resolvePath,
  showName,
  type Transaction,
} from "@btrfs-toolbox/core";
import type { DefragmentEvents, DefragmentSettings } from "./settings.ts";

/** The old extents are free only after a commit. */
const COMMIT_BYTES = 256 * MiB;

/** Neighbouring parts of a file that are rewritten as one. */
interface Run {
  readonly start: bigint;
  end: bigint;
  /** That of its extents. */
  readonly compression: number;
  /** Where on disk the last extent ends, for as long as they all lie together. */
  contiguousTo: number | undefined;
}

function wantsRewriting({ compression, numBytes }: DiskExtent, settings: DefragmentSettings): boolean {
  const isCompressed = compression !== Compression.NONE;
  if (settings.compression && (isCompressed || settings.compression.type !== Compression.NONE)) return true;
  return numBytes < Math.min(settings.targetSize, isCompressed ? MAX_COMPRESSED_EXTENT : MAX_EXTENT_SIZE);
}

/** Holes, preallocated space and inline data stay as they are. */
function findRuns(filesystem: Filesystem, id: InodeId, from: bigint, to: bigint, settings: DefragmentSettings): Run[] {
  const runs: Run[] = [];
  for (const { extent, ...place } of fileExtents(filesystem, id, from, to)) {
    if (extent.inline || extent.type !== FileExtentType.REGULAR || extent.diskBytenr === 0) continue;
    if (!wantsRewriting(extent, settings)) continue;
    const { compression } = extent;
    const [start, end] = [maxBigint(place.start, from), minBigint(place.end, to)];
    const onDisk = compression === Compression.NONE ? extent.diskBytenr + Number(extent.offset) : extent.diskBytenr;
    const onDiskEnd = onDisk + Number(extent.numBytes);
    const last = runs.at(-1);
    if (last?.end === start && last.compression === compression) {
      last.end = end;
      last.contiguousTo = last.contiguousTo === onDisk && compression === Compression.NONE ? onDiskEnd : undefined;
    } else runs.push({ start, end, compression, contiguousTo: onDiskEnd });
  }
  const wanted = settings.compression?.type;
  const changesEncoding = ({ compression }: Run): boolean =>
    wanted !== undefined && (wanted | compression) !== Compression.NONE;
  return runs.filter((run) => run.contiguousTo === undefined || changesEncoding(run));
}

export class ImageDefragmenter {
  private readonly filesystem: Filesystem;
  private readonly seenLinks = new Set<string>();
  private uncommitted = 0;
  private done = 0;

  constructor(
    private readonly transaction: Transaction,
    private readonly settings: DefragmentSettings,
    private readonly events: DefragmentEvents,
    private readonly job: JobOptions,
  ) {
    this.filesystem = transaction.filesystem;
  }

  /** A file that cannot be read is left as it is. Any other failure ends the work, and what is committed stays. */
  run(top: Buffer): void {
    const { filesystem, settings, events } = this;
    const pending: [Buffer, InodeId][] = [];
    try {
      pending.push([top, resolvePath(filesystem, top)]);
    } catch (error) {
      if (!(error instanceof BtrfsError)) throw error;
      events.onFailure(error);
    }
    for (let next = pending.pop(); next; next = pending.pop()) {
      const [path, id] = next;
      if (id.inode === PLACEHOLDER_INODE) continue;
      const { mode, nlink } = readInode(filesystem, id);
      const name = `${id.tree} ${id.inode}`;
      if (this.seenLinks.has(name)) continue;
      if (nlink > 1 || modeType(mode) === Mode.DIR) this.seenLinks.add(name);
      if (modeType(mode) === Mode.FILE) this.file(path, id);
      else if (modeType(mode) === Mode.DIR && settings.recursive) {
        for (const entry of [...listDirectory(filesystem, id)].reverse()) {
          const target = entryTarget(filesystem, id, entry);
          if (target?.tree === id.tree) pending.push([joinPath(path, entry.name), target]);
        }
      } else if (path === top) {
        const reason = modeType(mode) === Mode.DIR ? "it is a directory; -r defragments its files" : "it is not a file";
        events.onFailure(new BtrfsError("invalid-argument", `defrag failed on ${showName(path)}: ${reason}`));
      }
    }
  }

  private file(path: Buffer, id: InodeId): void {
    const { transaction, filesystem, settings, events } = this;
    const fail = ({ code, message }: BtrfsError): void =>
      events.onFailure(new BtrfsError(code, `defrag failed on ${showName(path)}: ${message}`));
    events.onFile(path);
    let writer: ExtentWriter;
    try {
      writer = new ExtentWriter(transaction, id);
    } catch (error) {
      if (!(error instanceof BtrfsError)) throw error;
      fail(error);
      return;
    }
    const to = writer.roundUp(minBigint(settings.end, writer.inode.size));
    const piece = BigInt(alignDown(Math.min(settings.step ?? Infinity, MAX_EXTENT_SIZE), MAX_COMPRESSED_EXTENT));
    for (const run of findRuns(filesystem, id, writer.roundDown(settings.start), to, settings)) {
      for (let start = run.start; start < run.end; start += piece) {
        const data = Buffer.allocUnsafe(Number(minBigint(piece, run.end - start)));
        try {
          new FileReader(filesystem, id, writer.inode).read(data, start);
        } catch (error) {
          if (!isUnreadable(error)) throw error;
          fail(error);
          return;
        }
        if (this.uncommitted > 0 && !transaction.space.hasRoom("DATA", data.length)) this.commit();
        writer.clear(start, start + BigInt(data.length));
        writer.insertData(start, data, settings.compression ?? { type: run.compression as Compression, level: 0 });
        writer.finish({ ctime: writer.inode.ctime, sequence: writer.inode.sequence });
        this.uncommitted += data.length;
        this.done += data.length;
        if (settings.step || this.uncommitted >= COMMIT_BYTES || transaction.wantsCommit) this.commit();
        checkpoint(this.job, { phase: "defragmenting", unit: "bytes", done: this.done });
      }
    }
    if (settings.flush) this.commit();
  }

  private commit(): void {
    this.transaction.commit();
    this.uncommitted = 0;
  }
}
