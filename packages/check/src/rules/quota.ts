// Quota groups against a count of the extents.
import {
  countQgroups,
  type Filesystem,
  hasFlag,
  ItemType,
  isSimpleQuota,
  makeKey,
  QGROUP_STATUS_KEY,
  QgroupInfo,
  type QgroupStatus,
  QgroupStatusFlag,
  type QgroupUsage,
  qgroupInfoKey,
  qgroupLevel,
  readQuotaStatus,
  showQgroupId,
  TreeId,
} from "@btrfs-toolbox/core";
import { type Inspection, ifReadable } from "../inspection.ts";

export interface QgroupCount {
  readonly id: bigint;
  readonly stored: QgroupInfo;
  readonly counted: QgroupUsage;
}

const tree = TreeId.QUOTA_TREE;

export function countedQgroups(inspection: Inspection): QgroupCount[] {
  const status = readQuotaStatus(inspection);
  if (!status) return [];
  const usage = countQgroups(inspection.filesystem, status);
  return [...inspection.items(tree)]
    .filter(({ key }) => key.type === ItemType.QGROUP_INFO)
    .map(({ key: { offset: id }, data }) => ({
      id,
      stored: QgroupInfo.read(data),
      counted: usage.get(id) ?? { referenced: 0n, exclusive: 0n },
    }));
}

export function isMiscounted({ stored, counted }: QgroupCount): boolean {
  return stored.referenced !== counted.referenced || stored.exclusive !== counted.exclusive;
}

export function awaitsRescan({ superblock }: Filesystem, status: QgroupStatus): boolean {
  const isBehind = !isSimpleQuota(status) && status.generation !== superblock.generation;
  return isBehind || hasFlag(status.flags, QgroupStatusFlag.RESCAN | QgroupStatusFlag.INCONSISTENT);
}

function checkRelations(inspection: Inspection): void {
  for (const { key } of inspection.items(tree)) {
    if (key.type !== ItemType.QGROUP_RELATION) continue;
    const complain = (text: string): void => inspection.reportItem("qgroup", tree, key, text);
    if (!inspection.get(tree, makeKey(key.offset, key.type, key.objectid))) complain("lacks its reverse");
    else if (qgroupLevel(key.objectid) === qgroupLevel(key.offset)) complain("relates two qgroups of one level");
    else if (!inspection.get(tree, qgroupInfoKey(key.offset))) complain("names a qgroup that does not exist");
  }
}

/** Counting follows the extent tree's references, so it means nothing unless they are right. */
export function checkQuotas(inspection: Inspection, canCount: boolean): void {
  if (!inspection.isWhole(tree)) return;
  const status = readQuotaStatus(inspection);
  if (!status) {
    inspection.reportItem("qgroup", tree, QGROUP_STATUS_KEY, "is missing");
    return;
  }
  checkRelations(inspection);
  if (awaitsRescan(inspection.filesystem, status)) {
    inspection.warn("the quota groups await a rescan, so their numbers are not compared");
    return;
  }
  for (const group of (canCount && ifReadable(() => countedQgroups(inspection))) || []) {
    if (!isMiscounted(group)) continue;
    const { id, stored, counted } = group;
    const said = `says ${stored.referenced} bytes referenced and ${stored.exclusive} exclusive`;
    const message = `qgroup ${showQgroupId(id)} ${said}, but has ${counted.referenced} and ${counted.exclusive}`;
    inspection.report("qgroup", message, { tree, key: qgroupInfoKey(id) });
  }
}
