// Reading quota groups. On a `TreeReader`, so that it serves mounted filesystems too.
import type { TreeReader } from "../btree/index.ts";
import { hasFlag, ItemType, QgroupInfo, QgroupLimit, QgroupLimitFlag, TreeId } from "../format/index.ts";

export interface QgroupEntry {
  readonly id: bigint;
  readonly referenced: bigint;
  readonly exclusive: bigint;
  maxReferenced?: bigint;
  maxExclusive?: bigint;
  readonly parents: bigint[];
  readonly children: bigint[];
}

/** By id. Quotas have to be on. */
export function listQgroups(reader: TreeReader): QgroupEntry[] {
  const all = new Map<bigint, QgroupEntry>();
  for (const { key, data } of reader.items(TreeId.QUOTA_TREE)) {
    const group = all.get(key.offset);
    if (key.type === ItemType.QGROUP_INFO) {
      const { referenced, exclusive } = QgroupInfo.read(data);
      all.set(key.offset, { id: key.offset, referenced, exclusive, parents: [], children: [] });
    } else if (key.type === ItemType.QGROUP_LIMIT && group) {
      const { flags, maxReferenced, maxExclusive } = QgroupLimit.read(data);
      if (hasFlag(flags, QgroupLimitFlag.MAX_RFER)) group.maxReferenced = maxReferenced;
      if (hasFlag(flags, QgroupLimitFlag.MAX_EXCL)) group.maxExclusive = maxExclusive;
    } else if (key.type === ItemType.QGROUP_RELATION && group && key.objectid < key.offset) {
      // A membership is stored both ways round; a parent has the greater id.
      group.children.push(key.objectid);
      all.get(key.objectid)?.parents.push(group.id);
    }
  }
  return [...all.values()];
}
