import type { Filesystem } from "../btree/index.ts";
import { type Device, resetZones } from "../device/index.ts";
import { BtrfsError } from "../errors.ts";
import { BLOCK_GROUP_KIND_MASK, BlockGroupFlag, hasFlag } from "../format/index.ts";
import { alignUp, MiB, sum } from "../numbers.ts";
import { type Chunk, type ChunkRequest, ChunkZones, planZonedChunk } from "../volume/index.ts";
import type { Transaction } from "./transaction.ts";

/** With less than this left for metadata, data leaves it the zones for one more chunk. */
export const AMPLE_ZONED_METADATA = 64 * MiB;
/** For the three superblock logs, and for a DUP chunk that is begun before the last is full. */
const SPARE_ACTIVE_ZONES = 5;

/** Emulated zones keep the same rules as real ones. `what` needs to write where something was written before. */
export function requireOverwritable({ name, zoneSize }: Filesystem, what: string, wayOut?: string): void {
  if (!zoneSize) return;
  throw new BtrfsError(
    "unsupported",
    `${name} is zoned, and ${what} would overwrite in place${wayOut ? `; ${wayOut}` : ""}`,
  );
}

/** What a transaction does differently on a zoned filesystem: where chunks go, and the care of write pointers. */
export class Zoning {
  /** The chunks that no superblock can lead to yet. */
  private added: Chunk[] = [];
  private hasChanged = false;

  constructor(
    private readonly transaction: Transaction,
    readonly zoneSize: number,
  ) {}

  zonesOf(chunk: Chunk): ChunkZones {
    return new ChunkZones(this.transaction.filesystem.volume.devices, chunk);
  }

  plan(request: Omit<ChunkRequest, "length">): Chunk | undefined {
    const { filesystem, chunks, space } = this.transaction;
    const spaces = chunks.deviceSpaces();
    const plan = (changes: Partial<ChunkRequest>): Chunk | undefined =>
      planZonedChunk(filesystem.volume.devices, spaces, this.zoneSize, { ...request, ...changes });
    const chunk = plan({ start: alignUp(request.start, this.zoneSize) });
    if (request.kind !== BlockGroupFlag.DATA) return chunk;
    // Even removing a file takes metadata that has never been written.
    const kind = BlockGroupFlag.METADATA;
    const isSafe =
      plan({ kind, profile: chunks.profileFor(kind) }) || space.hasRoomInGroups("METADATA", AMPLE_ZONED_METADATA);
    return isSafe ? chunk : undefined;
  }

  /** A drive allows few zones to be partly written, so those are filled before another is begun. */
  inOrderOfUse(chunks: readonly Chunk[]): Chunk[] {
    return [...chunks.filter((chunk) => this.isBegun(chunk)), ...chunks.filter((chunk) => !this.isBegun(chunk))];
  }

  /**
   * The partly written chunks to give up, so that a drive lets `next` be begun: those of its kind that are closed, and
   * then the fullest of any kind that has several. `isIdle` says that nothing is still to be written to one.
   */
  inTheWayOf(next: Chunk, isIdle: (chunk: Chunk) => boolean): Chunk[] {
    const { filesystem, space } = this.transaction;
    const { chunks, devices } = filesystem.volume;
    if (!next.stripes.some(({ devid }) => devices.get(devid)?.zones?.maxActive)) return [];
    const isSameKind = (a: Chunk, b: Chunk): boolean => ((a.type ^ b.type) & BLOCK_GROUP_KIND_MASK) === 0n;
    const begun = new Set(chunks.filter((chunk) => chunk !== next && this.isBegun(chunk)));
    const isCrowded = (devid: bigint): boolean => {
      const active = sum([...begun], ({ stripes }) => stripes.filter((one) => one.devid === devid).length);
      return active + SPARE_ACTIVE_ZONES > (devices.get(devid)?.zones?.maxActive ?? Infinity);
    };
    const idle = [...begun].filter(isIdle).sort((a, b) => this.zonesOf(b).written - this.zonesOf(a).written);
    const closed = idle.filter((chunk) => space.closed.has(chunk.start) && isSameKind(chunk, next));
    for (const chunk of closed) begun.delete(chunk);
    const surplus = idle.filter((chunk) => {
      const isSpare = [next, ...begun].some((other) => other !== chunk && isSameKind(other, chunk));
      return isSpare && chunk.stripes.some(({ devid }) => isCrowded(devid)) && begun.delete(chunk);
    });
    return [...closed, ...surplus];
  }

  /** Its zones may hold what a transaction wrote that was cut off. */
  noteAdded(chunk: Chunk): void {
    this.zonesOf(chunk).reset();
    this.added.push(chunk);
    this.hasChanged = true;
  }

  noteRemoved(): void {
    this.hasChanged = true;
  }

  /** When all is written but the superblocks. It also evens out the mirrors that an interrupted write left uneven. */
  settle(): void {
    const { filesystem, chunks } = this.transaction;
    for (const chunk of filesystem.volume.chunks) {
      if (!chunk.stripes.every(({ devid }) => chunks.isWritableDevice(devid))) continue;
      const zones = this.zonesOf(chunk);
      const unit = hasFlag(chunk.type, BlockGroupFlag.DATA) ? filesystem.sectorSize : filesystem.nodeSize;
      if (zones.written + unit > zones.capacity) zones.finish();
      else zones.level();
    }
    this.added = [];
  }

  /** After a commit that added or removed a chunk. The kernel takes only empty zones for new ones. */
  resetFreeZones(): void {
    const { filesystem, chunks } = this.transaction;
    const { hasChanged } = this;
    this.hasChanged = false;
    for (const { devid, free } of hasChanged ? chunks.deviceSpaces(new Map()) : []) {
      // A chunk tree that has lost an item must not cost the data too.
      if (this.allocatedOn(devid) !== filesystem.devItems.get(devid)?.bytesUsed) continue;
      for (const [start, end] of free) resetZones(filesystem.volume.devices.get(devid) as Device, start, end);
    }
  }

  abort(): void {
    for (const chunk of this.added.splice(0)) this.zonesOf(chunk).reset();
  }

  private isBegun(chunk: Chunk): boolean {
    const { written, capacity } = this.zonesOf(chunk);
    return written > 0 && written < capacity;
  }

  private allocatedOn(devid: bigint): number {
    const { chunks } = this.transaction.filesystem.volume;
    return sum(chunks, ({ stripes, stripeSize }) => stripeSize * stripes.filter((one) => one.devid === devid).length);
  }
}
