// What an operand stands for, where it may be a path in a filesystem or a device that holds one.
import { statSync } from "node:fs";
import type { Context } from "@btrfs-toolbox/command";
import { ifAccessible } from "@btrfs-toolbox/linux";
import { TOP_PATH } from "../access/paths.ts";
import { findMountedMember } from "../filesystems.ts";

export interface Target {
  /** What to open: in `devices` or the `--image` if there is one, and else on this machine. */
  readonly path: Buffer;
  readonly devices: readonly Buffer[];
  readonly isDevice: boolean;
  /** Of a mounted member. */
  readonly devid?: bigint;
}

/** A block device is reached through its mount if it has one. A regular file is an image where `isImage` says so. */
export function findTarget(context: Context, operand: Buffer, isImage: (file: Buffer) => boolean): Target {
  const status = context.images.length > 0 ? undefined : ifAccessible(() => statSync(operand));
  const isDevice = status?.isBlockDevice() || (status?.isFile() && isImage(operand));
  if (!isDevice) return { path: operand, devices: [], isDevice: false };
  const mounted = findMountedMember(operand);
  if (mounted) return { path: mounted.mountPoint, devices: [], isDevice, devid: mounted.devid };
  return { path: TOP_PATH, devices: [operand], isDevice };
}
