// A filesystem's free space in memory, on which a plan is tried before anything moves.
import {
  alignDown,
  alignUp,
  type Chunk,
  type ChunkRequest,
  type DeviceSpace,
  planChunk,
  type Range,
  RangeSet,
  RESERVED_DEVICE_BYTES,
  rowLength,
  STRIPE_LENGTH,
  type Stripe,
  SUPERBLOCK_OFFSETS,
  superblockRanges,
} from "@btrfs-toolbox/core";
import { type Extent, endOf, type Layout } from "./layout.ts";

/** The bytes of a device that may be used, by devid. One that is not listed may be used whole. */
export type Limits = ReadonlyMap<bigint, Range>;

/** In stripes that hold no superblock, any extent may lie anywhere. */
export function withoutSuperblocks(ranges: Iterable<Range>): RangeSet {
  const free = new RangeSet(ranges);
  for (const offset of SUPERBLOCK_OFFSETS) free.remove(offset, offset + STRIPE_LENGTH);
  return free;
}

export function isWithin(chunk: Pick<Chunk, "stripes" | "stripeSize">, limits: Limits): boolean {
  return chunk.stripes.every(({ devid, offset }) => {
    const [start, end] = limits.get(devid) ?? [0, Infinity];
    return offset >= start && offset + chunk.stripeSize <= end;
  });
}

export class Group {
  /** What the plan has moved here so far. */
  readonly arrivals: Extent[] = [];
  private known: RangeSet | undefined;

  constructor(
    public chunk: Chunk,
    public used: number,
    private readonly stored: () => Iterable<Extent>,
  ) {}

  /** By ascending address. */
  get extents(): Extent[] {
    return [...this.stored(), ...this.arrivals].sort((a, b) => a.start - b.start);
  }

  /** The length that holds every extent where it is. */
  get neededLength(): number {
    const last = this.extents.at(-1);
    return last ? endOf(last) - this.chunk.start : 0;
  }

  /** With parity, a transaction takes only rows that hold nothing. */
  get free(): RangeSet {
    if (this.known) return this.known;
    const { chunk } = this;
    const unit = chunk.profile.parity > 0 ? rowLength(chunk) : 1;
    this.known = new RangeSet([[chunk.start, endOf(chunk)]]);
    for (const { start, length } of this.extents) {
      const offset = start - chunk.start;
      this.known.remove(chunk.start + alignDown(offset, unit), chunk.start + alignUp(offset + length, unit));
    }
    for (const [start, end] of superblockRanges(chunk)) this.known.remove(start, end);
    return this.known;
  }

  /** What it has received is committed. */
  settle(): void {
    if (this.chunk.profile.parity > 0) this.known = undefined;
  }

  receive(extent: Extent): void {
    this.free.remove(extent.start, endOf(extent));
    this.arrivals.push(extent);
    this.used += extent.length;
  }

  /** Undoes the latest `receive`. */
  giveBack(): void {
    const extent = this.arrivals.pop() as Extent;
    this.free.add(extent.start, endOf(extent));
    this.used -= extent.length;
  }

  reshape(chunk: Chunk): void {
    this.chunk = chunk;
    this.known = undefined;
  }
}

export class SpaceModel {
  /** By ascending address. */
  readonly groups = new Map<number, Group>();
  private readonly unallocated = new Map<bigint, RangeSet>();
  /** No address is used twice, so that a plan's steps name their groups for good. */
  private nextStart = 0;

  constructor(readonly layout: Layout) {
    for (const { devid, size, writable } of layout.devices) {
      if (writable) this.unallocated.set(devid, new RangeSet([[RESERVED_DEVICE_BYTES, size]]));
    }
    for (const { chunk, used } of layout.groups) this.add(new Group(chunk, used, () => layout.extentsOf(chunk)));
  }

  isWritable({ chunk }: Group): boolean {
    return chunk.stripes.every(({ devid }) => this.unallocated.has(devid));
  }

  /** How long a group could be without reaching the next. */
  roomAt(start: number): number {
    for (const other of this.groups.keys()) if (other > start) return other - start;
    return Infinity;
  }

  /** Chooses stripes without taking them. */
  propose(request: Omit<ChunkRequest, "sectorSize" | "start"> & { start?: number }, limits: Limits): Chunk | undefined {
    return planChunk(this.available(limits), { start: this.nextStart, sectorSize: this.layout.sectorSize, ...request });
  }

  /** The same chunk with only those stripes elsewhere that cannot stay. None if that is all of them. */
  proposeSeats(chunk: Chunk, limits: Limits): Chunk | undefined {
    const { stripes, stripeSize, profile } = chunk;
    const mayStay = (stripe: Stripe): boolean =>
      this.unallocated.has(stripe.devid) && isWithin({ stripes: [stripe], stripeSize }, limits);
    const taken = new Set(stripes.filter(mayStay).map(({ devid }) => devid));
    if (taken.size === 0) return undefined;
    const devices = this.available(limits).sort((a, b) => b.free.total - a.free.total);
    const seated = stripes.flatMap((stripe) => {
      if (mayStay(stripe)) return stripe;
      for (const { devid, uuid, free } of devices) {
        const hole = taken.has(devid) === (profile.name === "dup") && free.firstFit(stripeSize, STRIPE_LENGTH);
        if (!hole) continue;
        taken.add(devid);
        return { devid, offset: hole[0], devUuid: uuid };
      }
      return [];
    });
    return seated.length === stripes.length ? { ...chunk, stripes: seated } : undefined;
  }

  create(chunk: Chunk): Group {
    return this.add(new Group(chunk, 0, () => []));
  }

  reshape(group: Group, chunk: Chunk): void {
    this.release(group.chunk);
    group.reshape(chunk);
    this.add(group);
  }

  remove({ chunk }: Group): void {
    this.release(chunk);
    this.groups.delete(chunk.start);
  }

  private available(limits: Limits): DeviceSpace[] {
    return this.layout.devices.flatMap(({ devid, uuid, size }) => {
      const free = withoutSuperblocks(this.unallocated.get(devid) ?? []);
      const [start, end] = limits.get(devid) ?? [0, size];
      free.remove(0, start);
      free.remove(alignDown(Math.min(end, size), STRIPE_LENGTH), Infinity);
      return free.count > 0 ? [{ devid, uuid, free }] : [];
    });
  }

  private add(group: Group): Group {
    const { chunk } = group;
    for (const { devid, offset } of chunk.stripes)
      this.unallocated.get(devid)?.remove(offset, offset + chunk.stripeSize);
    this.groups.set(chunk.start, group);
    this.nextStart = Math.max(this.nextStart, alignUp(endOf(chunk), STRIPE_LENGTH));
    return group;
  }

  private release({ stripes, stripeSize }: Chunk): void {
    for (const { devid, offset } of stripes) {
      this.unallocated.get(devid)?.add(Math.max(offset, RESERVED_DEVICE_BYTES), offset + stripeSize);
    }
  }
}
