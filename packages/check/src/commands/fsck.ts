import { existsSync } from "node:fs";
import { command, flag, path, StatusError, zeroOrMore } from "@btrfs-toolbox/command";
import { showName } from "@btrfs-toolbox/core";

/** What fsck(8) takes for an operational error. */
const CANNOT_CHECK = 8;

/** fsck hands on what it does not know, and a refusal would stop the boot. */
const OTHER_LETTERS = [..."0123456789bcdefghijklmnoqrstuvwxzBCDEFGHIJKLMNOPQRSTUWXYZ"];

export const fsck = command({
  name: "fsck.btrfs",
  summary: "Do nothing, successfully, when fsck is run at boot",
  description: "btrfs needs no check after a crash. To check or repair a filesystem, use 'btrfs check'.",
  operands: { devices: zeroOrMore(path, "device") },
  options: {
    automatic: flag("a|A|p|y", "say nothing, as at boot"),
    others: flag(OTHER_LETTERS.join("|"), "accepted from fsck, and without effect").hidden(),
  },
  run({ devices, automatic }, context) {
    const device = devices.at(-1);
    if (device && !existsSync(device)) throw new StatusError(CANNOT_CHECK, `${showName(device)} does not exist`);
    if (!automatic) context.print("To check or repair a btrfs filesystem, use 'btrfs check'.");
  },
});
