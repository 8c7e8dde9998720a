import { changeImage, clearSpaceCache, command, holdImage, spaceCacheVersion } from "@btrfs-toolbox/command";
import { fixDeviceSizes, removeInodeCaches } from "@btrfs-toolbox/core";
import { clearUuidTree } from "../uuid-tree.ts";
import { ON_DEVICES } from "./operands.ts";

/** These commands touch no file data, and none of the trees that a balance is in the middle of. */
const allow = ["metadata-dump", "balance"] as const;

export const fixDeviceSize = command({
  ...ON_DEVICES,
  name: "fix-device-size",
  summary: "Correct the recorded sizes of the devices, and their total",
  description: "For sizes that are not whole sectors, or that are past the end of a device which no chunk reaches.",
  async run({ devices }, context) {
    const fixes = await changeImage(context, { devices, allow: [...allow, "short-device"] }, fixDeviceSizes);
    for (const { devid, before, after } of fixes) {
      const what = devid === undefined ? "super total bytes" : `device size for devid ${devid}`;
      context.info(`Fixed ${what}, old size: ${before} new size: ${after}`);
    }
    context.info(
      fixes.length > 0
        ? "Fixed unaligned/mismatched total_bytes for super block and device items"
        : "No device size related problem found",
    );
  },
});

export const clearInodeCache = command({
  ...ON_DEVICES,
  name: "clear-ino-cache",
  summary: "Remove what the old inode_cache mount option left behind",
  async run({ devices }, context) {
    const subvolumes = await changeImage(context, { devices, allow: ["metadata-dump"] }, removeInodeCaches);
    for (const id of subvolumes) context.verbose(`Removed the inode cache of subvolume ${id}`);
    context.info("Successfully cleared ino cache");
  },
});

export const clearSpaceCacheCommand = command({
  ...ON_DEVICES,
  name: "clear-space-cache",
  summary: "Remove the free space cache (v1) or the free space tree (v2)",
  usage: ["[options] v1|v2 <device>..."],
  operands: { version: spaceCacheVersion, ...ON_DEVICES.operands },
  run: ({ version, devices }, context) =>
    holdImage(context, { devices }, (filesystem) => clearSpaceCache(context, filesystem, version)),
});

export const clearUuidTreeCommand = command({
  ...ON_DEVICES,
  name: "clear-uuid-tree",
  summary: "Remove the UUID tree, for the kernel to build it again",
  run: ({ devices }, context) => changeImage(context, { devices, allow }, clearUuidTree),
});
