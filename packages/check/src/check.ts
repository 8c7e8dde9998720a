// The order of the rules. One walk through the trees feeds all those that need every item.
import { CompatRo, type Filesystem, type JobOptions, TreeId } from "@btrfs-toolbox/core";
import { DataHelper } from "./data-helper.ts";
import type { Finding } from "./finding.ts";
import { Inspection } from "./inspection.ts";
import { ChecksumCheck } from "./rules/checksums.ts";
import { checkChunks } from "./rules/chunks.ts";
import { findBadData } from "./rules/data.ts";
import { type ExtentTable, loadExtents, Trait } from "./rules/extent-items.ts";
import { checkFreeSpaceTree } from "./rules/free-space-tree.ts";
import { type FilesSummary, InodeCheck } from "./rules/inodes.ts";
import { checkBlock } from "./rules/items.ts";
import { checkLog } from "./rules/log.ts";
import { checkPreallocated } from "./rules/preallocated.ts";
import { checkQuotas } from "./rules/quota.ts";
import { ReferenceCheck } from "./rules/references.ts";
import { checkRootItems } from "./rules/root-items.ts";
import { checkSpaceCache } from "./rules/space-cache.ts";
import { checkSubvolumes, checkUuidTree } from "./rules/subvolumes.ts";
import { checkSuperblocks } from "./rules/superblock.ts";
import { addToTotals, noTotals, type Totals } from "./totals.ts";
import { collectPointers } from "./walk/pointers.ts";
import { isLiveFileTree, listRoots, type Root } from "./walk/roots.ts";
import { Walker } from "./walk/walker.ts";

export const PHASE_COUNT = 8;

export interface CheckOptions extends JobOptions {
  /** Also read all data that has checksums, from every mirror and through the parity. */
  readonly checkData?: boolean;
  /** Hears of each phase as it starts, counted from 1. */
  readonly onPhase?: (number: number, title: string) => void;
  /** Hears of each finding as it is made. */
  readonly onFinding?: (finding: Finding) => void;
}

export interface CheckResult {
  /** None for a sound filesystem. Past `MAX_FINDINGS` they are only counted. */
  readonly findings: Finding[];
  readonly findingCount: number;
  readonly totals: Totals;
}

const MAX_FINDINGS = 200_000;

function walkTrees(inspection: Inspection, roots: readonly Root[], extents: ExtentTable, totals: Totals) {
  const references = new ReferenceCheck(inspection, extents);
  const checksums = new ChecksumCheck(inspection);
  const inodes = new InodeCheck(inspection, checksums.covered);
  const walker = new Walker<FilesSummary>(inspection, {
    isShared: (bytenr) => extents.has(extents.indexOf(bytenr), Trait.SHARED),
    pointer: (edge, target) => references.addBlockPointer(edge, target),
    block(block, tree) {
      checkBlock(inspection, block, tree);
      references.addBlock(block, tree);
      addToTotals(totals, block);
      if (tree === TreeId.CSUM_TREE && block.level === 0) checksums.addLeaf(block);
    },
    summarize: (leaf, tree) => inodes.summarize(leaf, tree),
    join: (parts) => inodes.join(parts),
  });
  const summaries = new Map<bigint, FilesSummary>();
  for (const root of roots) {
    const summary = walker.walk(root);
    if (summary && isLiveFileTree(root)) summaries.set(root.id, summary);
  }
  return { references, checksums, inodes, summaries };
}

function checkData(
  inspection: Inspection,
  roots: readonly Root[],
  extents: ExtentTable,
  checksums: ChecksumCheck,
  helper: DataHelper,
): void {
  if (inspection.isMetadataOnly) {
    inspection.warn("this is a dump of metadata, with no data to verify");
    return;
  }
  const bad =
    inspection.isWhole(TreeId.ROOT_TREE) && checksums.bytes > 0
      ? findBadData(inspection, checksums.covered, helper)
      : [];
  if (bad.length === 0) return;
  // A run is reported once for each extent that it touches, so that each file is named.
  const pieces = bad.flatMap((run) => {
    const found = [];
    for (let at = run.logical, end = at + run.length; at < end; ) {
      const index = extents.firstAfter(at);
      const next = index < extents.count ? Math.min(end, extents.end(index)) : end;
      found.push({ ...run, logical: at, length: next - at, extent: index < extents.count ? extents.start(index) : 0 });
      at = next;
    }
    return found;
  });
  const pointers = collectPointers(inspection, roots, () => false, new Set(pieces.map(({ extent }) => extent)));
  for (const { kind, subject, extent, ...place } of pieces) {
    const { tree, key } = pointers.get(extent)?.[0] ?? {};
    const message = `${subject} of the ${place.length} bytes of data at ${place.logical} fails its checksum`;
    inspection.report(kind, message, { tree, key, ...place });
  }
}

async function runPhases(filesystem: Filesystem, options: CheckOptions, helper?: DataHelper): Promise<CheckResult> {
  const findings: Finding[] = [];
  let findingCount = 0;
  const inspection = new Inspection(filesystem, options, (finding) => {
    if (findingCount++ < MAX_FINDINGS) findings.push(finding);
    options.onFinding?.(finding);
  });
  let phases = 0;
  const phase = (title: string): void => options.onPhase?.(++phases, `checking ${title}`);
  const totals = noTotals();

  phase(filesystem.superblock.logRoot === 0 ? "log skipped (none written)" : "log");
  const logged = checkLog(inspection);

  phase("root items");
  await checkSuperblocks(inspection);
  const roots = listRoots(inspection);
  checkRootItems(inspection, roots);

  phase("extents");
  const extents = loadExtents(inspection);
  const { references, checksums, inodes, summaries } = walkTrees(inspection, roots, extents, totals);
  references.finish(roots);
  const hasSoundReferences =
    inspection.incomplete.size === 0 && !findings.some(({ kind }) => kind.startsWith("extent-"));
  checkChunks(inspection, extents);

  const hasFreeSpaceTree = filesystem.hasCompatRo(CompatRo.FREE_SPACE_TREE);
  phase(hasFreeSpaceTree ? "free space tree" : "free space cache");
  (hasFreeSpaceTree ? checkFreeSpaceTree : checkSpaceCache)(inspection, extents);

  phase("fs roots");
  for (const [tree, summary] of summaries) inodes.finish(tree, summary);

  phase(options.checkData ? "csums against data" : "only csums items (without verifying data)");
  checksums.finish(extents, logged);
  if (inodes.hasSummedPrealloc && hasSoundReferences) checkPreallocated(inspection, roots, checksums.covered);
  if (helper) checkData(inspection, roots, extents, checksums, helper);

  phase("root refs");
  checkSubvolumes(inspection, roots);
  checkUuidTree(inspection, roots);

  const hasQuotas = roots.some(({ id }) => id === TreeId.QUOTA_TREE);
  phase(hasQuotas ? "quota groups" : "quota groups skipped (not enabled on this FS)");
  if (hasQuotas) checkQuotas(inspection, hasSoundReferences);

  return { findings, findingCount, totals: { ...totals, used: extents.bytes, checksums: checksums.bytes } };
}

/** Checks what is on the devices, and writes nothing. Damage is not thrown: it is in the result. */
export async function checkFilesystem(filesystem: Filesystem, options: CheckOptions = {}): Promise<CheckResult> {
  // Its thread starts while the trees are read.
  const helper = options.checkData ? new DataHelper(filesystem) : undefined;
  try {
    return await runPhases(filesystem, options, helper);
  } finally {
    helper?.close();
  }
}
