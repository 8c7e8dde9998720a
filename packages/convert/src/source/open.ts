import { BtrfsError, type Device, findSignatures, type JobOptions } from "@btrfs-toolbox/core";
import { openExt } from "../ext/filesystem.ts";
import { openReiserfs } from "../reiserfs/filesystem.ts";
import type { SourceFilesystem } from "./source.ts";

export function isSourceType(type: string): boolean {
  return ["ext2", "ext3", "ext4", "reiserfs"].includes(type);
}

const REMEDIES: Readonly<Record<string, string>> = {
  ntfs: "ntfs2btrfs converts those",
  gpt: "name a partition, or choose one with --partition",
  dos: "name a partition, or choose one with --partition",
};

/** Opens the ext or reiserfs filesystem on a device, or says why it cannot be converted. */
export function openSource(device: Device, job: JobOptions = {}): SourceFilesystem {
  const signatures = findSignatures(device);
  const [first] = signatures;
  if (!first) throw new BtrfsError("unsupported", `${device.name} holds no ext2, ext3, ext4 or reiserfs filesystem`);
  const source = signatures.find(({ type }) => isSourceType(type));
  if (!source) {
    if (first.type === "btrfs") throw new BtrfsError("exists", `${device.name} is already a btrfs filesystem`);
    const remedy = REMEDIES[first.type] ?? "only ext2, ext3, ext4 and reiserfs can be converted";
    throw new BtrfsError("unsupported", `${device.name} holds ${first.description}; ${remedy}`);
  }
  // The first megabyte and the free space are about to be overwritten, and either may be the other's.
  const rival = signatures.find(
    ({ kind, type }) => type !== source.type && (kind === "volume" || kind === "filesystem"),
  );
  if (rival) {
    const both = `${source.description} and ${rival.description}`;
    throw new BtrfsError(
      "unsupported",
      `${device.name} looks like both ${both}; erase the stale signature with wipefs`,
    );
  }
  return source.type === "reiserfs" ? openReiserfs(device) : openExt(device, job);
}
