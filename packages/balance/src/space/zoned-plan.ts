// On a zoned filesystem nothing fits into gaps: each group that moves is poured out at the write pointers.
import {
  AMPLE_ZONED_METADATA,
  allocatableZones,
  BlockGroupFlag,
  blockGroupKindLabel,
  type Chunk,
  ChunkZones,
  type DeviceSpace,
  planZonedChunk,
  RangeSet,
  requireZonedProfile,
  sum,
} from "@btrfs-toolbox/core";
import { type Goal, mustMove, type Step, targetProfile } from "./goal.ts";
import { endOf, holdsTrees, kindOf, type Layout, type LayoutGroup, type ZonedLayout } from "./layout.ts";

/** Follows the steps in whole zones, to find what would not fit. */
class ZoneCount {
  private spaces: DeviceSpace[];
  /** By kind: what is left in the chunk that is being filled. */
  private readonly room = new Map<bigint, number>();
  private readonly old = new Map<bigint, number[]>();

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

  /** Gives how many of the group's bytes have no place. An extent is never split, so a zone's end may stay empty. */
  pour({ chunk, used }: LayoutGroup): number {
    const { layout, zones, goal } = this;
    const kind = kindOf(chunk);
    let room = this.room.get(kind) ?? 0;
    let lacking = 0;
    for (const { length } of used <= room ? [{ length: used }] : layout.extentsOf(chunk)) {
      while (room < length) {
        const next = this.newChunk(chunk) ?? this.oldRooms(kind).pop();
        if (next === undefined) break;
        room = next;
      }
      if (room < length) lacking += length;
      else room -= length;
    }
    this.room.set(kind, room);
    for (const { devid, offset } of chunk.stripes) {
      const stripeEnd = Math.min(offset + chunk.stripeSize, goal.sizes.get(devid) ?? Infinity);
      for (const [start, end] of allocatableZones(stripeEnd, zones.size)) {
        if (end > offset) this.spaceOf(devid)?.free.add(Math.max(start, offset), end);
      }
    }
    return lacking;
  }

  /** The capacity of one more chunk for what `like` holds. As in a transaction, data leaves metadata its last zones. */
  private newChunk(like: Chunk): number | undefined {
    const { layout, zones, goal } = this;
    const plan = (spaces: readonly DeviceSpace[], chunk: Chunk): Chunk | undefined =>
      planZonedChunk(zones.devices, spaces, zones.size, {
        start: 0,
        kind: kindOf(chunk),
        profile: targetProfile(goal, chunk),
        sectorSize: layout.sectorSize,
      });
    const copy = (spaces: readonly DeviceSpace[]): DeviceSpace[] =>
      spaces.map((space) => ({ ...space, free: new RangeSet(space.free) }));
    const after = copy(this.spaces);
    const added = plan(after, like);
    if (!added) return undefined;
    const { METADATA } = BlockGroupFlag;
    const metadata = layout.groups.findLast(({ chunk }) => kindOf(chunk) === METADATA);
    if (!holdsTrees(like) && metadata && !plan(copy(after), metadata.chunk)) {
      const room = sum(this.oldRooms(METADATA), (bytes) => bytes) + (this.room.get(METADATA) ?? 0);
      if (room < AMPLE_ZONED_METADATA) return undefined;
    }
    this.spaces = after;
    return new ChunkZones(zones.devices, added).capacity;
  }

  /** What is left in the groups that stay. It reads their extents, and so is asked only when the zones run out. */
  private oldRooms(kind: bigint): number[] {
    const { layout, zones, goal } = this;
    const roomIn = ({ chunk, used }: LayoutGroup): number => {
      const { written, capacity } = new ChunkZones(zones.devices, chunk);
      if (used === 0) return capacity;
      const last = written < capacity ? layout.extentsOf(chunk).at(-1) : undefined;
      return capacity - Math.max(written, last ? endOf(last) - chunk.start : 0);
    };
    const rooms =
      this.old.get(kind) ??
      layout.groups
        .filter(({ chunk }) => kindOf(chunk) === kind && !mustMove(goal, chunk))
        .map(roomIn)
        .filter(Boolean);
    this.old.set(kind, rooms);
    return rooms;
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
  const steps = moving.map((group): Step => {
    const { chunk, used } = group;
    const lacking = count.pour(group);
    const what = `${targetProfile(goal, chunk).label} ${blockGroupKindLabel(chunk.type).toLowerCase()}`;
    if (lacking > 0) missing.set(what, (missing.get(what) ?? 0) + lacking);
    return { action: "pour", chunk, bytes: used, into: [], largestFirst: false };
  });
  return { steps, missing };
}
