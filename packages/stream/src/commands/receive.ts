import { closeSync, openSync, readSync, realpathSync } from "node:fs";
import {
  CHANGES_IMAGE,
  type Context,
  command,
  flag,
  holdImage,
  integer,
  option,
  optional,
  path,
  refuseImageOptions,
  shownAs,
  usageError,
} from "@btrfs-toolbox/command";
import { attempt, Compression, compress, crc32c, showName } from "@btrfs-toolbox/core";
import { changeRoot, withBtrfs } from "@btrfs-toolbox/linux";
import type { Operation } from "../codec/format.ts";
import { type ByteSource, type ReadOptions, readStream } from "../codec/reader.ts";
import { type DumpRecord, dumpLine, dumpRecorder } from "../dump.ts";
import { receiveIntoImage } from "../receive/image.ts";
import { receiveMounted } from "../receive/mounted.ts";
import { widenStandardPipe } from "./pipes.ts";

async function withInput<T>(
  context: Context,
  file: Buffer | undefined,
  use: (source: ByteSource) => T | Promise<T>,
): Promise<T> {
  if (!file) {
    widenStandardPipe(0);
    return await use((into) => attempt("cannot read the stream", () => context.streams.read(into)));
  }
  const fd = attempt(`cannot open ${showName(file)}`, () => openSync(file, "r"));
  const what = `cannot read ${showName(file)}`;
  try {
    return await use((into) => attempt(what, () => readSync(fd, into)));
  } finally {
    closeSync(fd);
  }
}

function* dumpRecords(source: ByteSource, options: ReadOptions): Generator<DumpRecord, void> {
  const record = dumpRecorder();
  for (const operation of readStream(source, options)) if (operation.op !== "end") yield record(operation);
}

function printDump(context: Context, records: Iterable<DumpRecord>): void {
  if (context.format === "json") context.json({ operations: records });
  else for (const record of records) context.print(dumpLine(record));
}

/** The two announcements go where btrfs-progs puts them, since backup scripts filter each. */
function narrator(context: Context): (operation: Operation) => void {
  const record = dumpRecorder();
  return (operation) => {
    const { op } = operation;
    if (op === "subvol" && context.verbosity >= 0) context.note(`At subvol ${showName(operation.path)}`);
    if (op === "snapshot") context.info(`At snapshot ${showName(operation.path)}`);
    if (op !== "end" && context.verbosity > 0) context.note(dumpLine(record(operation)));
  };
}

/** Gives the destination's new path. */
function enterRoot(context: Context, destination: Buffer): Buffer {
  const real = withBtrfs(destination, () => realpathSync.native(destination, "buffer"));
  // These load their libraries on first use, and none can be found afterwards.
  crc32c(real);
  compress({ type: Compression.ZSTD, level: 0 }, real, 0);
  changeRoot(real);
  if (context.verbosity >= 0) context.note(`Chroot to ${showName(real)}`);
  return Buffer.from("/");
}

export const receive = command({
  name: "receive",
  summary: "Make subvolumes from the output of 'btrfs send'",
  description: `Each is made in the directory <path>, and becomes read-only once it is whole and on disk.
An incremental stream needs its parent on the same filesystem.`,
  usage: ["[options] <path>", "--dump [options]"],
  supports: [...CHANGES_IMAGE, "json", "verbose", "quiet"],
  operands: { path: optional(path) },
  options: {
    file: option("f", shownAs("FILE", path), "read this file, not standard input"),
    stopAtEnd: flag("e", "stop at the first end command, not at the end of the input"),
    chroot: flag("C|chroot", "make <path> the root directory of this process first"),
    maxErrors: option(
      "E|max-errors",
      shownAs("NERR", integer(0)),
      "give up at this many errors; 0 for never (default 1)",
    ),
    rootMount: option("m", shownAs("ROOTMOUNT", path), "reach parents and clone sources through this mount"),
    forceDecompress: flag("force-decompress", "write compressed data as plain data"),
    dump: flag("dump", "verify the stream and print its operations, changing nothing"),
  },
  run({ path, file, chroot, dump, ...choices }, context) {
    const options = { ...choices, ...context.job, onError: context.error, onOperation: narrator(context) };
    const isOnImage = context.images.length > 0;
    refuseImageOptions(context, { rehearses: dump });
    if (dump) {
      if (path || isOnImage) throw usageError("--dump takes neither a path nor --image");
      return withInput(context, file, (source) => printDump(context, dumpRecords(source, options)));
    }
    if (!path) throw usageError("missing <path>; 'receive' needs a directory to receive into, or --dump");
    if (isOnImage && (chroot || choices.rootMount)) throw usageError("--chroot and -m are for a mounted filesystem");
    return withInput(context, file, async (source) => {
      const received = isOnImage
        ? await holdImage(context, {}, (filesystem) => receiveIntoImage(filesystem, path, source, options))
        : chroot
          ? receiveMounted(enterRoot(context, path), source, { ...options, rootMount: undefined })
          : receiveMounted(path, source, options);
      const rows = received.map((one) => ({
        name: one.name,
        received_uuid: one.receivedUuid,
        parent_uuid: one.parentUuid,
      }));
      context.report(rows, () => []);
    });
  },
});
