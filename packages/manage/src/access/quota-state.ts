import {
  hasFlag,
  listQgroups,
  QgroupStatusFlag,
  qgroupLevel,
  readQuotaStatus,
  type TreeReader,
} from "@btrfs-toolbox/core";
import type { QuotaState } from "./view.ts";

/** As the quota tree has it. Undefined when quotas are off. */
export function storedQuotaState(trees: TreeReader): QuotaState | undefined {
  const status = readQuotaStatus(trees);
  if (!status) return undefined;
  const groups = listQgroups(trees);
  return {
    mode: hasFlag(status.flags, QgroupStatusFlag.SIMPLE_MODE) ? "squota" : "qgroup",
    inconsistent: hasFlag(status.flags, QgroupStatusFlag.INCONSISTENT),
    totalCount: groups.length,
    levelZeroCount: groups.filter(({ id }) => qgroupLevel(id) === 0n).length,
  };
}
