import { checkFilesystem } from "@btrfs-toolbox/check";
import {
  BtrfsError,
  type Device,
  openFilesystem,
  readSuperblockBytes,
  refuseZoned,
  type Superblock,
  type Uuid,
  writeSuperblock,
} from "@btrfs-toolbox/core";
import { buildInFreeSpace } from "./build.ts";
import { heldInMemory } from "./held-writes.ts";
import { openSavedImage } from "./saved-image.ts";
import { openSource } from "./source/open.ts";
import type { SourceSummary } from "./source/source.ts";
import { finishSwitch, settleSwitch, switchToBtrfs } from "./switch.ts";
import { chooseTarget, type Target, type TargetOptions } from "./target.ts";

export interface ConvertOptions extends TargetOptions {
  /** Hears what is about to be done, once the source has been accepted. */
  readonly onStart?: (plan: ConvertPlan) => void;
}

export interface ConvertPlan {
  readonly source: SourceSummary;
  readonly freeBytes: number;
  readonly target: Target;
}

export interface ConvertResult {
  readonly uuid: Uuid;
  /** Absent when only the last step of an interrupted conversion was left to do. */
  readonly metadataBytes?: number;
}

/** Checks the new filesystem as it will be, and only then makes it the device's. */
async function checkAndSwitch(device: Device, superblock: Superblock, target: Target): Promise<void> {
  const preview = heldInMemory(device);
  writeSuperblock(preview, superblock, target.checksum);
  const filesystem = await openFilesystem([preview]);
  const { onProgress, signal } = target;
  const [finding] = (await checkFilesystem(filesystem, { onProgress, signal })).findings;
  if (finding) {
    const outcome = `the original filesystem on ${device.name} is intact`;
    throw new BtrfsError("damaged", `the new filesystem failed its check: ${finding.message}; ${outcome}`);
  }
  switchToBtrfs(device, openSavedImage(filesystem), readSuperblockBytes(preview) as Buffer);
  await finishSwitch(device, superblock);
}

/** Apart from `convert`, so that the source's memory is free again for the check. */
async function build(device: Device, options: ConvertOptions) {
  const source = openSource(device, options);
  const { summary } = source;
  const target = await chooseTarget(device.name, summary, options);
  options.onStart?.({ source: summary, freeBytes: summary.blockCount * summary.blockSize - source.used.total, target });
  const { superblocks, metadataBytes } = buildInFreeSpace(device, source, target);
  return { target, superblock: superblocks[0] as Superblock, metadataBytes };
}

/** Turns the ext2, ext3, ext4 or reiserfs filesystem on a device into btrfs. The device stays open. */
export async function convert(on: Device, options: ConvertOptions = {}): Promise<ConvertResult> {
  refuseZoned(on, "a conversion would overwrite in place");
  const device = options.dryRun ? heldInMemory(on) : on;
  const interrupted = await settleSwitch(device);
  if (typeof interrupted === "object") {
    await finishSwitch(device, interrupted);
    return { uuid: interrupted.fsid };
  }
  const { target, superblock, metadataBytes } = await build(device, options);
  if (!options.dryRun) await checkAndSwitch(device, superblock, target);
  return { uuid: target.fsid, metadataBytes };
}
