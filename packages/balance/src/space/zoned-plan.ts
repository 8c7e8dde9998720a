// On a zoned filesystem nothing fits into gaps: each group that moves is poured out at the write pointers.
import {
  allocatableZones,
  blockGroupKindLabel,
  type Chunk,
  ChunkZones,
  type DeviceSpace,
  planZonedChunk,
  requireZonedProfile,
  sum,
} from "@btrfs-toolbox/core";
import { type Goal, mustMove, type Step, targetProfile } from "./goal.ts";
import { endOf, kindOf, type Layout, type ZonedLayout } from "./layout.ts";

/** Follows the steps in whole zones, to find what would not fit. */
class ZoneCount {
  private readonly spaces: DeviceSpace[];
  /** By kind: what is left in the chunks that the steps so far have begun. */
  private readonly room = new Map<bigint, number>();
  private readonly hasCountedOld = new Set<bigint>();

  constructor(
    private readonly layout: Layout,
    private readonly zones: ZonedLayout,
    private readonly goal: Goal,
  ) {
    this.spaces = layout.devices
      .filter(({ writable }) => writable)
      .map(({ devid, uuid, size }) => ({
        devid,
        uuid,
        free: allocatableZones(goal.sizes.get(devid) ?? size, zones.size),
      }));
    for (const { chunk } of layout.groups) {
      for (const { devid, offset } of chunk.stripes)
        this.spaceOf(devid)?.free.remove(offset, offset + chunk.stripeSize);
    }
  }

  /** Gives how many of the bytes have no place. */
  pour(chunk: Chunk, bytes: number): number {
    const { zones, goal } = this;
    const kind = kindOf(chunk);
    let room = (this.room.get(kind) ?? 0) - bytes;
    while (room < 0) {
      const request = { start: 0, kind, profile: targetProfile(goal, chunk), sectorSize: this.layout.sectorSize };
      const added = planZonedChunk(zones.devices, this.spaces, zones.size, request);
      if (!added && this.hasCountedOld.has(kind)) break;
      room += added ? new ChunkZones(zones.devices, added).capacity : this.countOld(kind);
    }
    this.room.set(kind, Math.max(0, room));
    for (const { devid, offset } of chunk.stripes) {
      const stripeEnd = Math.min(offset + chunk.stripeSize, goal.sizes.get(devid) ?? Infinity);
      for (const [start, end] of allocatableZones(stripeEnd, zones.size)) {
        if (end > offset) this.spaceOf(devid)?.free.add(Math.max(start, offset), end);
      }
    }
    return Math.max(0, -room);
  }

  /** What is left in the groups that stay. It reads their extents, and so is asked only when the zones run out. */
  private countOld(kind: bigint): number {
    const { layout, zones, goal } = this;
    this.hasCountedOld.add(kind);
    const staying = layout.groups.filter(({ chunk }) => kindOf(chunk) === kind && !mustMove(goal, chunk));
    return sum(staying, ({ chunk, used }) => {
      const { written, capacity } = new ChunkZones(zones.devices, chunk);
      if (used === 0) return capacity;
      const last = written < capacity ? layout.extentsOf(chunk).at(-1) : undefined;
      return capacity - Math.max(written, last ? endOf(last) - chunk.start : 0);
    });
  }

  private spaceOf(devid: bigint): DeviceSpace | undefined {
    return this.spaces.find((space) => space.devid === devid);
  }
}

/** `missing` has the bytes that find no place, by profile and kind. */
export function planInZones(
  layout: Layout,
  zones: ZonedLayout,
  goal: Goal,
): { steps: Step[]; missing: Map<string, number> } {
  for (const [kind, profile] of goal.conversions ?? []) requireZonedProfile(kind, profile);
  const count = new ZoneCount(layout, zones, goal);
  const missing = new Map<string, number>();
  // The emptiest go first, and free their zones for the others.
  const moving = layout.groups.filter(({ chunk }) => mustMove(goal, chunk)).sort((a, b) => a.used - b.used);
  const steps = moving.map(({ chunk, used }): Step => {
    const lacking = count.pour(chunk, used);
    const what = `${targetProfile(goal, chunk).label} ${blockGroupKindLabel(chunk.type).toLowerCase()}`;
    if (lacking > 0) missing.set(what, (missing.get(what) ?? 0) + lacking);
    return { action: "pour", chunk, bytes: used, into: [], largestFirst: false };
  });
  return { steps, missing };
}
