// Finding the btrfs filesystems of this machine, and the one that a device belongs to.
import { statSync } from "node:fs";
import {
  BtrfsError,
  compareBigints,
  isUnreadable,
  type Superblock,
  sum,
  type Uuid,
  untilZero,
} from "@btrfs-toolbox/core";
import { openImage, type ScannedDevice, scanBlockDevices } from "@btrfs-toolbox/host";
import { ifAccessible, listMounts } from "@btrfs-toolbox/linux";
import { imageViews } from "./access/image-view.ts";
import { mountedViews } from "./access/mounted-view.ts";
import { TOP_PATH } from "./access/paths.ts";
import type { View } from "./access/view.ts";

export interface FilesystemSummary {
  readonly label: Buffer;
  readonly uuid: Uuid;
  readonly mountPoint?: Buffer;
  readonly totalDevices: number;
  readonly used: number;
  /** One without a path is missing. */
  readonly devices: { devid: bigint; size: number; used: number; path?: Buffer }[];
}

export function summarize(view: View, mountPoint?: Buffer): FilesystemSummary {
  const devices = view
    .devices()
    .map(({ devid, totalBytes, bytesUsed, path }) => ({ devid, size: totalBytes, used: bytesUsed, path }));
  const used = sum(view.spaces(), ({ usedBytes }) => usedBytes);
  return { label: view.label(), uuid: view.fsid, mountPoint, totalDevices: devices.length, used, devices };
}

/** Each once, by its first mount that this user can open. */
export function mountedFilesystems(): FilesystemSummary[] {
  const found = new Map<Uuid, FilesystemSummary>();
  for (const { mountPoint } of listMounts().filter(({ type }) => type === "btrfs")) {
    try {
      mountedViews.open(
        mountPoint,
        (view) => found.has(view.fsid) || found.set(view.fsid, summarize(view, mountPoint)),
      );
    } catch (error) {
      if (!(error instanceof BtrfsError)) throw error;
    }
  }
  return [...found.values()];
}

/** Undefined for anything but a block device. */
export function blockDeviceNumber(path: Buffer | undefined): bigint | undefined {
  const status = path && ifAccessible(() => statSync(path, { bigint: true }));
  return status?.isBlockDevice() ? status.rdev : undefined;
}

/** Where the filesystem on a block device is mounted, and which member the device is. */
export function findMountedMember(device: Buffer): { mountPoint: Buffer; devid: bigint } | undefined {
  const number = blockDeviceNumber(device);
  for (const { mountPoint, devices } of number === undefined ? [] : mountedFilesystems()) {
    const member = devices.find(({ path }) => blockDeviceNumber(path) === number);
    if (member && mountPoint) return { mountPoint, devid: member.devid };
  }
  return undefined;
}

/** Superblocks say enough, even of a filesystem that is too damaged or incomplete to open. */
function summarizeSuperblocks(members: readonly ScannedDevice[]): FilesystemSummary {
  const newest = members
    .map(({ superblock }) => superblock)
    .reduce((a: Superblock, b) => (b.generation > a.generation ? b : a));
  const devices = members
    .map(({ path, superblock: { devItem } }) => ({
      devid: devItem.devid,
      size: devItem.totalBytes,
      used: devItem.bytesUsed,
      path: Buffer.from(path),
    }))
    .sort((a, b) => compareBigints(a.devid, b.devid));
  return {
    label: untilZero(newest.label),
    uuid: newest.fsid,
    totalDevices: newest.numDevices,
    used: newest.bytesUsed,
    devices,
  };
}

/** A seed has a UUID of its own, so only the chunk tree tells that it is a member. */
async function withSeeds(summary: FilesystemSummary): Promise<FilesystemSummary> {
  if (summary.devices.length >= summary.totalDevices) return summary;
  try {
    const filesystem = await openImage(summary.devices.flatMap(({ path }) => path ?? []));
    try {
      return imageViews(filesystem).open(TOP_PATH, summarize);
    } finally {
      filesystem.close();
    }
  } catch (error) {
    if (isUnreadable(error) || (error instanceof BtrfsError && error.code === "unsupported")) return summary;
    throw error;
  }
}

/** Those on the block devices that this user can read, for which `isWanted` holds. */
export async function scannedFilesystems(
  isWanted: (summary: FilesystemSummary) => boolean,
): Promise<FilesystemSummary[]> {
  const members = new Map<Uuid, ScannedDevice[]>();
  for (const device of await scanBlockDevices()) {
    members.set(device.superblock.fsid, [...(members.get(device.superblock.fsid) ?? []), device]);
  }
  return await Promise.all([...members.values()].map(summarizeSuperblocks).filter(isWanted).map(withSeeds));
}
