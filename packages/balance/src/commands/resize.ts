import { command, custom, flag, optional, path, refuseImageOptions, usageError } from "@btrfs-toolbox/command";
import { formatSize, MiB } from "@btrfs-toolbox/core";
import { MountedVolumes } from "../mounted-volumes.ts";
import { absoluteSize, parseAmount, resizedMember } from "../resize/amount.ts";
import { enqueue, withVolumes } from "./shared.ts";

/** The kernel resizes to no less, though it mounts less. */
const KERNEL_MINIMUM = 256 * MiB;

const amount = custom("SIZE", "[devid:][+|-]size, [devid:]max, [devid:]min or cancel", (text) =>
  text === "cancel" ? text : parseAmount(text),
);

export const resize = command({
  name: "resize",
  summary: "Change how much of a device the filesystem takes",
  description: `What lies past a new, smaller size is moved first. "max" takes the whole device, and "cancel" stops a
resize that is running. Without an id it is the first device that changes.

On an image, "min" packs the filesystem into the least room that works. An image file that holds nothing but the
filesystem grows and shrinks with it. A partition or a block device keeps its size.`,
  usage: ["[options] [<devid>:][+|-]<size>|max|min <path>", "cancel <path>"],
  supports: ["image", "dry-run", "undo-file"],
  negativeOperands: true,
  operands: { size: amount, path: optional(path) },
  options: { enqueue, offline: flag("offline", "the path is an unmounted image or device, as with --image") },
  run({ size: amount, path, enqueue, offline }, given) {
    const context = offline && path ? { ...given, images: [path, ...given.images] } : given;
    refuseImageOptions(context);
    return withVolumes(context, { path: offline ? undefined : path, enqueue }, async (volumes) => {
      if (amount === "cancel") {
        if (!(volumes instanceof MountedVolumes)) throw usageError("only a mounted filesystem has a resize to cancel");
        context.info("Request to cancel resize");
        volumes.cancel("resize");
        return;
      }
      // A size that is relative counts from what the operation before this one leaves.
      if (volumes instanceof MountedVolumes) await volumes.turn("resize", context.job).wait();
      const { devid, name, size: present } = resizedMember(volumes, amount);
      const size =
        typeof amount.size === "number"
          ? absoluteSize(amount.size, amount.isRelative === true, present, volumes.sizeUnit)
          : amount.size === "min"
            ? volumes.smallestSize(devid)
            : amount.size;
      const change = `from ${formatSize(present)} to ${size === "max" ? size : formatSize(size)}`;
      context.info(offline ? `Resize ${change}` : `Resize device id ${devid} (${name}) ${change}`);
      if (size !== "max" && size < KERNEL_MINIMUM && amount.size !== "min") {
        context.warn(`the new size ${size} (${formatSize(size)}) is < 256MiB, this may be rejected by kernel`);
      }
      await volumes.resize(devid, size, context.job);
    });
  },
});
