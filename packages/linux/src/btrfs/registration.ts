// The kernel's list of devices that hold btrfs, from which a mount takes the members that it was not given.
import { closeSync, openSync } from "node:fs";
import { attempt, Mode, showName } from "@btrfs-toolbox/core";
import { mknod } from "../inode.ts";
import { ior, iow } from "../ioctl.ts";
import { VolumeArguments } from "./arguments.ts";
import { type BtrfsIoctl, btrfsIoctl } from "./declare.ts";

const CONTROL_DEVICE = "/dev/btrfs-control";

const SCAN_DEV = btrfsIoctl("SCAN_DEV", iow, 4, VolumeArguments);
const FORGET_DEV = btrfsIoctl("FORGET_DEV", iow, 5, VolumeArguments);
const DEVICES_READY = btrfsIoctl("DEVICES_READY", ior, 39, VolumeArguments);

function control(request: BtrfsIoctl, name: Buffer, what: string): number {
  const hint = process.geteuid?.() === 0 ? "" : " (root is needed)";
  const fd = attempt(`cannot open ${CONTROL_DEVICE}${hint}`, () => openSync(CONTROL_DEVICE, "r+"));
  try {
    return request.call(fd, VolumeArguments.encode({ name }), what);
  } finally {
    closeSync(fd);
  }
}

/** For a system with no udev or devtmpfs to make it. */
export function createControlDevice(): void {
  mknod(CONTROL_DEVICE, Mode.CHRDEV | 0o600, { major: 10, minor: 234 });
}

export function registerDevice(path: Buffer): void {
  control(SCAN_DEV, path, `cannot scan ${showName(path)}`);
}

/** Without a path, every device that is not mounted. */
export function forgetDevice(path?: Buffer): void {
  control(FORGET_DEV, path ?? Buffer.alloc(0), `cannot forget ${path ? showName(path) : "the unused devices"}`);
}

/** Registers the device, and tells whether the kernel now knows every member of its filesystem. */
export function hasAllMembers(path: Buffer): boolean {
  return control(DEVICES_READY, path, `cannot tell whether ${showName(path)} is ready`) === 0;
}
