import { writeFileSync } from "node:fs";
import { attempt } from "@btrfs-toolbox/core";
import { readPseudoFile } from "../pseudo-files.ts";
import { filesystemInfo } from "./info.ts";
import type { BtrfsHandle } from "./open.ts";

export const BTRFS_SYSFS = "/sys/fs/btrfs";

/** The filesystem's folder in sysfs, or a `file` such as "devinfo/1/missing" below it. */
export function sysfsPath(handle: BtrfsHandle, file = ""): string {
  return `${BTRFS_SYSFS}/${filesystemInfo(handle).fsid}/${file}`;
}

/** Undefined where this kernel lacks the file. */
export function readSysfs(handle: BtrfsHandle, file: string): string | undefined {
  return readPseudoFile(sysfsPath(handle, file));
}

export function writeSysfs(handle: BtrfsHandle, file: string, value: string): void {
  const path = sysfsPath(handle, file);
  const what = `cannot write ${path}${process.geteuid?.() === 0 ? "" : " (root is needed)"}`;
  attempt(what, () => writeFileSync(path, value, { flag: "r+" }));
}
