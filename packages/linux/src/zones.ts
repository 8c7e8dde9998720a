// The zones of a block device. The kernel counts in sectors of 512 bytes.
import { constants } from "node:fs";
import { address, struct, u8, u32, type Zone } from "@btrfs-toolbox/core";
import { ioctl, iow, iowr } from "./ioctl.ts";
import { check, libc, type What } from "./native.ts";

const SECTOR = 512;
const ZoneReport = struct({ sector: address, count: u32, flags: u32 });
const ZoneRange = struct({ sector: address, sectors: address });
/** The start of `struct blk_zone`. Its write pointer means nothing in some conditions, and may then be all ones. */
const ZoneEntry = struct({
  start: address,
  length: address,
  pointer: address,
  type: u8,
  condition: u8,
  hints: u8,
  reset: u8,
  reserved: u32,
  capacity: address,
});
const ZONE_ENTRY_SIZE = 64;
const ZONES_PER_REPORT = 1024;
const REPORT_HAS_CAPACITY = 1;
const TYPE_CONVENTIONAL = 1;
const Condition = { READ_ONLY: 0xd, FULL: 0xe, OFFLINE: 0xf } as const;

const BLKREPORTZONE = iowr(0x12, 130, ZoneReport.size);
const BLKRESETZONE = iow(0x12, 131, ZoneRange.size);
const BLKFINISHZONE = iow(0x12, 136, ZoneRange.size);
const F_GETFL = 3;
const F_SETFL = 4;

const fcntl = libc("int fcntl(int fd, int command, long argument)");

function decodeZone(entry: Buffer, hasCapacity: boolean): Zone {
  const { get } = ZoneEntry;
  const start = get.start(entry) * SECTOR;
  const condition = get.condition(entry);
  if (condition === Condition.READ_ONLY || condition === Condition.OFFLINE) return { start, capacity: 0, written: 0 };
  const capacity = (hasCapacity ? get.capacity(entry) : get.length(entry)) * SECTOR;
  if (get.type(entry) === TYPE_CONVENTIONAL) return { start, capacity };
  return { start, capacity, written: condition === Condition.FULL ? capacity : get.pointer(entry) * SECTOR - start };
}

/** Some of the zones from byte `start` on. */
export function reportZones(fd: number, start: number, what: What): Zone[] {
  const report = Buffer.alloc(ZoneReport.size + ZONES_PER_REPORT * ZONE_ENTRY_SIZE);
  ZoneReport.write(report, 0, { sector: start / SECTOR, count: ZONES_PER_REPORT });
  ioctl(fd, BLKREPORTZONE, report, what);
  const { count, flags } = ZoneReport.read(report);
  return Array.from({ length: count }, (_, index) =>
    decodeZone(report.subarray(ZoneReport.size + index * ZONE_ENTRY_SIZE), (flags & REPORT_HAS_CAPACITY) !== 0),
  );
}

export function manageZone(fd: number, action: "reset" | "finish", start: number, length: number, what: What): void {
  const range = ZoneRange.encode({ sector: start / SECTOR, sectors: length / SECTOR });
  ioctl(fd, action === "reset" ? BLKRESETZONE : BLKFINISHZONE, range, what);
}

/** From now on, memory, positions and lengths must be aligned to the device's blocks. */
export function bypassPageCache(fd: number, what: What): void {
  check(fcntl()(fd, F_SETFL, check(fcntl()(fd, F_GETFL, 0), what) | constants.O_DIRECT), what);
}
