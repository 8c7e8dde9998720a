// What `check` prints. Scripts read the summary and the two reports, so they keep btrfs-progs' layout.
import { showName, showQgroupId } from "@btrfs-toolbox/core";
import type { CheckResult } from "../check.ts";
import type { QuotaReport, SharedExtent } from "../reports.ts";
import { isMiscounted } from "../rules/quota.ts";

export function withPath({ message, path }: { message: string; path?: Buffer }): string {
  return path ? `${message} (${showName(path)})` : message;
}

export function summaryLines({ findingCount, totals }: CheckResult): string[] {
  return [
    `found ${totals.used} bytes used, ${findingCount === 0 ? "no error" : "error(s)"} found`,
    `total csum bytes: ${totals.checksums}`,
    `total tree bytes: ${totals.trees}`,
    `total fs tree bytes: ${totals.fileTrees}`,
    `total extent tree bytes: ${totals.extentTree}`,
    `btree space waste bytes: ${totals.treeWaste}`,
    `file data blocks allocated: ${totals.dataAllocated}`,
    ` referenced ${totals.dataReferenced}`,
  ];
}

export function* quotaLines({ qgroups, awaitsRescan }: QuotaReport): Generator<string, void> {
  if (awaitsRescan) yield "The quota groups await a rescan, so differences are to be expected";
  for (const group of qgroups) {
    yield `Counts for qgroup id: ${showQgroupId(group.id)} ${isMiscounted(group) ? "are different" : ""}`;
    for (const name of ["referenced", "exclusive"] as const) {
      const [counted, stored, compressed] = [
        group.counted[name],
        group.stored[name],
        group.stored[`${name}Compressed`],
      ];
      yield `our:\t\t${name} ${counted} ${name} compressed ${counted}`;
      yield `disk:\t\t${name} ${stored} ${name} compressed ${compressed}`;
      if (counted !== stored) yield `diff:\t\t${name} ${counted - stored} ${name} compressed ${counted - stored}`;
    }
  }
}

export function* extentLines(extents: Iterable<SharedExtent>): Generator<string, void> {
  yield "Offset\t\tLen\tRoot Refs\tRoots";
  for (const { start, length, subvolumes } of extents) {
    yield `${start}\t${length}\t${String(subvolumes.length).padStart(3)}\t${subvolumes.join(" ")}`;
  }
}
