import { statSync } from "node:fs";
import {
  type Context,
  command,
  flag,
  lastOf,
  longUnits,
  optional,
  path,
  type SizeFormatter,
} from "@btrfs-toolbox/command";
import { BtrfsError, showName } from "@btrfs-toolbox/core";
import { BTRFS_FILESYSTEM_TYPE, filesystemType, ifAccessible } from "@btrfs-toolbox/linux";
import { mountedViews } from "../access/mounted-view.ts";
import { TOP_PATH } from "../access/paths.ts";
import { REPORTS, reading } from "../cli/reading.ts";
import { report } from "../cli/report.ts";
import {
  blockDeviceNumber,
  type FilesystemSummary,
  mountedFilesystems,
  scannedFilesystems,
  summarize,
} from "../filesystems.ts";

function describe(
  { label, uuid, mountPoint, totalDevices, used, devices }: FilesystemSummary,
  show: SizeFormatter,
): string[] {
  const listed = devices.filter(({ path }) => path || mountPoint);
  return [
    `Label: ${label.length > 0 ? `'${showName(label)}'` : "none"}  uuid: ${uuid}`,
    `\tTotal devices ${totalDevices} FS bytes used ${show(used)}`,
    ...listed.map(({ devid, size, used, path }) => {
      const state = path
        ? `size ${show(size)} used ${show(used)} path ${showName(path)}`
        : "size 0 used 0 path  MISSING";
      return `\tdevid ${String(devid).padStart(4)} ${state}`;
    }),
    ...(listed.length < totalDevices ? ["\t*** Some devices missing"] : []),
  ];
}

/** By a member device, the label, or the start of the UUID. */
function matcher(search: Buffer | undefined): (summary: FilesystemSummary) => boolean {
  const device = blockDeviceNumber(search);
  if (device !== undefined) return ({ devices }) => devices.some(({ path }) => blockDeviceNumber(path) === device);
  return ({ label, uuid }) => !search || label.equals(search) || uuid.startsWith(search.toString().toLowerCase());
}

type Where = "devices" | "mounted" | undefined;

async function findOnMachine(search: Buffer | undefined, where: Where): Promise<FilesystemSummary[]> {
  const isWanted = matcher(search);
  const mounted = where === "devices" ? [] : mountedFilesystems().filter(isWanted);
  if (where === "mounted" || (search && mounted.length > 0)) return mounted;
  const isNew = (one: FilesystemSummary): boolean => isWanted(one) && !mounted.some(({ uuid }) => uuid === one.uuid);
  return [...mounted, ...(await scannedFilesystems(isNew))];
}

function noSuchFilesystem(search: Buffer): BtrfsError {
  return new BtrfsError("not-found", `not a valid btrfs filesystem: ${showName(search)}`);
}

async function find(context: Context, search: Buffer | undefined, where: Where): Promise<FilesystemSummary[]> {
  const ofImage = (devices: Buffer[]): Promise<FilesystemSummary[]> =>
    reading(context, (access) => [access.open(TOP_PATH, summarize)], devices);
  if (context.images.length > 0) {
    // Any path stands for the image, as one on a mounted filesystem stands for that.
    const found = (await ofImage([])).filter(search?.includes("/") ? () => true : matcher(search));
    if (search && found.length === 0) throw noSuchFilesystem(search);
    return found;
  }
  if (!search) return await findOnMachine(search, where);
  const status = ifAccessible(() => statSync(search));
  if (status?.isDirectory() && filesystemType(search) === BTRFS_FILESYSTEM_TYPE) {
    return [mountedViews.open(search, (view) => summarize(view, search))];
  }
  const found = status?.isFile() && search.includes("/") ? [] : await findOnMachine(search, where);
  if (found.length > 0) return found;
  // Opening it says what is wrong with a device that the search passed over.
  if (status && !status.isDirectory() && where !== "mounted") return await ofImage([search]);
  throw noSuchFilesystem(search);
}

export const show = command({
  name: "show",
  summary: "List filesystems and their devices",
  description: "Without an operand, all of them: first those that are mounted, then those found on block devices.",
  usage: ["[options] [<path>|<uuid>|<device>|<label>]"],
  supports: REPORTS,
  operands: { search: optional(path) },
  options: {
    where: lastOf({
      devices: flag("d|all-devices", "only read the block devices"),
      mounted: flag("m|mounted", "only ask the kernel about what is mounted"),
    }),
    showSize: longUnits,
  },
  async run({ search, where, showSize }, context) {
    report(context, await find(context, search, where), (found) =>
      found.flatMap((one, index) => [...(index > 0 ? [""] : []), ...describe(one, showSize)]),
    );
  },
});
