import { existsSync, fstatSync } from "node:fs";
import type { FileDevice } from "@btrfs-toolbox/core";
import { type BlockDevice, blockDeviceByNumber, listBlockDevices } from "@btrfs-toolbox/linux";

/** What sysfs says about an open device. Undefined for an image file. */
export function describeBlockDevice(device: FileDevice): BlockDevice | undefined {
  return device.isBlockDevice ? blockDeviceByNumber(fstatSync(device.fd, { bigint: true }).rdev) : undefined;
}

/** Undefined where nothing says, as for an image file. */
export function isRotational(device: FileDevice): boolean | undefined {
  return describeBlockDevice(device)?.rotational;
}

/**
 * The paths of the block devices that may hold a filesystem. A part of a RAID or multipath device is left out:
 * it can show the same superblock as the whole, and is not the way to it.
 */
export function listCandidateDevices(): string[] {
  return listBlockDevices()
    .filter((device) => device.size > 0 && device.holders.length === 0 && existsSync(device.path))
    .map((device) => device.path);
}
