// Where chunks go. Data comes first, in chunks that are added as it arrives. The last is cut back once all data is
// there, and the metadata chunks follow, so that each kind can be sized to its contents.
import { BtrfsError } from "../errors.ts";
import {
  BlockGroupFlag,
  hasFlag,
  Incompat,
  Profiles,
  RESERVED_DEVICE_BYTES,
  STRIPE_LENGTH,
  TreeId,
} from "../format/index.ts";
import { alignDown, alignUp, GiB, MiB, sum } from "../numbers.ts";
import { type Range, RangeSet } from "../range-set.ts";
import { formatSize } from "../size.ts";
import {
  allocatableZones,
  type Chunk,
  ChunkZones,
  type DeviceSpace,
  makeChunk,
  planChunk,
  planZonedChunk,
  rowLength,
  superblockRanges,
  Volume,
} from "../volume/index.ts";
import type { BuildSettings, NewMember } from "./settings.ts";

export type ChunkKind = "data" | "metadata" | "system";

/** Stands for the size of a device that grows. */
const UNBOUNDED = 2 ** 48;
/** The superblock can list 21 of one stripe, and the kernel must be able to add some. */
const MAX_SYSTEM_CHUNKS = 16;

/** The members are too small for what is being built. */
export class OutOfSpaceError extends BtrfsError {
  constructor(
    kind: ChunkKind,
    /** At least this many more bytes of the devices are needed. */
    readonly shortfall: number,
  ) {
    super("no-space", `no room for the ${kind} chunks: at least ${formatSize(shortfall)} more is needed`);
  }
}

/** The parts of a chunk that can hold something. */
function usableRanges(chunk: Chunk, volume: Volume): Range[] {
  const usable = new RangeSet([[chunk.start, chunk.start + new ChunkZones(volume.devices, chunk).capacity]]);
  for (const [start, end] of superblockRanges(chunk)) usable.remove(start, end);
  return [...usable];
}

/** Chunks by ascending address, and what they leave of the devices. */
export class ChunkLayout {
  constructor(
    private readonly settings: BuildSettings,
    private readonly volume: Volume,
    readonly devices: readonly DeviceSpace[],
    readonly chunks: Chunk[],
    private readonly firstAddress: number,
  ) {}

  copy(): ChunkLayout {
    const devices = this.devices.map((device) => ({ ...device, free: new RangeSet(device.free) }));
    return new ChunkLayout(this.settings, this.volume, devices, [...this.chunks], this.firstAddress);
  }

  /** It is shorter than `length` where the devices have no such room, and absent where they have none. Zones are whole. */
  add(kind: ChunkKind, length: number): Chunk | undefined {
    const { sectorSize, incompat, dataProfile, metadataProfile, zoneSize } = this.settings;
    const { DATA, METADATA, SYSTEM } = BlockGroupFlag;
    const mixed = hasFlag(incompat, Incompat.MIXED_GROUPS) ? DATA | METADATA : 0n;
    const last = this.chunks.at(-1);
    const request = {
      start: Math.max(this.firstAddress, last ? last.start + last.length : 0),
      kind: { data: DATA | mixed, metadata: METADATA | mixed, system: SYSTEM }[kind],
      profile: kind === "data" ? dataProfile : metadataProfile,
      sectorSize,
      length,
    };
    // The superblock has room for few system chunks, so one is made of scraps only among data in place.
    const chunk = zoneSize
      ? planZonedChunk(this.volume.devices, this.devices, zoneSize, request)
      : (planChunk(this.devices, { ...request, minLength: Math.min(length, MiB) }) ??
        (kind === "system" && !this.settings.inPlace ? undefined : planChunk(this.devices, request)));
    if (chunk) this.chunks.push(chunk);
    return chunk;
  }

  /** Adds chunks of `length` in all, of which `usable` can hold something, and gives those ranges. */
  provide(kind: ChunkKind, length: number, usable: number): Range[] {
    const ranges: Range[] = [];
    for (let [lacking, lackingUsable] = [length, usable]; lacking > 0 || lackingUsable > 0; ) {
      const chunk = this.add(kind, Math.max(lacking, lackingUsable, MiB));
      const { copies } = kind === "data" ? this.settings.dataProfile : this.settings.metadataProfile;
      const isTooMany = kind === "system" && ranges.length >= MAX_SYSTEM_CHUNKS;
      if (!chunk || isTooMany) throw new OutOfSpaceError(kind, Math.max(lacking, lackingUsable) * copies);
      const added = usableRanges(chunk, this.volume);
      ranges.push(...added);
      lacking -= this.capacityOf(chunk);
      lackingUsable -= sum(added, ([start, end]) => end - start);
    }
    return ranges;
  }

  capacityOf(chunk: Chunk): number {
    return new ChunkZones(this.volume.devices, chunk).capacity;
  }

  /** Shortens the last chunk to whole rows, unless it is a zone. No address moves. */
  cutLast(length: number): void {
    if (this.settings.zoneSize) return;
    const chunk = this.chunks.pop() as Chunk;
    const cut = makeChunk({ ...chunk, length: Math.min(chunk.length, alignUp(length, rowLength(chunk))) });
    for (const { devid, offset } of chunk.stripes) {
      this.devices[Number(devid) - 1]?.free.add(offset + cut.stripeSize, offset + chunk.stripeSize);
    }
    this.chunks.push(cut);
  }
}

function chunkInPlace([start, end]: Range, { sectorSize, members }: BuildSettings): Chunk {
  return makeChunk({
    start,
    length: end - start,
    owner: TreeId.EXTENT_TREE,
    stripeLength: STRIPE_LENGTH,
    type: BlockGroupFlag.DATA | Profiles.single.flag,
    ioAlign: STRIPE_LENGTH,
    ioWidth: STRIPE_LENGTH,
    sectorSize,
    subStripes: 1,
    stripes: [{ devid: 1n, offset: start, devUuid: (members[0] as NewMember).uuid }],
  });
}

/** Hands out addresses for data, in ascending order. */
export class DataSpace {
  readonly volume = new Volume();
  readonly layout: ChunkLayout;
  /** The parts of the chunks in place where data may stay. Two of different chunks may touch. */
  readonly inPlace: readonly Range[];
  /** The end of the data in the last chunk that was added for it. */
  end: number | undefined;
  private readonly chunkLength: number;
  /** Descending, so that the next is the last. */
  private free: [number, number][];
  /** The end of each of several devices is filled last, since metadata may need all of them. */
  private heldBack: Range[] = [];

  constructor(settings: BuildSettings) {
    const { members, inPlace, sectorSize, zoneSize } = settings;
    const sizes = members.map(({ size }) => Math.min(size, UNBOUNDED));
    const devices = members.map(({ device, uuid, free }, index): DeviceSpace => {
      const devid = BigInt(index + 1);
      this.volume.devices.set(devid, device);
      if (zoneSize) return { devid, uuid, free: allocatableZones(sizes[index] as number, zoneSize) };
      return { devid, uuid, free: new RangeSet(free ?? [[RESERVED_DEVICE_BYTES, sizes[index] as number]]) };
    });
    if (members.length > 1 && !zoneSize)
      this.heldBack = sizes.map((size) => [Math.max(MiB, alignDown(size * 0.875, MiB)), size]);
    for (const [index, [start, end]] of this.heldBack.entries()) devices[index]?.free.remove(start, end);
    this.chunkLength = Math.max(8 * MiB, Math.min(GiB, alignDown(sum(sizes, (size) => size) / 10, MiB)));

    const chunks = inPlace?.chunks.map((range) => chunkInPlace(range, settings)) ?? [];
    for (const chunk of chunks) this.volume.setChunk(chunk);
    this.layout = new ChunkLayout(
      settings,
      this.volume,
      devices,
      chunks,
      inPlace ? alignUp(sizes[0] as number, MiB) : (zoneSize ?? MiB),
    );
    this.inPlace = chunks.flatMap((chunk) => usableRanges(chunk, this.volume));
    this.free = intersect(this.inPlace, [...(inPlace?.free ?? [])], sectorSize).reverse();
  }

  /** At most `length` bytes, and at least `least`. They never span two chunks. */
  allocate(length: number, least: number): Range {
    for (;;) {
      const range = this.free.at(-1);
      if (!range) this.addChunk(length);
      else if (range[1] - range[0] < least) this.free.pop();
      else {
        const start = range[0];
        range[0] = Math.min(range[1], start + length);
        if (this.end !== undefined) this.end = range[0];
        return [start, range[0]];
      }
    }
  }

  /** Makes all of the devices available. */
  releaseEnds(): void {
    for (const [index, [start, end]] of this.heldBack.entries()) this.layout.devices[index]?.free.add(start, end);
    this.heldBack = [];
  }

  private addChunk(needed: number): void {
    let chunk = this.layout.add("data", this.chunkLength);
    if (!chunk) this.releaseEnds();
    chunk ??= this.layout.add("data", this.chunkLength);
    if (!chunk) throw new OutOfSpaceError("data", needed);
    this.volume.setChunk(chunk);
    this.end = chunk.start;
    this.free = usableRanges(chunk, this.volume)
      .map(([start, end]): [number, number] => [start, end])
      .reverse();
  }
}

/** The whole sectors that two ascending lists have in common. */
function intersect(left: readonly Range[], right: readonly Range[], sectorSize: number): [number, number][] {
  const common: [number, number][] = [];
  for (let [l, r] = [0, 0]; l < left.length && r < right.length; ) {
    const [a, b] = [left[l] as Range, right[r] as Range];
    const start = alignUp(Math.max(a[0], b[0]), sectorSize);
    const end = alignDown(Math.min(a[1], b[1]), sectorSize);
    if (start < end) common.push([start, end]);
    if (a[1] < b[1]) l++;
    else r++;
  }
  return common;
}
