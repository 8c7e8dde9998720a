import {
  address,
  type Context,
  choice,
  command,
  flag,
  imagePaths,
  integer,
  option,
  optional,
  path,
  readImage,
} from "@btrfs-toolbox/command";
import { BtrfsError, type Filesystem, showName } from "@btrfs-toolbox/core";
import { describeUse, findMount } from "@btrfs-toolbox/host";
import { type CheckOptions, type CheckResult, checkFilesystem, PHASE_COUNT } from "../check.ts";
import type { Finding } from "../finding.ts";

function showFinding({ message, path }: Finding): string {
  return path ? `${message} (${showName(path)})` : message;
}

function summaryLines({ findingCount, totals }: CheckResult): string[] {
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

function narration(context: Context): CheckOptions {
  if (context.format === "json") return context.job;
  return {
    ...context.job,
    onPhase: (number, title) => context.verbosity >= 0 && context.note(`[${number}/${PHASE_COUNT}] ${title}`),
    onFinding: (finding) => context.error(showFinding(finding)),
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

export const check = command({
  name: "check",
  summary: "Check an unmounted filesystem for damage",
  supports: ["json", "image"],
  operands: { device: optional(path) },
  options: {
    superblockCopy: option("s|super", integer(0, 2), "use this copy of the superblock"),
    useBackupRoot: flag("b|backup", "use the newest backup root that can be read"),
    treeRoot: option("r|tree-root", address, "use the root tree that starts at this address"),
    chunkRoot: option("chunk-root", address, "use the chunk tree that starts at this address"),
    readonly: flag("readonly", "change nothing; this is the default"),
    force: flag("force", "check even while mounted"),
    mode: option("mode", choice(["original", "orig", "lowmem"]), "accepted; one checker serves both modes"),
    checkData: flag("check-data-csum", "verify all data too, on every mirror and through the parity"),
    progress: flag("p|progress", "show progress"),
  },
  async run({ device, force, checkData, superblockCopy, useBackupRoot, treeRoot, chunkRoot }, context) {
    // The checker reports damage in the chunk tree itself.
    const opening = { superblockCopy, useBackupRoot, treeRoot, chunkRoot, onChunkDamage: (): void => {} };
    const request = { ...opening, devices: device ? [device] : [] };
    const paths = imagePaths(context, request);
    context.info("Opening filesystem to check...");
    refuseMounted(paths, force, context);
    return await readImage(context, request, async (filesystem: Filesystem) => {
      context.info(`Checking filesystem on ${showName(paths[0] as Buffer)}`);
      context.info(`UUID: ${filesystem.superblock.fsid}`);
      const result = await checkFilesystem(filesystem, { ...narration(context), checkData });
      context.report(result, summaryLines);
      return result.findingCount === 0 ? 0 : 1;
    });
  },
});
