import {
  type Context,
  checksumValue,
  command,
  flag,
  lastOf,
  name,
  option,
  optional,
  path,
  progressLines,
  shownAs,
  size,
  text,
  usageError,
  versionLine,
} from "@btrfs-toolbox/command";
import { BtrfsError, type Device, describeFeatures, formatSize, type JobOptions, showName } from "@btrfs-toolbox/core";
import { describeUse, findMount, openDevice, selectPartition } from "@btrfs-toolbox/host";
import { type ConvertOptions, type ConvertPlan, convert } from "../convert.ts";
import { rollBack } from "../rollback.ts";
import { CONVERTIBLE_FEATURES } from "../target.ts";

const field = (title: string, value: string | number): string => `${`  ${title}:`.padEnd(17)} ${value}`;
const figure = (title: string, value: number): string => field(title, String(value).padStart(12));
const yesOrNo = (value: boolean | undefined): string => (value ? "yes" : "no");

function describePlan({ source, freeBytes, target }: ConvertPlan): string[] {
  const total = source.blockCount * source.blockSize;
  return [
    "Source filesystem:",
    field("Type", source.type),
    field("Label", showName(source.label)),
    field("Blocksize", source.blockSize),
    field("UUID", source.uuid),
    "Target filesystem:",
    field("Label", showName(target.label ?? "")),
    field("Blocksize", target.sectorSize),
    field("Nodesize", target.nodeSize),
    field("UUID", target.fsid),
    field("Checksum", target.checksum.kind.name),
    field("Features", `${target.features.join(", ")}${target.hasDefaultFeatures ? " (default)" : ""}`),
    field("  Data csum", yesOrNo(target.keepsChecksums)),
    field("  Inline data", yesOrNo(target.inline)),
    field("  Copy xattr", yesOrNo(target.keepsXattrs)),
    "Reported stats:",
    figure("Total space", total),
    `${figure("Free space", freeBytes)} (${((100 * freeBytes) / total).toFixed(2)}%)`,
    figure("Inode count", source.inodeCount),
    figure("Free inodes", source.freeInodes),
    figure("Block count", source.blockCount),
  ];
}

async function runConversion(device: Device, options: ConvertOptions, { info, dryRun }: Context): Promise<void> {
  let label: Buffer | undefined;
  const onStart = (plan: ConvertPlan): void => {
    label = plan.target.label;
    info(describePlan(plan).join("\n"));
    if (!dryRun) info(`Create initial btrfs filesystem\nCreate ${plan.source.type} image file\nCreate btrfs metadata`);
  };
  const { metadataBytes } = await convert(device, { ...options, dryRun, onStart });
  if (metadataBytes === undefined) info("An interrupted conversion had only its last step left");
  if (dryRun) {
    info(`Metadata needed:  ${String(metadataBytes ?? 0).padStart(12)} (${formatSize(metadataBytes ?? 0)})`);
    info("Conversion is possible; nothing was written");
    return;
  }
  if (label) info(options.copyLabel ? `Copy label '${showName(label)}'` : `Set label to '${showName(label)}'`);
  if (metadataBytes !== undefined) info("Free space cache cleared");
  info("Conversion complete");
}

async function runRollback(device: Device, { info, dryRun }: Context): Promise<void> {
  await rollBack(device, {
    dryRun,
    onStart({ label, uuid, image }) {
      info("Open filesystem for rollback:");
      info(`  Label:           ${showName(label)}\n  UUID:            ${uuid}\n  Restoring from:  ${showName(image)}`);
    },
  });
  info(dryRun ? "Rollback is possible; nothing was written" : "Rollback succeeded");
}

function jobFor(progress: "on" | "off" | undefined, { job, note }: Context): JobOptions {
  if (progress === undefined) return job;
  return { ...job, onProgress: progress === "on" ? (job.onProgress ?? progressLines(note)) : undefined };
}

export const convertCommand = command({
  name: "convert",
  summary: "Turn an ext2, ext3, ext4 or reiserfs filesystem into btrfs in place, or back",
  description: `The filesystem must be unmounted and clean. File data stays where it is, and the original is kept as
ext2_saved/image or reiserfs_saved/image. --rollback works until that subvolume is deleted or the data is balanced.

After an interruption, run the same command again.`,
  usage: ["[options] <device>"],
  added: true,
  supports: ["dry-run", "partition"],
  operands: { device: optional(path) },
  options: {
    noDatasum: flag("d|no-datasum", "keep no checksums of the data, which then is not read"),
    noXattr: flag("i|no-xattr", "leave out extended attributes and ACLs"),
    noInline: flag("n|no-inline", "do not copy small files into the metadata"),
    checksum: option("csum|checksum", checksumValue, "crc32c (the default), xxhash, sha256 or blake2"),
    nodeSize: option("N|nodesize", size, "the size of a tree block, 4K to 64K; by default 16K"),
    rollback: flag("r|rollback", "go back to the original filesystem, and lose all changes made since"),
    label: option("l|label", shownAs("LABEL", name), "a name for the filesystem, of up to 255 bytes"),
    copyLabel: flag("L|copy-label", "take the label of the original"),
    uuid: option("uuid", shownAs("SPEC", text), "new (the default), copy for that of the original, or a UUID"),
    features: option(
      "O|features",
      shownAs("LIST", text),
      "turn features on, or off with ^; list-all shows them",
    ).repeated(),
    progress: lastOf({
      on: flag("p|progress", "show progress, even where standard error is no terminal"),
      off: flag("no-progress", "show no progress"),
    }),
  },
  async run(given, context) {
    const features = given.features.flatMap((listed) => listed.split(",")).filter(Boolean);
    if (features.includes("list-all")) {
      for (const line of ["Filesystem features available:", ...describeFeatures(CONVERTIBLE_FEATURES)])
        context.note(line);
      return;
    }
    if (!given.device) throw usageError("missing <device>; usage: btrfs-convert [options] <device>");
    const options: ConvertOptions = {
      ...jobFor(given.progress, context),
      dataChecksums: !given.noDatasum,
      xattrs: !given.noXattr,
      inlineData: !given.noInline,
      checksum: given.checksum?.name,
      nodeSize: given.nodeSize,
      label: given.label,
      copyLabel: given.copyLabel,
      uuid: given.uuid,
      features,
    };
    context.info(`${versionLine("btrfs-convert")}\n`);
    if (given.rollback && (given.noDatasum || given.noXattr || given.noInline))
      context.warn("a rollback ignores -d, -i and -n");
    // A dry run opens for reading, which nothing refuses, and would find a mounted source unclean.
    const use = context.dryRun ? findMount(given.device) : undefined;
    if (use) throw new BtrfsError("busy", `${describeUse(showName(given.device), use)}; unmount it first`);
    const disk = openDevice(given.device, { writable: !context.dryRun, onWarning: context.warn });
    try {
      const device = selectPartition(disk, context);
      await (given.rollback ? runRollback(device, context) : runConversion(device, options, context));
    } finally {
      disk.close();
    }
  },
});
