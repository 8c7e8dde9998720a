import {
  checkpoint,
  type Filesystem,
  isUnreadable,
  type JobOptions,
  leadingMember,
  readData,
  readSuperblockBytes,
  SUPERBLOCK_OFFSETS,
  TreeBlock,
} from "@btrfs-toolbox/core";
import { ITEM_BYTES, type Piece, writeContainer } from "./container.ts";
import { bestCopy, Contents } from "./contents.ts";
import { NameDisguise } from "./disguise.ts";
import { type Redaction, redact } from "./redact.ts";

export interface DumpOptions extends JobOptions {
  /** zlib's, or 0 for none. */
  readonly level?: number;
  readonly threads?: number;
  /** Replaces names, and blanks the values of xattrs. With "same-hash", lookups by name still work. */
  readonly sanitize?: "garbage" | "same-hash";
  /** Finds the blocks by walking every tree, for when the extent tree is damaged. */
  readonly walk?: boolean;
  readonly withData?: boolean;
}

/** A block whose checksum was wrong keeps it, so that the dump shows the damage. */
function redacted(filesystem: Filesystem, bytenr: number, redaction: Redaction, job: JobOptions): Buffer | undefined {
  const { checksum } = filesystem;
  const { block, flaw } = bestCopy(filesystem, bytenr);
  if (flaw) job.onWarning?.(`${flaw}; it is ${block ? "dumped as it is" : "left out"}`);
  if (!block) return undefined;
  const bytes = Buffer.from(block.bytes);
  redact(new TreeBlock(bytes), redaction);
  if (!flaw || checksum.isSealed(block.bytes)) checksum.seal(bytes);
  return bytes;
}

function* blockPieces(
  filesystem: Filesystem,
  addresses: Float64Array,
  redaction: Redaction,
  job: JobOptions,
): Generator<Piece, void> {
  const { nodeSize, volume } = filesystem;
  let run: Buffer[] = [];
  let logical = 0;
  for (const [done, bytenr] of addresses.entries()) {
    checkpoint(job, { phase: "dumping metadata", unit: "items", done, total: addresses.length });
    const bytes = redacted(filesystem, bytenr, redaction, job);
    if (!bytes) continue;
    const length = run.length * nodeSize;
    if (bytenr !== logical + length || length >= ITEM_BYTES || volume.findChunk(bytenr)?.start === bytenr) {
      if (length > 0) yield { logical, bytes: Buffer.concat(run) };
      run = [];
      logical = bytenr;
    }
    run.push(bytes);
  }
  if (run.length > 0) yield { logical, bytes: Buffer.concat(run) };
}

function* dataPieces(filesystem: Filesystem, { data }: Contents, job: JobOptions): Generator<Piece, void> {
  const { volume } = filesystem;
  let done = 0;
  for (const [start, end] of data) {
    for (let logical = start; logical < end; ) {
      checkpoint(job, { phase: "dumping data", unit: "bytes", done, total: data.total });
      const chunk = volume.findChunk(logical);
      if (!chunk) {
        job.onWarning?.(`no chunk holds the data at ${logical}; it is left out`);
        break;
      }
      const bytes = Buffer.allocUnsafe(Math.min(ITEM_BYTES, end - logical, chunk.start + chunk.length - logical));
      try {
        readData(filesystem, bytes, logical);
      } catch (error) {
        if (!isUnreadable(error)) throw error;
        volume.read(bytes, logical);
        job.onWarning?.(`${error.message}; it is dumped as it is`);
      }
      yield { logical, bytes };
      logical += bytes.length;
      done += bytes.length;
    }
  }
}

/** Writes a dump that btrfs-progs' btrfs-image can restore too. Small files that lie in tree blocks are blanked. */
export async function dumpImage(
  filesystem: Filesystem,
  write: (bytes: Buffer) => void,
  options: DumpOptions = {},
): Promise<void> {
  const { level = 0, threads = 1, sanitize, walk = false, withData = false } = options;
  const { chunkRoot, root, logRoot } = filesystem.superblock;
  const contents = new Contents(filesystem, withData);
  if (!walk) contents.addExtentTree();
  contents.addTree(chunkRoot, false);
  contents.addTree(root, walk);
  // The extent tree does not know the logs.
  contents.addTree(logRoot, true);

  const disguise = sanitize && new NameDisguise(sanitize === "same-hash");
  function* pieces(): Generator<Piece, void> {
    yield {
      logical: SUPERBLOCK_OFFSETS[0],
      bytes: readSuperblockBytes(leadingMember(filesystem.members).device) as Buffer,
    };
    yield* blockPieces(filesystem, contents.blockAddresses(), { keepsData: withData, disguise }, options);
    yield* dataPieces(filesystem, contents, options);
  }
  await writeContainer(pieces(), write, { hasData: withData, level, threads });
  if (disguise?.unmatched) {
    options.onWarning?.("names of up to four bytes cannot keep their hashes, and a check of the dump will report them");
  }
}
