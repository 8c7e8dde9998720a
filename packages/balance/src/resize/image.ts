import {
  alignDown,
  BtrfsError,
  bisect,
  type DevItem,
  type Device,
  type Filesystem,
  findSignatures,
  formatSize,
  MiB,
  requireWritable,
  SUPERBLOCK_LOG_ZONES,
  transact,
} from "@btrfs-toolbox/core";
import { type RelocateOptions, relocate } from "../relocate/relocate.ts";
import type { Goal } from "../space/goal.ts";
import { imageLayout } from "../space/layout.ts";
import { makePlan } from "../space/plan.ts";

/** Even an empty device holds a superblock, and what is kept free before it. */
const smallestDevice = ({ zoneSize }: Filesystem): number => (zoneSize ? SUPERBLOCK_LOG_ZONES * zoneSize : 2 * MiB);

const shrinking = (devid: bigint, size: number): Goal => ({
  moving: new Set(),
  sizes: new Map([[devid, size]]),
});

/** In whole MiB, unless it is the present size. */
export function smallestImageSize(filesystem: Filesystem, devid: bigint): number {
  const layout = imageLayout(filesystem);
  const present = (filesystem.devItems.get(devid) as DevItem).totalBytes;
  const fits = (count: number): boolean =>
    count * MiB >= smallestDevice(filesystem) &&
    makePlan(layout, shrinking(devid, count * MiB)).shortfalls.length === 0;
  return Math.min(present, bisect(Math.ceil(present / MiB), fits) * MiB);
}

function requireRoom(filesystem: Filesystem, devid: bigint, size: number, subject: string): void {
  if (
    size >= smallestDevice(filesystem) &&
    makePlan(imageLayout(filesystem), shrinking(devid, size)).shortfalls.length === 0
  )
    return;
  const least = smallestImageSize(filesystem, devid);
  const lack = least > size ? `${formatSize(least - size)} is missing` : "the extents do not pack into that size";
  throw new BtrfsError("no-space", `${subject}: not enough room; ${lack}, and 'min' gives ${formatSize(least)}`);
}

/** Something that has a signature past the filesystem, such as a RAID superblock, needs the file's end. */
function followsFilesystem(device: Device, size: number): boolean {
  return device.resize !== undefined && !findSignatures(device).some(({ position }) => position >= size);
}

export async function resizeImage(
  filesystem: Filesystem,
  devid: bigint,
  wanted: number | "max",
  options: RelocateOptions,
): Promise<void> {
  requireWritable(filesystem);
  const device = filesystem.volume.devices.get(devid) as Device;
  const item = (): DevItem => filesystem.devItems.get(devid) as DevItem;
  const present = item().totalBytes;
  const size = alignDown(wanted === "max" ? device.size : wanted, filesystem.zoneSize ?? filesystem.sectorSize);
  const follows = followsFilesystem(device, present);
  if (size > device.size) {
    if (!follows) {
      const lack = `${device.name} has ${formatSize(device.size)}, so ${formatSize(size - device.size)} is missing`;
      throw new BtrfsError("no-space", `${options.subject}: ${lack}; enlarge that first`);
    }
    device.resize?.(size);
  }
  if (size < present) {
    requireRoom(filesystem, devid, size, options.subject);
    await relocate(filesystem, shrinking(devid, size), options);
  }
  if (size !== present) {
    await transact(filesystem, ({ chunks }) => {
      filesystem.superblock.totalBytes += size - present;
      chunks.setDevItem({ ...item(), totalBytes: size });
    });
  }
  // Also at the present size, which finishes a run that was cut off just here.
  if (follows && wanted !== "max" && size <= present && size < device.size) {
    device.resize?.(size);
    device.flush();
  }
}
