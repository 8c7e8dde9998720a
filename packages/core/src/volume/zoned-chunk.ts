// In a zoned filesystem each stripe of a chunk is one zone. A device without zones is taken to have conventional ones.
import {
  type Device,
  isSequential,
  padZone,
  resetZones,
  SUPERBLOCK_LOG_OFFSETS,
  SUPERBLOCK_LOG_ZONES,
  type Zone,
} from "../device/index.ts";
import { BtrfsError } from "../errors.ts";
import { BlockGroupFlag, hasFlag, type Profile, STRIPE_LENGTH, SUPERBLOCK_OFFSETS } from "../format/index.ts";
import { alignDown, alignUp, GiB, isPowerOfTwo, MiB } from "../numbers.ts";
import { RangeSet } from "../range-set.ts";
import { formatSize } from "../size.ts";
import { type Chunk, rowLength } from "./chunk.ts";
import { type ChunkRequest, type DeviceSpace, planChunk } from "./chunk-plan.ts";

type Devices = ReadonlyMap<bigint, Device>;

export const EMULATED_ZONE_SIZE = 256 * MiB;
const MIN_ZONE_SIZE = 4 * MiB;
const MAX_ZONE_SIZE = 8 * GiB;

const unsupported = (message: string): BtrfsError => new BtrfsError("unsupported", message);

export const noCowOnZones = (): BtrfsError =>
  unsupported("a zoned filesystem cannot have no-COW files: they are overwritten in place");

/** Only the stripes record it, as each is one zone. A kernel built without zones makes chunks of any size. */
export function zoneSizeOf(chunks: readonly Chunk[]): number {
  const size = chunks[0]?.stripeSize ?? EMULATED_ZONE_SIZE;
  return isPowerOfTwo(size) && chunks.every(({ stripeSize }) => stripeSize === size) ? size : EMULATED_ZONE_SIZE;
}

/** Throws unless the device can be part of a filesystem with zones of this size, or with none. */
export function requireZoneSize({ name, zones }: Device, zoneSize: number | undefined): void {
  if (!zones) return;
  if (zoneSize === undefined) throw unsupported(`${name} is zoned, and the filesystem is not`);
  const has = `${name} has zones of ${formatSize(zones.size)}`;
  if (zones.size !== zoneSize) throw unsupported(`${has}, but those of the filesystem have ${formatSize(zoneSize)}`);
  if (!isPowerOfTwo(zoneSize) || zoneSize < MIN_ZONE_SIZE || zoneSize > MAX_ZONE_SIZE) {
    throw unsupported(`${has}, and btrfs needs a power of two from 4MiB to 8GiB`);
  }
}

export function requireZonedProfile(kind: bigint, { name, parity }: Profile): void {
  if (parity > 0) throw unsupported(`a zoned filesystem cannot have ${name}: parity is overwritten in place`);
  if (hasFlag(kind, BlockGroupFlag.DATA) && name !== "single") {
    throw unsupported(`${name} data on a zoned filesystem needs the RAID stripe tree, which is not supported`);
  }
}

/** The whole zones below `end` that chunks may take: the kernel keeps clear of both kinds of superblock on any device. */
export function allocatableZones(end: number, zoneSize: number): RangeSet {
  const free = new RangeSet([[0, alignDown(end, zoneSize)]]);
  for (const offset of SUPERBLOCK_LOG_OFFSETS) free.remove(offset, offset + SUPERBLOCK_LOG_ZONES * zoneSize);
  for (const offset of SUPERBLOCK_OFFSETS)
    free.remove(alignDown(offset, zoneSize), alignDown(offset, zoneSize) + zoneSize);
  return free;
}

/** The first `count` free zones that are of one kind, or of any. */
function firstZones(device: Device, free: RangeSet, zoneSize: number, count: number, sequential?: boolean): RangeSet {
  const found = new RangeSet();
  for (const [start, end] of sequential && !device.zones ? [] : free) {
    for (let at = alignUp(start, zoneSize); at + zoneSize <= end; at += zoneSize) {
      const kind = isSequential(device, at);
      // Drives have their conventional zones first.
      if (found.total === count * zoneSize || (kind && sequential === false)) return found;
      if (kind === (sequential ?? kind) && device.zones?.at(at).capacity !== 0) found.add(at, at + zoneSize);
    }
  }
  return found;
}

/**
 * `planChunk` for spaces that are whole zones. Stripes are of one kind of zone where that is possible: the kernel
 * finds the end of a conventional one from its extents, and refuses a mirror whose write pointer says otherwise.
 */
export function planZonedChunk(
  devices: Devices,
  spaces: readonly DeviceSpace[],
  zoneSize: number,
  request: Omit<ChunkRequest, "length">,
): Chunk | undefined {
  const roomiestFirst = spaces.toSorted((a, b) => b.free.total - a.free.total);
  const perDevice = request.profile.name === "dup" ? 2 : 1;
  for (const sequential of [false, true, undefined]) {
    const offered = roomiestFirst.flatMap((space) => {
      const free = firstZones(devices.get(space.devid) as Device, space.free, zoneSize, perDevice, sequential);
      return free.total === perDevice * zoneSize ? [{ ...space, free }] : [];
    });
    const chunk = planChunk(offered, { ...request, length: zoneSize * spaces.length, maxStripeSize: zoneSize });
    if (!chunk) continue;
    for (const { devid, offset } of chunk.stripes) {
      spaces.find((space) => space.devid === devid)?.free.remove(offset, offset + zoneSize);
    }
    return chunk;
  }
  return undefined;
}

interface ZonedStripe extends Required<Zone> {
  readonly device: Device;
  readonly column: number;
}

/** The zones of one chunk that have a write pointer. Lengths count from the chunk's start. */
export class ChunkZones {
  constructor(
    private readonly devices: Devices,
    private readonly chunk: Chunk,
  ) {}

  /** How much of the chunk can be written. */
  get capacity(): number {
    const { stripeSize, dataStripes } = this.chunk;
    const least = Math.min(stripeSize, ...this.stripes().map(({ capacity }) => capacity));
    return dataStripes > 1 ? alignDown(least, STRIPE_LENGTH) * dataStripes : least;
  }

  /** How far it is written on the stripe that got furthest. Without a sequential zone, only its extents tell. */
  get written(): number {
    const ends = this.stripes().map(({ written, column }) => {
      if (written === 0) return 0;
      const row = Math.floor((written - 1) / STRIPE_LENGTH);
      return row * rowLength(this.chunk) + (column - row) * STRIPE_LENGTH + written;
    });
    return Math.min(this.capacity, Math.max(0, ...ends));
  }

  /** Brings every stripe up to `length`, or to the furthest of them. Linux 6.1 mounts no mirrors that differ. */
  level(length = 0): void {
    const end = Math.max(length, this.written);
    const isFull = end >= this.capacity;
    const row = rowLength(this.chunk);
    for (const { device, start, written, capacity, column } of this.stripes()) {
      const inLastRow = Math.min(STRIPE_LENGTH, Math.max(0, (end % row) - column * STRIPE_LENGTH));
      const share = Math.floor(end / row) * STRIPE_LENGTH + inLastRow;
      if (written < capacity && (isFull || share >= capacity)) device.zones?.finish(start);
      else if (written < share) padZone(device, start + share);
    }
  }

  finish(): void {
    this.level(this.chunk.length);
  }

  reset(): void {
    for (const { device, start } of this.stripes()) resetZones(device, start, start + 1);
  }

  private stripes(): ZonedStripe[] {
    const { stripes, profile } = this.chunk;
    return stripes.flatMap(({ devid, offset }, index) => {
      const device = this.devices.get(devid);
      const zone = device?.zones?.at(offset);
      if (!device || zone?.written === undefined) return [];
      return [{ ...zone, written: zone.written, device, column: Math.floor(index / profile.copies) }];
    });
  }
}
