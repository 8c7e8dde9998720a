// The target becomes the old device: the same id, UUID and stripes. So no chunk changes, and until the target has a
// superblock, nothing has.
import {
  BtrfsError,
  type Chunk,
  ChunkZones,
  checkpoint,
  type DevItem,
  type Device,
  type Filesystem,
  isUnreadable,
  requireWritable,
  requireZoneSize,
  sum,
  TreeId,
  transact,
  tryReadSuperblock,
  writeSuperblock,
} from "@btrfs-toolbox/core";
import { refuseOverwriting } from "@btrfs-toolbox/host";
import { deviceStatsKey, eraseSuperblocks, requireEverythingReadable } from "../device/image.ts";
import { wipeNewDevice } from "../device/new-device.ts";
import { requireLargeEnough } from "../device/rules.ts";
import { type CopyOptions, copyChunk } from "../relocate/copy.ts";
import { describeHolders } from "../relocate/holders.ts";
import { keepRedundancy, type RelocateOptions } from "../relocate/relocate.ts";
import { imageLayout, isWritableIn } from "../space/layout.ts";
import type { Replacement } from "../volumes.ts";

/** Reads the old device only if the others will not do. */
function copyAvoiding(filesystem: Filesystem, devid: bigint, chunk: Chunk, options: CopyOptions): void {
  const { devices } = filesystem.volume;
  const source = devices.get(devid);
  // The extent tree may be on the old device alone, and is then read from there as well.
  if (source && chunk.profile.tolerates > 0) {
    devices.delete(devid);
    try {
      copyChunk(filesystem, chunk, { ...options, onLost: undefined });
      return;
    } catch (error) {
      if (!isUnreadable(error)) throw error;
    } finally {
      devices.set(devid, source);
    }
  }
  copyChunk(filesystem, chunk, options);
}

export async function replaceImageDevice(
  filesystem: Filesystem,
  target: Device,
  { devid, avoidSource, target: wanted }: Replacement,
  options: RelocateOptions,
): Promise<void> {
  const { volume, superblock, checksum } = filesystem;
  const allow = ["missing-device"] as const;
  requireWritable(filesystem, allow);
  const devItem = filesystem.devItems.get(devid) as DevItem;
  const source = volume.devices.get(devid);
  if (source && !isWritableIn(filesystem, devItem)) {
    throw new BtrfsError("read-only", `${options.subject}: it is a seed; add the new device, and remove this one`);
  }
  requireEverythingReadable(filesystem, options.subject);
  requireLargeEnough(target.name, target.size, devItem.totalBytes);
  requireZoneSize(target, filesystem.zoneSize);
  const groups = imageLayout(filesystem).groups.filter(({ chunk }) => chunk.stripes.some((one) => one.devid === devid));
  const withTarget = new Map(volume.devices).set(devid, target);
  if (
    groups.some(
      ({ chunk }) => new ChunkZones(withTarget, chunk).capacity < new ChunkZones(volume.devices, chunk).capacity,
    )
  ) {
    const reason = `the zones of ${target.name} hold less than the old ones; add the new device, and remove this one`;
    throw new BtrfsError("no-space", `${options.subject}: ${reason}`);
  }
  // A run that was cut off at its very end leaves the target a twin of the old device.
  const found = await tryReadSuperblock(target);
  const isTwin =
    !(found instanceof BtrfsError) && found.devItem.uuid === devItem.uuid && found.generation === superblock.generation;
  if (!wanted.force && !isTwin) refuseOverwriting(target);
  wipeNewDevice(target, wanted);

  const total = sum(groups, ({ used }) => used);
  const lost = new Set<string>();
  let done = 0;
  const copying: CopyOptions = {
    copiesData: options.copiesData,
    substitutes: new Map([[devid, target]]),
    onLost: (logical) => lost.add(describeHolders(filesystem, logical)),
    onCopied(bytes) {
      done = Math.min(total, done + bytes);
      checkpoint(options, { phase: "replacing", unit: "bytes", done, total });
    },
  };
  for (const { chunk } of groups) {
    if (avoidSource) copyAvoiding(filesystem, devid, chunk, copying);
    else copyChunk(filesystem, chunk, copying);
    // Past its last extent, a zone is as far written as the one that it stands for.
    new ChunkZones(withTarget, chunk).level(new ChunkZones(volume.devices, chunk).written);
  }
  for (const name of lost) options.onWarning?.(`${name} has no good copy, and is as damaged as before`);

  target.flush();
  writeSuperblock(target, { ...superblock, devItem }, checksum);
  target.flush();
  volume.devices.set(devid, target);
  filesystem.members.push({ device: target, superblock: { ...superblock, devItem } });
  try {
    if (source) eraseSuperblocks(source);
  } catch (error) {
    if (!isUnreadable(error)) throw error;
    options.onWarning?.(`${error.message}; keep the old device away from this filesystem`);
  }
  // The old device is now a generation behind, should it turn up again. Its errors are not the target's.
  await transact(
    filesystem,
    (transaction) => {
      keepRedundancy(transaction);
      transaction.remove(TreeId.DEV_TREE, deviceStatsKey(devid));
      transaction.touch();
    },
    { allow },
  );
}
