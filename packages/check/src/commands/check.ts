import {
  address,
  CHANGES_IMAGE,
  type Context,
  choice,
  clearSpaceCache,
  command,
  flag,
  holdImage,
  type ImageRequest,
  imagePaths,
  integer,
  option,
  optional,
  path,
  readImage,
  shownAs,
  spaceCacheVersion,
  unsigned64,
  usageError,
} from "@btrfs-toolbox/command";
import { BtrfsError, type Filesystem, type Progress, showName } from "@btrfs-toolbox/core";
import { describeUse, findMount } from "@btrfs-toolbox/host";
import { type CheckOptions, checkFilesystem, PHASE_COUNT } from "../check.ts";
import type { RepairOptions } from "../repair/repair.ts";
import { reportQuotas, subvolumeExtents } from "../reports.ts";
import { isMiscounted } from "../rules/quota.ts";
import { extentLines, quotaLines, summaryLines, withPath } from "./check-text.ts";

const DELAY_SECONDS = 10;
const REPAIR_WARNING = `WARNING:

\tRepair changes the filesystem by inference, and drops what it cannot read.
\tIf the hardware is at fault, copy the devices or get the files out first.
\t--dry-run shows the whole outcome and writes nothing.
\t--undo-file FILE saves what is overwritten, so that it can be put back.
\tRepair starts in ${DELAY_SECONDS} seconds, or at once with --force. Ctrl-C stops it.`;

/** Where there is no terminal to draw a bar on: a line a second. */
function progressLines(context: Context): (progress: Progress) => void {
  let next = 0;
  return ({ phase, done, total }) => {
    if (Date.now() < next) return;
    next = Date.now() + 1000;
    context.note(`${phase}: ${done}${total ? ` of ${total}` : ""} bytes`);
  };
}

function narration(context: Context, showsProgress: boolean): CheckOptions {
  const job = {
    ...context.job,
    onProgress: context.job.onProgress ?? (showsProgress ? progressLines(context) : undefined),
  };
  if (context.format === "json") return job;
  return {
    ...job,
    onPhase: (number, title) => context.verbosity >= 0 && context.note(`[${number}/${PHASE_COUNT}] ${title}`),
    onFinding: (finding) => context.error(withPath(finding)),
  };
}

function refuseMounted(devices: readonly Buffer[], force: boolean, context: Context): void {
  for (const device of devices) {
    const use = findMount(device);
    if (!use) continue;
    const state = describeUse(showName(device), use);
    if (!force) throw new BtrfsError("busy", `${state}; unmount it, or check it as it is with --force`);
    context.warn(`${state}; what changes meanwhile may look like damage`);
  }
}

function announce(context: Context, title: string, request: ImageRequest, { superblock }: Filesystem): void {
  context.info(`${title} ${showName(imagePaths(context, request)[0] as Buffer)}`);
  context.info(`UUID: ${superblock.fsid}`);
}

function repairImage(context: Context, request: ImageRequest, options: RepairOptions, force: boolean): Promise<number> {
  context.info("enabling repair mode");
  context.info("Opening filesystem to check...");
  return holdImage(context, request, async (filesystem) => {
    if (!force && !context.dryRun) {
      context.note(REPAIR_WARNING);
      context.countdown(DELAY_SECONDS);
    }
    announce(context, "Checking filesystem on", request, filesystem);
    const { repairFilesystem } = await import("../repair/repair.ts");
    const { before, changes, after } = await repairFilesystem(filesystem, {
      ...options,
      mayDropLog: () =>
        context.dryRun || context.confirm("Repair has to drop the log, and with it the last fsyncs. Go on?"),
      onChange: (change) => context.info(`repair: ${withPath(change)}`),
    });
    for (const finding of context.format === "text" ? after.findings : [])
      context.error(`not mended: ${withPath(finding)}`);
    if (after.findings.some(({ kind }) => kind === "file-checksums")) {
      context.warn("--init-csum-tree computes checksums from the data as it is, right or wrong");
    }
    if (context.dryRun) context.info("dry run: nothing was written");
    context.report({ ...after, found: before.findings, changes }, summaryLines);
    return after.findingCount === 0 ? 0 : 1;
  });
}

export const check = command({
  name: "check",
  summary: "Check an unmounted filesystem for damage, and repair it",
  description: `Reads all metadata, and prints a sentence for each thing that is wrong. The status is 0 if nothing is.
Further members of an array are found among block devices, or named with --image.

Nothing is written without --repair or one of the --init options. Try those with --dry-run first, and keep an
--undo-file.`,
  supports: ["json", ...CHANGES_IMAGE],
  operands: { device: optional(path) },
  options: {
    superblockCopy: option("s|super", integer(0, 2), "use this copy of the superblock"),
    useBackupRoot: flag("b|backup", "use the newest backup root that can be read"),
    treeRoot: option("r|tree-root", address, "use the root tree that starts at this address"),
    chunkRoot: option("chunk-root", address, "use the chunk tree that starts at this address"),
    readonly: flag("readonly", "change nothing, which is the default"),
    repair: flag("repair", "mend what is found"),
    force: flag("force", "check even while mounted; repair without the warning and the delay"),
    mode: option(
      "mode",
      shownAs("MODE", choice(["original", "orig", "lowmem"])),
      "original or lowmem: one checker serves both",
    ),
    initChecksumTree: flag("init-csum-tree", "repair, and compute all data checksums anew"),
    initExtentTree: flag("init-extent-tree", "repair, and rebuild the extent tree"),
    checkData: flag("check-data-csum", "verify all data too, on every mirror and through the parity"),
    qgroupReport: flag("Q|qgroup-report", "only compare each quota group with a count"),
    subvolume: option(
      "E|subvol-extents",
      shownAs("ID", unsigned64),
      "only list the extents of a subvolume, and who shares them",
    ),
    spaceCache: option("clear-space-cache", spaceCacheVersion, "only do what 'btrfs rescue clear-space-cache' does"),
    progress: flag("p|progress", "show progress even without a terminal"),
  },
  async run(values, context) {
    const { device, force, checkData, subvolume, initChecksumTree, initExtentTree } = values;
    const { superblockCopy, useBackupRoot, treeRoot, chunkRoot } = values;
    // The checker reports damage in the chunk tree itself.
    const opening = { superblockCopy, useBackupRoot, treeRoot, chunkRoot, onChunkDamage: (): void => {} };
    const request = { ...opening, devices: device ? [device] : [] };
    if (!device && context.images.length === 0)
      throw usageError("missing <device>; usage: btrfs check [options] <device>");
    const { spaceCache } = values;
    if (spaceCache) {
      if (values.readonly) throw usageError("--readonly does not go with --clear-space-cache");
      context.info("Opening filesystem to check...");
      return await holdImage(context, { ...request, onChunkDamage: undefined }, (filesystem) => {
        announce(context, "Checking filesystem on", request, filesystem);
        return clearSpaceCache(context, filesystem, spaceCache);
      });
    }
    const options = { ...narration(context, values.progress), checkData };
    if (values.repair || initChecksumTree || initExtentTree) {
      if (values.readonly || values.qgroupReport || subvolume !== undefined) {
        throw usageError("--readonly, --qgroup-report and --subvol-extents do not go with repairing");
      }
      return await repairImage(context, request, { ...options, initChecksumTree, initExtentTree }, force);
    }
    if (context.undoFile !== undefined) throw usageError("--undo-file needs --repair: a check writes nothing");

    context.info("Opening filesystem to check...");
    refuseMounted(imagePaths(context, request), force, context);
    return await readImage(context, request, async (filesystem) => {
      if (values.qgroupReport) {
        const report = reportQuotas(filesystem);
        announce(context, "Print quota groups for", request, filesystem);
        context.report(report, quotaLines);
        return !report.awaitsRescan && report.qgroups.some(isMiscounted) ? 1 : 0;
      }
      if (subvolume !== undefined) {
        filesystem.tree(subvolume);
        announce(context, `Print extent state for subvolume ${subvolume} on`, request, filesystem);
        context.report(subvolumeExtents(filesystem, subvolume), extentLines);
        return 0;
      }
      announce(context, "Checking filesystem on", request, filesystem);
      const result = await checkFilesystem(filesystem, options);
      context.report(result, summaryLines);
      return result.findingCount === 0 ? 0 : 1;
    });
  },
});
