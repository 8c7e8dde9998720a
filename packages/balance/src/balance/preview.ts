import { blockGroupKindLabel } from "@btrfs-toolbox/core";
import { targetProfile } from "../space/goal.ts";
import type { Layout } from "../space/layout.ts";
import { makePlan, type Shortfall } from "../space/plan.ts";
import type { BalanceRequest } from "./request.ts";
import { balanceGoal } from "./select.ts";

export interface SelectedGroup {
  readonly start: number;
  readonly type: string;
  readonly profile: string;
  /** The profile that it would get. */
  readonly target: string;
  readonly length: number;
  readonly used: number;
}

export interface BalancePreview {
  readonly groups: readonly SelectedGroup[];
  readonly considered: number;
  /** For a mounted filesystem it is an estimate, since the kernel places things in its own way. */
  readonly fits: boolean;
  readonly shortfalls: readonly Shortfall[];
}

export function previewBalance(layout: Layout, request: BalanceRequest): BalancePreview {
  const goal = balanceGoal(layout, request);
  const { shortfalls } = makePlan(layout, goal);
  const groups = layout.groups
    .filter(({ chunk }) => goal.moving.has(chunk.start))
    .map(({ chunk, used }) => ({
      start: chunk.start,
      type: blockGroupKindLabel(chunk.type),
      profile: chunk.profile.label,
      target: targetProfile(goal, chunk).label,
      length: chunk.length,
      used,
    }));
  return { groups, considered: layout.groups.length, fits: shortfalls.length === 0, shortfalls };
}
