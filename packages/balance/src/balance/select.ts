// Which block groups the filters of a balance select, as the kernel decides it.
import { BlockGroupFlag, type Chunk, hasFlag, Profiles } from "@btrfs-toolbox/core";
import type { Goal } from "../space/goal.ts";
import { kindOf, type Layout, type LayoutGroup } from "../space/layout.ts";
import type { BalanceFilter, Range } from "./filter.ts";
import { type BalanceRequest, KIND_NAMES, type Kind } from "./request.ts";

/** A mixed group goes by the filter for data. */
function kindName({ type }: Chunk): Kind {
  if (hasFlag(type, BlockGroupFlag.DATA)) return "data";
  return hasFlag(type, BlockGroupFlag.SYSTEM) ? "system" : "metadata";
}

const asRange = (value: number | Range<number> | undefined): Range<number> =>
  typeof value === "number" ? { max: value } : (value ?? {});

function overlaps(start: number, length: number, { min = 0n, max }: Range<bigint> = {}): boolean {
  return start + length > min && (max === undefined || start < max);
}

function passesUsage({ chunk, used }: LayoutGroup, { usage }: BalanceFilter): boolean {
  const { min = 0, max = 100 } = asRange(usage);
  const bytesAt = (percent: number): number => Math.floor((chunk.length * percent) / 100);
  return usage === undefined || (used >= bytesAt(min) && used < (max === 0 ? 1 : bytesAt(max)));
}

function passes(group: LayoutGroup, filter: BalanceFilter): boolean {
  const { start, length, profile, stripes, stripeSize } = group.chunk;
  const { min = 0, max = Infinity } = filter.stripes ?? {};
  const isOnDevice = stripes.some(
    ({ devid, offset }) => devid === filter.devid && overlaps(offset, stripeSize, filter.drange),
  );
  return (
    (filter.profiles?.includes(profile.name) ?? true) &&
    passesUsage(group, filter) &&
    (filter.devid === undefined || isOnDevice) &&
    overlaps(start, length, filter.vrange) &&
    stripes.length >= min &&
    stripes.length <= max &&
    !(filter.soft && filter.convert === profile.name)
  );
}

/** A limit counts from the highest address down. */
function selectGroups({ groups }: Pick<Layout, "groups">, request: BalanceRequest): LayoutGroup[] {
  return KIND_NAMES.flatMap((kind) => {
    const filter = request[kind];
    const passing = groups.filter((group) => filter && kindName(group.chunk) === kind && passes(group, filter));
    const { min = 0, max } = asRange(filter?.limit);
    return passing.length < min ? [] : passing.reverse().slice(0, max);
  }).sort((a, b) => a.chunk.start - b.chunk.start);
}

export function balanceGoal(layout: Layout, request: BalanceRequest): Goal {
  const filterOf = (chunk: Chunk): BalanceFilter => request[kindName(chunk)] ?? {};
  return {
    moving: new Set(selectGroups(layout, request).map(({ chunk }) => chunk.start)),
    sizes: new Map(),
    compacts: true,
    conversions: new Map(
      layout.groups.flatMap(({ chunk }) => {
        const { convert } = filterOf(chunk);
        return convert ? [[kindOf(chunk), Profiles[convert]] as const] : [];
      }),
    ),
    // A group that others have filled meanwhile is as it was wanted.
    mayStay: (group) => !filterOf(group.chunk).convert && !passesUsage(group, filterOf(group.chunk)),
  };
}
