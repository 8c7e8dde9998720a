import { BtrfsError, type Device, formatSize, openFilesystem, type Uuid, untilZero } from "@btrfs-toolbox/core";
import { heldInMemory } from "./held-writes.ts";
import { openSavedImage } from "./saved-image.ts";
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

/** Brings back the filesystem that was converted, as it was then. The device stays open. */
export async function rollBack(target: Device, { dryRun, onStart }: RollbackOptions = {}): Promise<void> {
  const device = dryRun ? heldInMemory(target) : target;
  if ((await settleSwitch(device)) === "original") return;
  const filesystem = await openFilesystem([heldInMemory(device)]);
  const { label, fsid, devItem } = filesystem.superblock;
  const image = openSavedImage(filesystem);
  if (image.size > device.size) {
    const problem = `it has become smaller than the original's ${formatSize(image.size)}; enlarge it first`;
    throw new BtrfsError("no-space", `cannot roll back ${device.name}: ${problem}`);
  }
  onStart?.({ label: untilZero(label), uuid: fsid, image: image.path });
  switchToOriginal(device, image, devItem.totalBytes);
}
