// The two reports that `check` gives in place of checking.
import { Backrefs, BtrfsError, extentsIn, type Filesystem, readQuotaStatus } from "@btrfs-toolbox/core";
import { Inspection } from "./inspection.ts";
import { awaitsRescan, countedQgroups, type QgroupCount } from "./rules/quota.ts";

export interface QuotaReport {
  readonly qgroups: QgroupCount[];
  /** Whether the stored numbers are known to be out of date. */
  readonly awaitsRescan: boolean;
}

export function reportQuotas(filesystem: Filesystem): QuotaReport {
  const status = readQuotaStatus(filesystem);
  if (!status) throw new BtrfsError("invalid-argument", `quotas are not enabled on ${filesystem.name}`);
  return { qgroups: countedQgroups(new Inspection(filesystem)), awaitsRescan: awaitsRescan(filesystem, status) };
}

export interface SharedExtent {
  readonly start: number;
  readonly length: number;
  readonly subvolumes: readonly bigint[];
}

/** The tree blocks and data extents that a subvolume reaches, each with all the subvolumes that do. */
export function* subvolumeExtents(filesystem: Filesystem, id: bigint): Generator<SharedExtent, void> {
  const backrefs = new Backrefs(filesystem);
  for (const extent of extentsIn(filesystem)) {
    const subvolumes = backrefs.rootsOf(extent);
    if (subvolumes.includes(id)) yield { start: extent.start, length: extent.length, subvolumes };
  }
}
