// The summary, in the lines that scripts know.
import { realpathSync } from "node:fs";
import { formatSize, showName } from "@btrfs-toolbox/core";
import { pageSize } from "@btrfs-toolbox/linux";
import type { MkfsOptions } from "../options.ts";
import type { MkfsSummary } from "../summary.ts";

const field = (name: string, value: string | number): string => `${`${name}:`.padEnd(19)} ${value}`;
const yesOrNo = (value: unknown): string => (value ? "yes" : "no");

function* describeSource(options: MkfsOptions, tar: Buffer | undefined): Iterable<string> {
  const { rootdir, compress, subvolumes = [], inodeFlags = [], shrink, slack } = options;
  if (rootdir !== undefined) yield field("Rootdir from", showName(realpathSync.native(rootdir, "buffer")));
  else if (tar) yield field("Archive from", showName(tar));
  else return;
  yield field("  Compress", compress?.toLowerCase() ?? "no");
  for (const { path, readOnly, isDefault } of subvolumes) {
    yield field(`  Subvolume (${isDefault ? "d" : ""}${readOnly ? "ro" : "rw"})`, showName(path));
  }
  for (const { path, flags } of inodeFlags) yield `  Inode flags (${flags.join().toUpperCase()}):  ${showName(path)}`;
  yield field("  Shrink", yesOrNo(shrink || slack !== undefined));
}

function* describeDevices({ devices, zoned }: MkfsSummary): Iterable<string> {
  const width = Math.max("PATH".length, ...devices.map(({ path }) => showName(path).length));
  const row = (id: string, size: string, zones: string, path: string): string =>
    `${id.padStart(5)}  ${size.padStart(10)}  ${zoned ? `${zones.padStart(5)}  ` : ""}${path.padEnd(width)}`;
  yield field("Number of devices", devices.length);
  yield "Devices:";
  yield row("ID", "SIZE", "ZONES", "PATH");
  for (const { id, size, zones, path } of devices)
    yield row(String(id), formatSize(size), String(zones), showName(path));
}

export function* describeSummary(summary: MkfsSummary, options: MkfsOptions, tar?: Buffer): Iterable<string> {
  if (summary.features.includes("block-group-tree")) {
    yield "NOTE: default settings have changed in version 6.19 (supported since linux 6.1):";
    yield "      - enable block-group-tree (-O bgt)";
    yield "";
  }
  yield* describeSource(options, tar);
  yield field("Label", summary.label.length > 0 ? showName(summary.label) : "(null)");
  yield field("UUID", summary.uuid);
  if (options.deviceUuid) yield field("Device UUID", options.deviceUuid);
  yield field("Node size", summary.nodeSize);
  yield field("Sector size", `${summary.sectorSize}\t(CPU page size: ${pageSize()})`);
  yield field("Filesystem size", formatSize(summary.size));
  yield "Block group profiles:";
  for (const { type, profile, size } of summary.blockGroups) {
    yield field(`  ${type}`, `${profile.padEnd(8)} ${formatSize(size).padStart(16)}`);
  }
  yield field("SSD detected", yesOrNo(summary.ssd));
  yield field("Zoned device", yesOrNo(summary.zoned));
  if (summary.zoneSize) yield field("  Zone size", formatSize(summary.zoneSize));
  if (summary.zoneMode) yield field("  Mode", summary.zoneMode);
  yield field("Features", summary.features.join(", "));
  yield field("Checksum", summary.checksum);
  yield* describeDevices(summary);
  yield "";
  if (options.dryRun) yield `Dry run: nothing was written. The filesystem would have ${summary.size} bytes.`;
}
