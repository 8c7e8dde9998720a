import {
  BtrfsError,
  hasFlag,
  listQgroups,
  type QgroupEntry,
  type QgroupLimit,
  QgroupLimitFlag,
  QgroupStatusFlag,
  qgroupId,
  qgroupLevel,
  readQuotaStatus,
  TreeId,
  U64_MAX,
} from "@btrfs-toolbox/core";
import type { View } from "./access/view.ts";

/** Reads `LEVEL/NUMBER`, or a subvolume's id alone. */
export function parseQgroupId(text: string): bigint | undefined {
  const [, level = "0", number] = /^(?:(\d+)\/)?(\d+)$/.exec(text) ?? [];
  if (number === undefined || BigInt(level) >= 2n ** 16n || BigInt(number) >= 2n ** 48n) return undefined;
  return qgroupId(BigInt(level), BigInt(number));
}

/** What a qgroup counts. After its subvolume is gone, a simple qgroup holds the space that snapshots still use. */
export type QgroupRole = "toplevel" | "subvolume" | "group" | "under deletion" | "squota space holder" | "stale";

export interface Qgroup extends QgroupEntry {
  readonly role: QgroupRole;
  /** Its subvolume's, from the top level. */
  readonly path?: Buffer;
}

export interface Qgroups {
  readonly groups: Qgroup[];
  readonly isRescanning: boolean;
  readonly isInconsistent: boolean;
}

export function quotasOff(verb: string): BtrfsError {
  return new BtrfsError("unsupported", `can't ${verb}: quotas not enabled`);
}

export function describeQgroups(view: View): Qgroups {
  const flags = readQuotaStatus(view.trees)?.flags;
  if (flags === undefined) throw quotasOff("list qgroups");
  const paths = new Map(view.subvolumes().map(({ id, path }) => [id, path]));
  const roleOf = ({ id, referenced, exclusive }: QgroupEntry): QgroupRole => {
    if (qgroupLevel(id) > 0n) return "group";
    if (id === TreeId.FS_TREE) return "toplevel";
    if (paths.has(id)) return paths.get(id) ? "subvolume" : "under deletion";
    const holdsSpace = hasFlag(flags, QgroupStatusFlag.SIMPLE_MODE) && referenced + exclusive > 0n;
    return holdsSpace ? "squota space holder" : "stale";
  };
  return {
    groups: listQgroups(view.trees).map((group) => ({ ...group, role: roleOf(group), path: paths.get(group.id) })),
    isRescanning: hasFlag(flags, QgroupStatusFlag.RESCAN),
    isInconsistent: hasFlag(flags, QgroupStatusFlag.INCONSISTENT),
  };
}

/** A qgroup, and every one that it counts towards. */
export function withAncestors(groups: readonly Qgroup[], id: bigint): Qgroup[] {
  const wanted = new Set([id]);
  // A parent has a greater id than its members, so one pass in order finds them all.
  return groups.filter((group) => {
    if (wanted.has(group.id)) for (const parent of group.parents) wanted.add(parent);
    return wanted.has(group.id);
  });
}

/** A change of one limit. Without `bytes`, it is lifted. */
export function limitChange(bytes: bigint | undefined, { exclusive = false, compressed = false } = {}): QgroupLimit {
  const { MAX_EXCL, MAX_RFER, EXCL_CMPR, RFER_CMPR } = QgroupLimitFlag;
  const limit = bytes ?? U64_MAX;
  return {
    flags: (exclusive ? MAX_EXCL : MAX_RFER) | (compressed ? RFER_CMPR | EXCL_CMPR : 0n),
    maxReferenced: exclusive ? 0n : limit,
    maxExclusive: exclusive ? limit : 0n,
    reservedReferenced: 0n,
    reservedExclusive: 0n,
  };
}
