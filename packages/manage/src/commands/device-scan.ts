import { realpathSync } from "node:fs";
import { command, flag, path, usageError, zeroOrMore } from "@btrfs-toolbox/command";
import { attempt, showName } from "@btrfs-toolbox/core";
import { scanBlockDevices } from "@btrfs-toolbox/host";
import { blockDeviceByNumber, forgetDevice, hasAllMembers, registerDevice } from "@btrfs-toolbox/linux";
import { forEachOperand } from "../cli/reading.ts";
import { blockDeviceNumber } from "../filesystems.ts";

/** The kernel remembers the path, so it gets one that lasts: under /dev/mapper for a mapped device. */
function lastingPath(device: Buffer): Buffer {
  const real = attempt(`cannot access '${showName(device)}'`, () => realpathSync.native(device, "buffer"));
  const number = blockDeviceNumber(real);
  if (number === undefined) throw usageError(`not a block device: ${showName(device)}`);
  const usual = Buffer.from(blockDeviceByNumber(number)?.path ?? real);
  return blockDeviceNumber(usual) === number ? usual : real;
}

export const scan = command({
  name: "scan",
  summary: "Tell the kernel which devices hold btrfs, or make it forget them",
  description:
    "A filesystem on several devices mounts only once the kernel knows them all. " +
    "Without devices, every block device is looked at, or every unmounted one is forgotten.",
  supports: ["verbose", "quiet"],
  operands: { devices: zeroOrMore(path, "device") },
  options: {
    all: flag("d|all-devices", "look at every block device, as when none is given"),
    forget: flag("u|forget", "make the kernel forget the devices"),
  },
  async run({ devices, all, forget }, context) {
    if (all && (forget || devices.length > 0)) throw usageError("--all-devices takes neither devices nor --forget");
    if (forget && devices.length === 0) return forgetDevice();
    if (forget) return forEachOperand(context, devices, (device) => forgetDevice(lastingPath(device)));
    if (devices.length > 0) {
      return forEachOperand(context, devices, (device) => {
        const lasting = lastingPath(device);
        context.info(`Scanning for btrfs filesystems on '${showName(lasting)}'`);
        registerDevice(lasting);
      });
    }
    if (process.geteuid?.() !== 0) throw usageError("cannot scan the block devices (root is needed)");
    context.info("Scanning for Btrfs filesystems");
    return forEachOperand(context, await scanBlockDevices(), ({ path }) => {
      registerDevice(Buffer.from(path));
      context.verbose(`registered: ${showName(path)}`);
    });
  },
});

export const ready = command({
  name: "ready",
  summary: "Tell whether the kernel knows every device of a filesystem",
  description: "It prints nothing, and ends with 0 if so and with 1 if not.",
  operands: { device: path },
  run: ({ device }) => (hasAllMembers(lastingPath(device)) ? 0 : 1),
});
