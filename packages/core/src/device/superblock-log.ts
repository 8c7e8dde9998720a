// Where a device keeps each copy of its superblock. On a zoned one a copy is a log over two zones, which are filled
// in turn; if the first of them is conventional, the copy simply lies at its start.
import { damaged } from "../errors.ts";
import { SUPERBLOCK_OFFSETS, SUPERBLOCK_SIZE, Superblock } from "../format/index.ts";
import { alignDown, GiB } from "../numbers.ts";
import { type Device, readBytes } from "./device.ts";
import { isSequential, resetZones, type Zone, type Zones } from "./zones.ts";

export const SUPERBLOCK_LOG_OFFSETS: readonly number[] = [0, 512 * GiB, 4096 * GiB];
export const SUPERBLOCK_LOG_ZONES = 2;

const isFull = ({ written = 0, capacity }: Zone): boolean => written + SUPERBLOCK_SIZE > capacity;
const lastEntry = ({ start, written = 0 }: Zone): number =>
  start + Math.max(0, alignDown(written, SUPERBLOCK_SIZE) - SUPERBLOCK_SIZE);

function homeOf({ zones, size }: Device, copy: number): number | undefined {
  const start = (zones ? SUPERBLOCK_LOG_OFFSETS : SUPERBLOCK_OFFSETS)[copy];
  const length = zones ? SUPERBLOCK_LOG_ZONES * zones.size : SUPERBLOCK_SIZE;
  return start !== undefined && start + length <= size ? start : undefined;
}

/** The zone of a log that has the newest entry, and the other. None if no order of writes leaves them so. */
function byAge(device: Device, home: number): [newer: Zone, older: Zone] | undefined {
  const zones = device.zones as Zones;
  const [first, second] = [zones.at(home), zones.at(home + zones.size)];
  if (!second.written) return [first, second];
  if (!isFull(second)) return isFull(first) ? [second, first] : undefined;
  if (!isFull(first)) return first.written ? [first, second] : [second, first];
  const generation = (zone: Zone): bigint =>
    Superblock.get.generation(readBytes(device, lastEntry(zone), SUPERBLOCK_SIZE));
  return generation(first) > generation(second) ? [first, second] : [second, first];
}

/** The copies that a device has, when this much of it belongs to the filesystem. */
export function superblockCopies(device: Device, totalBytes = device.size): number[] {
  const end = Math.min(totalBytes, device.size);
  return [...SUPERBLOCK_OFFSETS.keys()].filter((copy) => (homeOf(device, copy) ?? end) + SUPERBLOCK_SIZE < end);
}

/** Where copy 0, 1 or 2 is now; nowhere if the device is too small to have it. */
export function superblockPosition(device: Device, copy: number): number | undefined {
  const home = homeOf(device, copy);
  if (home === undefined || !isSequential(device, home)) return home;
  const [newer] = byAge(device, home) ?? [];
  if (!newer) throw damaged(`the zones of superblock ${copy} of ${device.name} are not a log`);
  return lastEntry(newer);
}

/** `copy` is one of `superblockCopies`. A zone of the log is reset only while the other has the newest entry. */
export function storeSuperblock(device: Device, copy: number, bytes: Buffer): void {
  const { zones } = device;
  const home = homeOf(device, copy) as number;
  if (!zones || !isSequential(device, home)) {
    device.write(bytes, home);
    return;
  }
  if (!byAge(device, home)) eraseSuperblock(device, copy);
  const [newer, older] = byAge(device, home) as [Zone, Zone];
  if (isFull(newer) && older.written) zones.reset(older.start);
  const { start, written = 0 } = isFull(newer) ? zones.at(older.start) : newer;
  device.write(bytes, start + written);
  const after = zones.at(start);
  if (isFull(after) && after.written !== after.capacity) zones.finish(start);
}

/** `copy` is one of `superblockCopies`. */
export function eraseSuperblock(device: Device, copy: number): void {
  const { zones } = device;
  const home = homeOf(device, copy) as number;
  if (zones && isSequential(device, home)) resetZones(device, home, home + SUPERBLOCK_LOG_ZONES * zones.size);
  else device.write(Buffer.alloc(SUPERBLOCK_SIZE), home);
}
