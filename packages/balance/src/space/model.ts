// A filesystem's free space in memory, on which a plan is tried before anything moves.
import {
  alignDown,
  alignUp,
  type Chunk,
  type ChunkRequest,
  planChunk,
  RangeSet,
  RESERVED_DEVICE_BYTES,
  STRIPE_LENGTH,
  SUPERBLOCK_OFFSETS,
  superblockRanges,
} from "@btrfs-toolbox/core";
import { type Extent, endOf, extentsIn, type Layout } from "./layout.ts";

/** How much of a device may be used, by devid. One that is not listed may be used whole. */
export type Limits = ReadonlyMap<bigint, number>;

export function isWithin(chunk: Chunk, limits: Limits): boolean {
  return chunk.stripes.every(({ devid, offset }) => offset + chunk.stripeSize <= (limits.get(devid) ?? Infinity));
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

  get free(): RangeSet {
    if (this.known) return this.known;
    this.known = new RangeSet([[this.chunk.start, endOf(this.chunk)]]);
    for (const extent of this.extents) this.known.remove(extent.start, endOf(extent));
    for (const [start, end] of superblockRanges(this.chunk)) this.known.remove(start, end);
    return this.known;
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
    for (const { chunk, used } of layout.groups) this.add(new Group(chunk, used, () => extentsIn(layout, chunk)));
  }

  isWritable({ chunk }: Group): boolean {
    return chunk.stripes.every(({ devid }) => this.unallocated.has(devid));
  }

  /** How long a group could be without reaching the next. */
  roomAt(start: number): number {
    for (const other of this.groups.keys()) if (other > start) return other - start;
    return Infinity;
  }

  /** Chooses stripes without taking them. They hold no superblock, so any extent may lie anywhere in them. */
  propose(request: Omit<ChunkRequest, "sectorSize" | "start"> & { start?: number }, limits: Limits): Chunk | undefined {
    const devices = this.layout.devices.flatMap(({ devid, uuid, size }) => {
      const free = new RangeSet(this.unallocated.get(devid));
      free.remove(alignDown(limits.get(devid) ?? size, STRIPE_LENGTH), Infinity);
      for (const offset of SUPERBLOCK_OFFSETS) free.remove(offset, offset + STRIPE_LENGTH);
      return free.count > 0 ? [{ devid, uuid, free }] : [];
    });
    return planChunk(devices, { start: this.nextStart, sectorSize: this.layout.sectorSize, ...request });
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
