import { availableParallelism } from "node:os";
import {
  type Context,
  changeDevices,
  command,
  counted,
  flag,
  integer,
  oneOrMore,
  option,
  path,
  readImage,
  usageError,
} from "@btrfs-toolbox/command";
import { showName } from "@btrfs-toolbox/core";
import { describeUse, findMount, memberPaths } from "@btrfs-toolbox/host";
import { type DumpOptions, dumpImage } from "../image/dump.ts";
import { DumpFile } from "../image/dump-file.ts";
import { restoreImage } from "../image/restore.ts";
import { openDump, refuseOverwriting, restoringTo, writingDump } from "./image-files.ts";

const MAX_THREADS = 32;

function refuse(problems: Readonly<Record<string, unknown>>): void {
  const [message] = Object.entries(problems).find(([, applies]) => applies) ?? [];
  if (message) throw usageError(message);
}

function dump(context: Context, sources: Buffer[], target: Buffer, options: DumpOptions): Promise<void> {
  const onChunkDamage = ({ message }: Error): void => context.warn(message);
  const tolerate = { generation: true, itemShape: true };
  return readImage(context, { devices: sources, tolerate, onChunkDamage }, (filesystem) => {
    const members = memberPaths(filesystem);
    for (const member of members) refuseOverwriting(member, [target]);
    for (const source of sources) {
      const use = findMount(source);
      if (use) context.warn(`${describeUse(showName(source), use)}; the dump may not be consistent`);
    }
    const complete = { ...options, ...context.job };
    if (context.dryRun) return dumpImage(filesystem, () => {}, complete);
    return writingDump(context, members, target, (write) => dumpImage(filesystem, write, complete));
  });
}

async function restore(
  context: Context,
  source: Buffer,
  targets: Buffer[],
  threads: number,
  atLogicalAddresses: boolean,
): Promise<void> {
  refuseOverwriting(source, targets);
  const file = openDump(context, source);
  try {
    const contents = await DumpFile.open(file, { threads, ...context.job });
    await changeDevices(context, {}, (session) =>
      restoringTo(context, session, targets, (devices) =>
        restoreImage(contents, devices, { atLogicalAddresses, ...context.job }),
      ),
    );
  } finally {
    file.close();
  }
}

export const image = command({
  name: "image",
  summary: "Dump a filesystem's metadata to a file, or restore such a dump",
  description:
    "A dump has the trees and no file data, and is what a bug report needs. '-' stands for standard output or input. Name further members of an array with --image.",
  usage: ["[options] <device> <dump>", "-r [options] <dump> <target>", "-m [options] <dump> <target>..."],
  added: true,
  supports: ["image", "partition", "dry-run", "undo-file"],
  operands: { source: path, targets: oneOrMore(path, "target") },
  options: {
    restores: flag("r", "restore a dump"),
    level: option("c", integer(0, 9), "compress the dump at this level"),
    threads: option("t", integer(1, MAX_THREADS), "compress or decompress this many pieces at once"),
    atLogical: flag("o", "restore each block to its logical address, and leave the chunk tree alone"),
    sanitize: counted("s", "replace file names; twice, with names that have the same hash"),
    walk: flag("w", "find the blocks by walking every tree, where the extent tree is damaged"),
    several: flag("m", "restore to as many devices as the filesystem had"),
    withData: flag("d", "dump the file data too"),
  },
  run({ source, targets, restores, level, threads, atLogical, sanitize, walk, several, withData }, context) {
    const restoring = restores || several;
    refuse({
      "-c, -d, -s and -w are for making a dump, not for restoring one":
        restoring && (level || withData || sanitize || walk),
      "--image, --partition and --offset are for making a dump":
        restoring && (context.images.length > 0 || (context.partition ?? context.offset) !== undefined),
      "-o and --undo-file are for restoring a dump, with -r": !restoring && (atLogical || context.undoFile),
      "-d cannot be combined with -w or -s": withData && (walk || sanitize),
      "-o restores to one device, and cannot be combined with -m": atLogical && several,
      "-m needs at least two targets": several && targets.length < 2,
      "only -m takes more than one target": !several && targets.length > 1,
    });
    const width = threads ?? Math.min(availableParallelism(), MAX_THREADS);
    if (restoring) return restore(context, source, targets, width, atLogical);
    const names = sanitize === 0 ? undefined : sanitize === 1 ? "garbage" : "same-hash";
    return dump(context, [source], targets[0], { level, threads: width, sanitize: names, walk, withData });
  },
});
