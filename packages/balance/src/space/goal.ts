// What is wanted of a filesystem's block groups, and the steps that get them there.
import type { Chunk, Profile } from "@btrfs-toolbox/core";
import { type Extent, kindOf, type LayoutGroup } from "./layout.ts";

export interface Goal {
  /** The starts of groups that are to move. Those that lie past one of `sizes` move too. */
  readonly moving: ReadonlySet<number>;
  /** The sizes that devices are to have, by devid. */
  readonly sizes: ReadonlyMap<bigint, number>;
  /** Whether a group is rather emptied into others than copied as it is. */
  readonly compacts?: boolean;
  /** The profile that groups of a kind are to get. Otherwise each keeps its own. */
  readonly conversions?: ReadonlyMap<bigint, Profile>;
  mayStay?(group: LayoutGroup): boolean;
}

export const targetProfile = (goal: Goal, chunk: Chunk): Profile =>
  goal.conversions?.get(kindOf(chunk)) ?? chunk.profile;

/** Whether a device stays, and gets smaller. */
export const isShrinking = (goal: Goal): boolean => [...goal.sizes.values()].some((size) => size > 0);

export const mustMove = ({ moving, sizes }: Goal, { start, stripes, stripeSize }: Chunk): boolean =>
  moving.has(start) || stripes.some(({ devid, offset }) => offset + stripeSize > (sizes.get(devid) ?? Infinity));

export type Step = { readonly bytes: number } & (
  | { readonly action: "create"; readonly chunk: Chunk }
  /** The group at the same address is copied to these stripes; or, for "trim", loses its unused end. */
  | { readonly action: "restripe" | "trim"; readonly chunk: Chunk }
  /** Each extent goes to the first of `into` that has room for it, or with zones to a write pointer. The group is then removed. */
  | { readonly action: "pour"; readonly chunk: Chunk; readonly into: readonly number[]; readonly largestFirst: boolean }
);

export function inPouringOrder<T extends Extent>(extents: T[], largestFirst: boolean): T[] {
  return largestFirst ? extents.sort((a, b) => b.length - a.length) : extents;
}
