// Turning quotas on and off, and arranging qgroups, by the kernel's rules.
import { keysOf } from "../btree/index.ts";
import { BtrfsError } from "../errors.ts";
import {
  Incompat,
  ItemType,
  isSubvolumeId,
  makeKey,
  QgroupInfo,
  QgroupLimit,
  QgroupLimitFlag,
  QgroupStatusFlag,
  qgroupLevel,
  showQgroupId,
  TreeId,
  withFlag,
} from "../format/index.ts";
import { SystemError } from "../system-error.ts";
import { dropTree, qgroupInfoKey, qgroupLimitKey, type Transaction } from "../transaction/index.ts";

const { QUOTA_TREE } = TreeId;

export function hasQgroup(transaction: Transaction, id: bigint): boolean {
  return transaction.quota.status !== undefined && transaction.get(QUOTA_TREE, qgroupInfoKey(id)) !== undefined;
}

function requireQuotas({ quota, filesystem }: Transaction): void {
  if (!quota.status) throw new BtrfsError("invalid-argument", `quotas are not enabled on ${filesystem.name}`);
}

function requireQgroup(transaction: Transaction, id: bigint): void {
  requireQuotas(transaction);
  if (!hasQgroup(transaction, id)) throw new SystemError("ENOENT", `qgroup ${showQgroupId(id)}`);
}

/** Does nothing if they are on, in either mode. Simple quotas count only what is written from now on. */
export function enableQuotas(transaction: Transaction, { simple = false } = {}): void {
  const { filesystem, quota, generation } = transaction;
  if (quota.status) return;
  dropTree(transaction, QUOTA_TREE);
  transaction.createTree(QUOTA_TREE, { uuid: transaction.clock.newUuid("quota tree") });
  const flags = withFlag(QgroupStatusFlag.ON, QgroupStatusFlag.SIMPLE_MODE, simple);
  quota.status = { version: 1n, generation, flags, rescan: 0n, enableGeneration: simple ? generation : 0n };
  if (simple) filesystem.superblock.incompatFlags |= Incompat.SIMPLE_QUOTA;
  for (const { key, item } of filesystem.roots()) {
    if (isSubvolumeId(key.objectid) && item.refs > 0) createQgroup(transaction, key.objectid);
  }
  quota.rescan();
}

/** The owner marks that simple quotas left on extents stay, and with them the feature bit. */
export function disableQuotas(transaction: Transaction): void {
  dropTree(transaction, QUOTA_TREE);
  transaction.quota.status = undefined;
}

export function rescanQuotas(transaction: Transaction): void {
  requireQuotas(transaction);
  transaction.quota.rescan();
  transaction.touch();
}

export function createQgroup(transaction: Transaction, id: bigint): void {
  requireQuotas(transaction);
  if (hasQgroup(transaction, id)) throw new SystemError("EEXIST", `cannot create qgroup ${showQgroupId(id)}`);
  transaction.put(QUOTA_TREE, qgroupInfoKey(id), QgroupInfo.encode({ generation: transaction.generation }));
  transaction.put(QUOTA_TREE, qgroupLimitKey(id), QgroupLimit.encode({}));
}

function relatives({ filesystem }: Transaction, id: bigint): bigint[] {
  return Array.from(filesystem.items(QUOTA_TREE, keysOf(id, ItemType.QGROUP_RELATION)), ({ key }) => key.offset);
}

function setRelation(transaction: Transaction, a: bigint, b: bigint, isRelated: boolean): void {
  for (const key of [makeKey(a, ItemType.QGROUP_RELATION, b), makeKey(b, ItemType.QGROUP_RELATION, a)]) {
    if (isRelated) transaction.put(QUOTA_TREE, key, Buffer.alloc(0));
    else transaction.remove(QUOTA_TREE, key);
  }
}

function usesSpace(transaction: Transaction, id: bigint): boolean {
  const info = transaction.get(QUOTA_TREE, qgroupInfoKey(id));
  return info !== undefined && QgroupInfo.get.referenced(info) > 0n;
}

/** Whether a qgroup has no member, or at level 0 no subvolume and nothing that simple quotas still charge it for. */
export function isQgroupUnused(transaction: Transaction, id: bigint): boolean {
  if (qgroupLevel(id) > 0n) return relatives(transaction, id).every((other) => other > id);
  return !transaction.filesystem.findRoot(id) && !(transaction.quota.isSimple && usesSpace(transaction, id));
}

export function destroyQgroup(transaction: Transaction, id: bigint): void {
  requireQgroup(transaction, id);
  if (!isQgroupUnused(transaction, id)) throw new SystemError("EBUSY", `cannot destroy qgroup ${showQgroupId(id)}`);
  for (const parent of relatives(transaction, id)) setRelation(transaction, id, parent, false);
  transaction.remove(QUOTA_TREE, qgroupInfoKey(id));
  transaction.remove(QUOTA_TREE, qgroupLimitKey(id));
}

/** Puts `member` into `parent`, or takes it out. The numbers are exact after the commit. */
export function setQgroupMembership(transaction: Transaction, member: bigint, parent: bigint, isMember: boolean): void {
  requireQgroup(transaction, member);
  requireQgroup(transaction, parent);
  const what = `qgroup ${showQgroupId(member)} ${isMember ? "cannot join" : "cannot leave"} ${showQgroupId(parent)}`;
  if (qgroupLevel(member) >= qgroupLevel(parent)) throw new SystemError("EINVAL", what);
  if (relatives(transaction, member).includes(parent) === isMember)
    throw new SystemError(isMember ? "EEXIST" : "ENOENT", what);
  setRelation(transaction, member, parent, isMember);
  if (usesSpace(transaction, member)) transaction.quota.rescan();
}

export interface QgroupLimits {
  /** Absent leaves a limit as it is, and "none" lifts it. */
  readonly referenced?: bigint | "none";
  readonly exclusive?: bigint | "none";
}

export function limitQgroup(transaction: Transaction, id: bigint, { referenced, exclusive }: QgroupLimits): void {
  requireQgroup(transaction, id);
  const limit = QgroupLimit.read(transaction.get(QUOTA_TREE, qgroupLimitKey(id)) ?? QgroupLimit.encode({}));
  const changes = [
    ["maxReferenced", QgroupLimitFlag.MAX_RFER, referenced] as const,
    ["maxExclusive", QgroupLimitFlag.MAX_EXCL, exclusive] as const,
  ];
  for (const [field, flag, value] of changes) {
    if (value === undefined) continue;
    limit[field] = value === "none" ? 0n : value;
    limit.flags = withFlag(limit.flags, flag, value !== "none");
  }
  transaction.put(QUOTA_TREE, qgroupLimitKey(id), QgroupLimit.encode(limit));
}
