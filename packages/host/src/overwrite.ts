// Taking a device for a filesystem: refusing one that holds something, and wiping it.
import {
  BtrfsError,
  type Device,
  findSignatures,
  formatSize,
  isSequential,
  MiB,
  readBytes,
  resetZones,
  SUPERBLOCK_LOG_OFFSETS,
  SUPERBLOCK_OFFSETS,
  SUPERBLOCK_SIZE,
} from "@btrfs-toolbox/core";

/** Most formats keep what identifies them this close to one end or the other. */
const END_BYTES = 2 * MiB;

export function refuseOverwriting(device: Device): void {
  const [found] = findSignatures(device);
  if (!found) return;
  const message = `${device.name} appears to contain ${found.description} (type=${found.type}); -f overwrites it`;
  throw new BtrfsError("exists", message);
}

/** What is zero already is not written, which keeps an image file sparse. Nor is a zone that has been reset. */
function zero(device: Device, start: number, end: number): void {
  const zeros = Buffer.alloc(SUPERBLOCK_SIZE);
  const from = Math.max(0, start);
  const old = end > from && from < device.size ? readBytes(device, from, Math.min(end, device.size) - from) : zeros;
  for (let at = 0; at < old.length; at += zeros.length) {
    const blank = zeros.subarray(0, old.length - at);
    if (!old.subarray(at, at + zeros.length).equals(blank) && !isSequential(device, from + at))
      device.write(blank, from + at);
  }
}

/** Leaves nothing by which an earlier format could be recognised, a spare btrfs superblock included. It flushes. */
export function wipeSignatures(device: Device): void {
  resetZones(device, 0, device.size);
  for (const { position, length } of findSignatures(device)) zero(device, position, position + length);
  zero(device, 0, END_BYTES);
  zero(device, device.size - END_BYTES, device.size);
  for (const offset of device.zones ? SUPERBLOCK_LOG_OFFSETS : SUPERBLOCK_OFFSETS)
    zero(device, offset, offset + SUPERBLOCK_SIZE);
  device.flush();
}

/** The line that announces it. */
export function describeDiscard(name: string, size: number, zoneSize?: number): string {
  return zoneSize
    ? `Resetting device zones ${name} (${Math.floor(size / zoneSize)} zones) ...`
    : `Performing full device TRIM ${name} (${formatSize(size)}) ...`;
}
