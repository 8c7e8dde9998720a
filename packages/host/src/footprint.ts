// Two paths can lead to the same bytes: through links, partitions and loop devices, stacked to any depth.
// A footprint is the range that something covers at each level of its stack.
import { type BigIntStats, statSync } from "node:fs";
import {
  type BlockDevice,
  blockDeviceByName,
  blockDeviceByNumber,
  ifAccessible,
  loopBackingIdentity,
  type Path,
} from "@btrfs-toolbox/linux";

/** `rdev` is 0 for a regular file. */
export type Identity = Pick<BigIntStats, "dev" | "ino" | "rdev">;

interface Span {
  readonly object: string;
  readonly start: number;
  readonly end: number;
}

export type Footprint = readonly Span[];

/** Undefined unless `path` leads to a regular file or a block device. */
export function identify(path: Path): Identity | undefined {
  const stats = ifAccessible(() => statSync(path, { bigint: true }));
  return stats?.isFile() || stats?.isBlockDevice() ? stats : undefined;
}

const blockObject = (deviceNumber: bigint): string => `block ${deviceNumber}`;

export function footprintOf({ dev, ino, rdev }: Identity, start = 0, end = Infinity): Footprint {
  const device = rdev === 0n ? undefined : blockDeviceByNumber(rdev);
  if (device) return deviceFootprint(device, start, end);
  return [{ object: rdev === 0n ? `file ${dev} ${ino}` : blockObject(rdev), start, end }];
}

export function deviceFootprint(device: BlockDevice, start = 0, limit = Infinity): Footprint {
  const end = Math.min(limit, device.size);
  const own = { object: blockObject(device.deviceNumber), start, end };
  const { partitionOf, loop } = device;
  const disk = partitionOf && blockDeviceByName(partitionOf.disk);
  if (disk) return [own, ...deviceFootprint(disk, start + partitionOf.offset, end + partitionOf.offset)];
  const backing = loop && (loopBackingIdentity(device) ?? identify(loop.backingFile));
  return backing ? [own, ...footprintOf(backing, start + loop.offset, end + loop.offset)] : [own];
}

/** Also all of each component of a mapped or RAID device, since sysfs does not say which parts it uses. */
export function widestFootprint(device: BlockDevice): Footprint {
  const disk = (device.partitionOf && blockDeviceByName(device.partitionOf.disk)) ?? device;
  const components = disk.components.flatMap((name) => blockDeviceByName(name) ?? []);
  return [...deviceFootprint(device), ...components.flatMap(widestFootprint)];
}

export function overlap(left: Footprint, right: Footprint): boolean {
  return left.some((a) => right.some((b) => a.object === b.object && a.start < b.end && b.start < a.end));
}

/** Whether writing to one path could change what the other reads. */
export function sharesBytes(left: Path, right: Path): boolean {
  const [a, b] = [identify(left), identify(right)];
  return a !== undefined && b !== undefined && overlap(footprintOf(a), footprintOf(b));
}

/** Whether `device` is a level of the footprint's own stack. */
export function passesThrough(footprint: Footprint, device: BlockDevice): boolean {
  return footprint.some((span) => span.object === blockObject(device.deviceNumber));
}
