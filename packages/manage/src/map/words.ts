// The sentences that go with either picture.
import { showName } from "@btrfs-toolbox/core";
import type { MappedDevice, MappedSpace, SpaceMap } from "./space-map.ts";

export type ShowSize = (bytes: number) => string;

export function deviceTitle({ devid, path, size, unallocated }: MappedDevice, show: ShowSize): string {
  return `Device ${devid}, ${path ? showName(path) : "missing"}: ${show(size)}, ${show(unallocated)} unallocated`;
}

export function spaceLine({ type, profile, total, used }: MappedSpace, show: ShowSize): string {
  return `${type}, ${profile}: ${show(used)} used of ${show(total)} (${Math.round((100 * used) / (total || 1))}%)`;
}

function limits({ spaces, globalReserve }: SpaceMap, show: ShowSize): string[] {
  const confined = spaces.filter(({ type, canGrow }) => !canGrow && type !== "System");
  if (confined.length === 0) return ["There is unallocated room for new chunks."];
  return confined.map(({ type, profile, total, used }) => {
    const left = Math.max(0, total - used - (type.endsWith("Metadata") ? globalReserve : 0));
    return `No room for a new ${type.toLowerCase()} chunk (${profile}): writes fail once the ${show(left)} left is used.`;
  });
}

/** What stands in the way of writing, and what a balance would do about it. */
export function advice(map: SpaceMap, show: ShowSize): string[] {
  const estimates = map.balances.map(({ usage, chunks, moved, freed }) => {
    const count = `${chunks} chunk${chunks === 1 ? "" : "s"}`;
    return `balance start -dusage=${usage} would move ${show(moved)} out of ${count}, and free about ${show(freed)}.`;
  });
  return [...limits(map, show), ...(estimates.length > 0 ? estimates : ["Balancing data would free nothing."])];
}
