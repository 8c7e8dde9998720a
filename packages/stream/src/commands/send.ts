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
  writingFile,
} from "@btrfs-toolbox/command";
import { showName } from "@btrfs-toolbox/core";
import { memberPaths } from "@btrfs-toolbox/host";
import type { ByteSink } from "../codec/writer.ts";
import { sendFromImage } from "../send/image.ts";
import { sendMounted } from "../send/mounted.ts";
import { widenStandardPipe } from "./pipes.ts";

function standardOutput(context: Context): ByteSink {
  if (context.streams.stdout.columns() !== undefined) {
    throw usageError("not dumping send stream into a terminal, redirect it into a file");
  }
  widenStandardPipe(1);
  return context.write;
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
  run({ subvolumes, file, ...choices }, context) {
    const options = {
      ...choices,
      ...context.job,
      onSubvolume(path: Buffer, protocol: number): void {
        if (context.verbosity > 0) context.note(`Protocol version: ${protocol}`);
        if (context.verbosity >= 0) context.note(`At subvol ${showName(path)}`);
      },
    };
    const output = async (sources: Buffer[], send: (sink: ByteSink) => void | Promise<void>): Promise<void> =>
      file ? writingFile(file, { sources, mode: 0o600 }, send) : send(standardOutput(context));
    if (context.images.length === 0) return output([], (sink) => sendMounted(subvolumes, sink, options));
    return readImage(context, {}, (filesystem) =>
      output(memberPaths(filesystem), (sink) => sendFromImage(filesystem, subvolumes, sink, options)),
    );
  },
});
