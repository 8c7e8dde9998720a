import { type Context, command, flag, oneOrMore, path, refuseImageOptions, usageError } from "@btrfs-toolbox/command";
import { BtrfsError, showName } from "@btrfs-toolbox/core";
import { describeDiscard } from "@btrfs-toolbox/host";
import { findMember, isDevid } from "../device/rules.ts";
import { MountedVolumes } from "../mounted-volumes.ts";
import type { NewDevice, Volumes } from "../volumes.ts";
import { enqueue, isOnImage, warnOfMixedProfiles, withVolumes } from "./shared.ts";

export const overwrite = flag("f|force", "overwrite a filesystem or partition table on the new device");
export const noDiscard = flag("K|nodiscard", "do not trim the new device");

export function newDevice(context: Context, path: Buffer, force: boolean, noDiscard: boolean): NewDevice {
  const onDiscard = (size: number, zoneSize?: number): void =>
    context.info(describeDiscard(showName(path), size, zoneSize));
  // What is trimmed cannot be put back.
  return { path, force, discard: !noDiscard && !context.undoFile && !context.dryRun, onDiscard };
}

/** A failure with one device does not keep the next from being tried. */
function forEachDevice(
  context: Context,
  { words, enqueue }: { words: Buffer[]; enqueue: boolean },
  action: (volumes: Volumes, word: Buffer) => Promise<void>,
): Promise<number> {
  refuseImageOptions(context);
  const endsInPath = !isOnImage(context) || words.at(-1)?.toString() === "/";
  const devices = endsInPath ? words.slice(0, -1) : words;
  if (devices.length === 0) throw usageError(`'${context.words.join(" ")}' needs a device and a mount point`);
  return withVolumes(context, { path: endsInPath ? words.at(-1) : undefined, enqueue }, async (volumes) => {
    let status = 0;
    for (const word of devices) {
      try {
        await action(volumes, word);
      } catch (error) {
        if (!(error instanceof BtrfsError)) throw error;
        context.error(error);
        status = 1;
      }
    }
    warnOfMixedProfiles(context, volumes);
    return status;
  });
}

export const add = command({
  name: "add",
  summary: "Give a filesystem more devices",
  description: `Nothing moves onto a new device until there is a balance.
A seed that is given a device sprouts a new filesystem, and stays as it is.`,
  usage: ["[options] <device>... <path>"],
  supports: ["image", "dry-run", "undo-file"],
  operands: { words: oneOrMore(path, "device") },
  options: { noDiscard, overwrite, enqueue },
  run: (values, context) =>
    forEachDevice(context, values, (volumes, word) =>
      volumes.addDevice(newDevice(context, word, values.overwrite, values.noDiscard), context.job),
    ),
});

export const remove = command({
  name: "remove",
  summary: "Move everything off devices, and take them out of the filesystem",
  description: `A device is named by its path or its id. "missing" stands for the first that is missing, and
"cancel" stops a removal that is running.`,
  usage: ["[options] <device>|<devid>|missing... <path>", "cancel <path>"],
  supports: ["image", "dry-run", "undo-file"],
  operands: { words: oneOrMore(path, "device") },
  options: { enqueue, force: flag("force", "start on several devices without a pause, as is done anyway").hidden() },
  run: (values, context) =>
    forEachDevice(context, values, async (volumes, word) => {
      if (word.toString() === "cancel" && volumes instanceof MountedVolumes) {
        context.info("Request to cancel running device deletion");
        volumes.cancel("device remove");
        return;
      }
      const subject = isDevid(word) ? `error removing devid ${word}` : `error removing device '${showName(word)}'`;
      await volumes.removeDevice((await findMember(volumes, word, subject)).devid, subject, context.job);
    }),
});
