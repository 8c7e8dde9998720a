// Works out, before anything moves, whether and how a goal can be reached.
import { BtrfsError, formatSize } from "@btrfs-toolbox/core";
import { type Goal, isShrinking, type Step } from "./goal.ts";
import type { Layout } from "./layout.ts";
import { Planner } from "./planner.ts";
import { planInZones } from "./zoned-plan.ts";

export interface Shortfall {
  /** Such as "RAID1 data". */
  readonly what: string;
  readonly bytes: number;
}

export interface Plan {
  readonly steps: readonly Step[];
  /** The steps are good only when this is empty. */
  readonly shortfalls: readonly Shortfall[];
}

export function noRoom(subject: string, shortfalls: readonly Shortfall[]): BtrfsError {
  const parts = shortfalls.map(({ what, bytes }) => `${formatSize(bytes)} of ${what}`);
  return new BtrfsError("no-space", `${subject}: not enough room; it is missing for ${parts.join(" and ")}`);
}

interface Way {
  readonly isTight: boolean;
  /** Groups of which more than this share is unused are packed first. */
  readonly slack?: number;
  readonly clearsOut?: boolean;
}

/** Each moves more than the one before. */
const WAYS: readonly Way[] = [
  { isTight: false },
  { isTight: true },
  { isTight: true, slack: 0.5 },
  { isTight: true, slack: 0.02 },
  { isTight: true, slack: 0.02, clearsOut: true },
];

const asShortfalls = (missing: Map<string, number>): Shortfall[] =>
  Array.from(missing, ([what, bytes]) => ({ what, bytes }));

/** The first way that fits. Only a device that shrinks or goes is a reason to move groups that were not asked for. */
export function makePlan(layout: Layout, goal: Goal): Plan {
  if (layout.zones) {
    const { steps, missing } = planInZones(layout, layout.zones, goal);
    return { steps, shortfalls: asShortfalls(missing) };
  }
  let shortfalls: Shortfall[] = [];
  for (const { isTight, slack, clearsOut } of WAYS) {
    if (slack !== undefined && goal.sizes.size === 0) break;
    const planner = new Planner(layout, goal, isTight);
    if (slack !== undefined) planner.squeeze(slack);
    if (clearsOut) planner.clearOut();
    planner.moveAll();
    if (isShrinking(goal)) planner.requireReserves();
    if (planner.missing.size === 0) return { steps: planner.steps, shortfalls: [] };
    shortfalls = asShortfalls(planner.missing);
  }
  return { steps: [], shortfalls };
}
