import { type Context, command, flag, oneOrMore, path, readImage, usageError } from "@btrfs-toolbox/command";
import { BtrfsError, showName } from "@btrfs-toolbox/core";
import { getFiles, isHostDirectory } from "../get.ts";
import { writeTar } from "../tar-writer.ts";

function archive([one, extra]: [Buffer, ...Buffer[]], context: Context): Promise<void> {
  if (extra) throw usageError("--tar takes one path, and writes to standard output");
  if (context.streams.stdout.columns() !== undefined)
    throw usageError("not writing an archive to a terminal; redirect the output");
  const onCopied = context.verbosity > 0 ? (copied: Buffer): void => context.note(showName(copied)) : undefined;
  return readImage(context, {}, (filesystem) => writeTar(filesystem, one, context.write, { ...context.job, onCopied }));
}

async function copy(paths: Buffer[], context: Context): Promise<number> {
  const destination = paths.pop();
  if (!destination?.length || paths.length === 0)
    throw usageError("missing <destination>; usage: btrfs --image <image> get <path>... <destination>");
  if (paths.length > 1 && !isHostDirectory(destination))
    throw usageError(`${showName(destination)} must be a directory, to take several paths`);
  let status = 0;
  const onError = (error: BtrfsError): void => {
    context.error(error);
    status = 1;
  };
  const onCopied = context.verbosity > 0 ? (copied: Buffer): void => context.verbose(showName(copied)) : undefined;
  await readImage(context, {}, (filesystem) => {
    for (const one of paths) {
      try {
        getFiles(filesystem, one, destination, { ...context.job, onError, onCopied });
      } catch (error) {
        if (!(error instanceof BtrfsError) || error.code === "no-space") throw error;
        onError(error);
      }
    }
  });
  return status;
}

export const get = command({
  name: "get",
  summary: "Copy files out of an unmounted filesystem",
  description:
    "It copies as 'cp -a' would, nested subvolumes included, and verifies checksums. " +
    "A path that ends in '/.' stands for the contents of its directory.",
  usage: ["[options] <path>... <destination>", "--tar <path>"],
  added: true,
  supports: ["image", "verbose"],
  operands: { paths: oneOrMore(path, "path") },
  options: { tar: flag("tar", "write a pax archive to standard output") },
  run: ({ paths, tar }, context) => (tar ? archive(paths, context) : copy(paths, context)),
});
