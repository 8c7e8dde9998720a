import type { Filesystem } from "../btree/index.ts";
import { type Device, resetZones } from "../device/index.ts";
import { BtrfsError } from "../errors.ts";
import { BlockGroupFlag, hasFlag } from "../format/index.ts";
import { alignUp, MiB, sum } from "../numbers.ts";
import { type Chunk, type ChunkRequest, ChunkZones, planZonedChunk } from "../volume/index.ts";
import type { Transaction } from "./transaction.ts";

/** With less than this left for metadata, data leaves it the zones for one more chunk. */
const AMPLE_METADATA = 64 * MiB;

/** Emulated zones keep the same rules as real ones. `what` needs to write where something was written before. */
export function requireOverwritable({ name, zoneSize }: Filesystem, what: string): void {
  if (zoneSize) throw new BtrfsError("unsupported", `${name} is zoned, and ${what} would overwrite in place`);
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
      plan({ kind, profile: chunks.profileFor(kind) }) || space.hasRoomInGroups("METADATA", AMPLE_METADATA);
    return isSafe ? chunk : undefined;
  }

  /** A drive allows few zones to be partly written, so those are filled before another is begun. */
  inOrderOfUse(chunks: readonly Chunk[]): Chunk[] {
    const isBegun = (chunk: Chunk): boolean => {
      const { written, capacity } = this.zonesOf(chunk);
      return written > 0 && written < capacity;
    };
    return [...chunks.filter(isBegun), ...chunks.filter((chunk) => !isBegun(chunk))];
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
    for (const { devid, free } of hasChanged ? chunks.deviceSpaces() : []) {
      // A chunk tree that has lost an item must not cost the data too.
      if (this.allocatedOn(devid) !== filesystem.devItems.get(devid)?.bytesUsed) continue;
      for (const [start, end] of free) resetZones(filesystem.volume.devices.get(devid) as Device, start, end);
    }
  }

  abort(): void {
    for (const chunk of this.added.splice(0)) this.zonesOf(chunk).reset();
  }

  private allocatedOn(devid: bigint): number {
    const { chunks } = this.transaction.filesystem.volume;
    return sum(chunks, ({ stripes, stripeSize }) => stripeSize * stripes.filter((one) => one.devid === devid).length);
  }
}
