import { statSync } from "node:fs";
import {
  attachedOption,
  bigSize,
  changeImage,
  choice,
  command,
  flag,
  integer,
  oneOrMore,
  option,
  path,
  refuseImageOptions,
  shownAs,
  size,
  usageError,
} from "@btrfs-toolbox/command";
import {
  Compression,
  type CompressionSetting,
  KiB,
  MiB,
  minBigint,
  parseCompression,
  showName,
  U64_MAX,
} from "@btrfs-toolbox/core";
import { ifAccessible } from "@btrfs-toolbox/linux";
import { U32_MAX } from "../balance/filter.ts";
import { defragmentMounted } from "../defragment/mounted.ts";
import type { DefragmentEvents } from "../defragment/settings.ts";
import { isOnImage } from "./shared.ts";

const SMALLEST_STEP = 256 * KiB;

function compressionOf(
  method: string | true | undefined,
  level: number | undefined,
  none: boolean,
): CompressionSetting | undefined {
  if (none && method) throw usageError("-c and --nocomp cannot be used at the same time");
  if (level !== undefined && !method) throw usageError("-L needs -c");
  if (!method) return none ? { type: Compression.NONE, level: 0 } : undefined;
  const name = method === true ? "zlib" : method;
  return level ? parseCompression(`${name}:${level}`) : { ...parseCompression(name), level: 0 };
}

export const defragment = command({
  name: "defragment",
  summary: "Rewrite files in fewer, larger extents",
  description:
    "What is rewritten is no longer shared with snapshots and reflinks, so more space may be in use afterwards.",
  usage: ["[options] <file>|<dir>..."],
  supports: ["verbose", "image", "dry-run", "undo-file"],
  operands: { paths: oneOrMore(path, "path") },
  options: {
    recursive: flag("r", "go into directories, but not into other subvolumes"),
    method: attachedOption("c", choice(["zlib", "lzo", "zstd"]), "compress as well; by default with zlib"),
    level: option(
      "L|level",
      shownAs("LEVEL", integer(-15, 15)),
      "the level for -c: 1 to 9 for zlib, -15 to 15 for zstd",
    ),
    none: flag("nocomp", "take compression away"),
    flush: flag("f", "write each file out before the next"),
    start: option("s", bigSize, "start at this byte of each file").default(0n),
    length: option("l", bigSize, "look at this many bytes of each file").default(U64_MAX),
    targetSize: option("t", size, "leave alone extents of this size or more (32M)").default(32 * MiB),
    step: option("step", size, "work on this many bytes at a time, and write them out before the next"),
  },
  async run({ paths, method, level, none, length, ...rest }, context) {
    refuseImageOptions(context);
    const settings = {
      ...rest,
      end: minBigint(rest.start + length, U64_MAX),
      targetSize: Math.min(rest.targetSize, U32_MAX),
      step: rest.step === undefined ? undefined : Math.max(rest.step, SMALLEST_STEP),
      compression: compressionOf(method, level, none),
    };
    let failures = 0;
    const events: DefragmentEvents = {
      onFile: (file) => context.verbose(showName(file)),
      onFailure(error) {
        context.error(error);
        failures++;
      },
    };
    if (isOnImage(context)) {
      const { ImageDefragmenter } = await import("../defragment/image.ts");
      await changeImage(context, { sparesSeeds: true }, (transaction) => {
        const defragmenter = new ImageDefragmenter(transaction, settings, events, context.job);
        for (const top of paths) defragmenter.run(top);
      });
    }
    for (const top of isOnImage(context) ? [] : paths) {
      if (!settings.recursive && ifAccessible(() => statSync(top))?.isDirectory()) {
        context.warn(`${showName(top)} is a directory: without -r its subvolume's tree is defragmented, and no file`);
      }
      defragmentMounted(top, settings, events, context.job);
    }
    if (failures > 1) context.note(`total ${failures} failures`);
    return failures > 0 ? 1 : 0;
  },
});
