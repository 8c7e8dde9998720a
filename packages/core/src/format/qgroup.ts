import { requireBytes, struct, u64, type ValueOf } from "./struct.ts";

export const QgroupStatusFlag = {
  ON: 1n << 0n,
  RESCAN: 1n << 1n,
  INCONSISTENT: 1n << 2n,
  SIMPLE_MODE: 1n << 3n,
} as const;

/** Quota tree. Key: (0, QGROUP_STATUS, 0). Simple quotas count only extents from `enableGeneration` on. */
export const QgroupStatus = struct({ version: u64, generation: u64, flags: u64, rescan: u64, enableGeneration: u64 });
export type QgroupStatus = ValueOf<typeof QgroupStatus>;

/** An item from before simple quotas lacks the last field. */
export function decodeQgroupStatus(data: Buffer): QgroupStatus {
  requireBytes(data, 0, QgroupStatus.offsetOf.enableGeneration);
  return QgroupStatus.read(Buffer.concat([data], QgroupStatus.size));
}

/** Key: (0, QGROUP_INFO, qgroup). Membership is two empty items, (a, QGROUP_RELATION, b) and its reverse. */
export const QgroupInfo = struct({
  generation: u64,
  referenced: u64,
  referencedCompressed: u64,
  exclusive: u64,
  exclusiveCompressed: u64,
});
export type QgroupInfo = ValueOf<typeof QgroupInfo>;

export const QgroupLimitFlag = {
  MAX_RFER: 1n << 0n,
  MAX_EXCL: 1n << 1n,
  RSV_RFER: 1n << 2n,
  RSV_EXCL: 1n << 3n,
  RFER_CMPR: 1n << 4n,
  EXCL_CMPR: 1n << 5n,
} as const;

/** Key: (0, QGROUP_LIMIT, qgroup). */
export const QgroupLimit = struct({
  flags: u64,
  maxReferenced: u64,
  maxExclusive: u64,
  reservedReferenced: u64,
  reservedExclusive: u64,
});
export type QgroupLimit = ValueOf<typeof QgroupLimit>;

const LEVEL_SHIFT = 48n;

/** At level 0, a qgroup's id is its subvolume's. */
export function qgroupId(level: bigint, number: bigint): bigint {
  return (level << LEVEL_SHIFT) | number;
}

export function qgroupLevel(id: bigint): bigint {
  return id >> LEVEL_SHIFT;
}

export function showQgroupId(id: bigint): string {
  return `${qgroupLevel(id)}/${BigInt.asUintN(Number(LEVEL_SHIFT), id)}`;
}
