import {
  BtrfsError,
  type Device,
  type Filesystem,
  formatSize,
  isSeed,
  openFilesystem,
  showName,
  type Uuid,
  untilZero,
} from "@btrfs-toolbox/core";
import { heldInMemory } from "./held-writes.ts";
import { openSavedImage, type SavedImage } from "./saved-image.ts";
import { settleSwitch, switchToOriginal } from "./switch.ts";

/** The btrfs that a rollback does away with. */
export interface RollbackSummary {
  readonly label: Buffer;
  readonly uuid: Uuid;
  /** The path of the saved image in it. */
  readonly image: Buffer;
}

export interface RollbackOptions {
  /** Sees whether it can be done, and writes nothing. */
  readonly dryRun?: boolean;
  readonly onStart?: (summary: RollbackSummary) => void;
}

/** Why writing back what was displaced would not give the original filesystem. */
function obstacle(filesystem: Filesystem, image: SavedImage, device: Device): string | undefined {
  if (filesystem.devItems.size > 1) return "it has several devices; first remove those that were added";
  if (isSeed(filesystem.superblock)) return "it is a seed, which others may depend on; first run 'btrfstune -S 0'";
  if (image.size > device.size)
    return `it has become smaller than the original's ${formatSize(image.size)}; enlarge it first`;
  const moved = image.firstMovedOffset();
  if (moved === undefined) return undefined;
  const remedy = `${showName(image.path)} can still be copied to another device`;
  return `a balance, or a change to the saved image, has moved its data at byte ${moved}; ${remedy}`;
}

/** Brings back the filesystem that was converted, as it was then. The device stays open. */
export async function rollBack(target: Device, { dryRun, onStart }: RollbackOptions = {}): Promise<void> {
  const device = dryRun ? heldInMemory(target) : target;
  if ((await settleSwitch(device)) === "original") return;
  const filesystem = await openFilesystem([heldInMemory(device)]);
  const { label, fsid, devItem } = filesystem.superblock;
  const image = openSavedImage(filesystem);
  const problem = obstacle(filesystem, image, device);
  if (problem) throw new BtrfsError("unsupported", `cannot roll back ${device.name}: ${problem}`);
  onStart?.({ label: untilZero(label), uuid: fsid, image: image.path });
  switchToOriginal(device, image, devItem.totalBytes);
}
