import { custom } from "@btrfs-toolbox/command";
import { type QgroupEntry, showQgroupId } from "@btrfs-toolbox/core";
import { parseQgroupId } from "../qgroups.ts";

export const qgroupIdValue = custom("QGROUPID", "LEVEL/ID, such as 1/100, or a subvolume's id", parseQgroupId);

/** The same keys in every command that reports a qgroup. */
export function qgroupJson(group: QgroupEntry): Record<string, unknown> {
  return {
    qgroupid: showQgroupId(group.id),
    referenced: group.referenced,
    maxReferenced: group.maxReferenced ?? "none",
    exclusive: group.exclusive,
    maxExclusive: group.maxExclusive ?? "none",
  };
}
