import { closeSync, openSync, statSync, writeFileSync } from "node:fs";
import {
  type Context,
  command,
  flag,
  integer,
  oneOrMore,
  option,
  path,
  readImage,
  shownAs,
  usageError,
} from "@btrfs-toolbox/command";
import { attempt, showName } from "@btrfs-toolbox/core";
import type { ByteSink } from "../codec/writer.ts";
import { sendFromImage } from "../send/image.ts";
import { sendMounted } from "../send/mounted.ts";
import { widenStandardPipe } from "./pipes.ts";

interface Output {
  readonly sink: ByteSink;
  close(): void;
}

function standardOutput(context: Context): Output {
  if (context.streams.stdout.columns() !== undefined) {
    throw usageError("not dumping send stream into a terminal, redirect it into a file");
  }
  widenStandardPipe(1);
  return { sink: context.write, close() {} };
}

/** The file is made at the first write, so that a refused command leaves an earlier one as it was. */
function fileOutput(file: Buffer, { images }: Context): Output {
  const identify = (path: Buffer): string | undefined => {
    const status = statSync(path, { bigint: true, throwIfNoEntry: false });
    return status && (status.isBlockDevice() ? `${status.rdev}` : `${status.dev} ${status.ino}`);
  };
  const existing = identify(file);
  if (existing && images.map(identify).includes(existing)) throw usageError(`${showName(file)} is the image itself`);
  let fd: number | undefined;
  const what = `cannot write '${showName(file)}'`;
  return {
    sink(bytes) {
      attempt(what, () => {
        fd ??= openSync(file, "w", 0o600);
        writeFileSync(fd, bytes);
      });
    },
    close: () => attempt(what, () => fd === undefined || closeSync(fd)),
  };
}

export const send = command({
  name: "send",
  summary: "Write read-only subvolumes as a stream",
  description: `'btrfs receive' makes copies of them from it. With -p or -c the stream holds only what the receiver lacks,
so it must have unchanged copies of the subvolumes that those name.`,
  supports: ["image", "verbose", "quiet"],
  operands: { subvolumes: oneOrMore(path, "subvol") },
  options: {
    singleStream: flag("e", "put several subvolumes in one stream, with one end command"),
    parent: option("p", shownAs("PARENT", path), "send only the difference from this subvolume"),
    cloneSources: option("c", shownAs("SOURCE", path), "let the stream share data with this subvolume").repeated(),
    file: option("f", shownAs("FILE", path), "write to this file, not to standard output"),
    noData: flag("no-data", "say which parts of files changed, without their bytes"),
    protocol: option("proto", shownAs("N", integer(0, 2 ** 32 - 1)), "protocol version: 1, 2, or 0 for the newest"),
    compressedData: flag("compressed-data", "send compressed extents as they are stored; needs protocol 2"),
  },
  async run({ subvolumes, file, ...choices }, context) {
    const { sink, close } = file ? fileOutput(file, context) : standardOutput(context);
    const options = {
      ...choices,
      ...context.job,
      onSubvolume(path: Buffer, protocol: number): void {
        if (context.verbosity > 0) context.note(`Protocol version: ${protocol}`);
        if (context.verbosity >= 0) context.note(`At subvol ${showName(path)}`);
      },
    };
    try {
      if (context.images.length === 0) await sendMounted(subvolumes, sink, options);
      else await readImage(context, {}, (filesystem) => sendFromImage(filesystem, subvolumes, sink, options));
    } finally {
      close();
    }
  },
});
