import { command, flag, path, type SizeFormatter, shortAndLongUnits, zeroOrMore } from "@btrfs-toolbox/command";
import { sum, twoDecimals } from "@btrfs-toolbox/core";
import { REPORTS } from "../cli/reading.ts";
import { ruledTable } from "../cli/report.ts";
import { deviceName, reportUsage } from "../cli/usage-report.ts";
import type { DeviceUsage, Space, Usage } from "../space/usage.ts";

function overall(usage: Usage, show: SizeFormatter): string[] {
  const { zoneUnusable, zoneSize, freeStatfs, multipleProfiles } = usage;
  const field = (title: string, value: string, remark?: string): string =>
    `    ${title}${value.padStart(show.isDefault ? 10 : 18)}${remark ? `\t(${remark})` : ""}`;
  const size = (title: string, bytes: number | undefined, remark?: string): string[] =>
    bytes === undefined ? [] : [field(title, show(bytes), remark)];
  return [
    "Overall:",
    ...size("Device size:\t\t", usage.deviceSize),
    ...size("Device allocated:\t\t", usage.deviceAllocated),
    ...size("Device unallocated:\t\t", usage.deviceUnallocated),
    ...size("Device missing:\t\t", usage.deviceMissing),
    ...size("Device slack:\t\t", usage.deviceSlack),
    ...size("Device zone unusable:\t", zoneUnusable),
    ...size("Device zone size:\t\t", zoneSize),
    ...size("Used:\t\t\t", usage.used),
    ...size("Free (estimated):\t\t", usage.freeEstimated, `min: ${show(usage.freeMinimum)}`),
    ...size("Free (statfs, df):\t\t", freeStatfs),
    field("Data ratio:\t\t\t", twoDecimals(usage.dataRatio)),
    field("Metadata ratio:\t\t", twoDecimals(usage.metadataRatio)),
    ...size("Global reserve:\t\t", usage.globalReserve, `used: ${show(usage.globalReserveUsed)}`),
    field("Multiple profiles:\t\t", multipleProfiles.length > 0 ? "yes" : "no", multipleProfiles.join(", ")),
  ];
}

function share({ allocations = [] }: DeviceUsage, { type, profile }: Space): number {
  return sum(allocations, (one) => (one.type === type && one.profile === profile ? one.size : 0));
}

function byType({ spaces, devices }: Usage, show: SizeFormatter): string[] {
  const row = (device: DeviceUsage, bytes: number): string => `   ${deviceName(device)}\t${show(bytes).padStart(10)}`;
  const sections = spaces.flatMap((space) => [
    `${space.type},${space.profile}: Size:${show(space.total)}, Used:${show(space.used)} (${twoDecimals((100 * space.used) / (space.total || 1))}%)`,
    ...devices.flatMap((device) => (share(device, space) > 0 ? row(device, share(device, space)) : [])),
    "",
  ]);
  if (!devices[0]?.allocations) return sections;
  return [...sections, "Unallocated:", ...devices.map((device) => row(device, device.unallocated))];
}

function asTable({ spaces, devices, ...totals }: Usage, show: SizeFormatter): string[] {
  const orDash = (bytes: number): string => (bytes > 0 ? show(bytes) : "-");
  const titles = [
    ["", "", ...spaces.map(({ type }) => type)],
    ["Id", "Path", ...spaces.map(({ profile }) => profile), "Unallocated", "Total", "Slack"],
  ];
  const rows = devices.map((device) => [
    String(device.devid),
    deviceName(device),
    ...spaces.map((space) => orDash(share(device, space))),
    show(device.unallocated),
    show(device.size),
    orDash(device.slack),
  ]);
  const total = [...spaces.map(({ total }) => total), totals.deviceUnallocated, totals.deviceSize, totals.deviceSlack];
  const footer = [
    ["", "Total", ...total.map(show)],
    ["", "Used", ...spaces.map(({ used }) => show(used))],
  ];
  return ruledTable(titles, [...rows, "-", ...footer], "rlr");
}

export const usage = command({
  name: "usage",
  summary: "Show how the space of a filesystem's devices is divided",
  supports: REPORTS,
  operands: { paths: zeroOrMore(path, "path") },
  options: { showSize: shortAndLongUnits, table: flag("T", "show the devices as a table") },
  run: ({ paths, showSize, table }, context) =>
    reportUsage(context, paths, {
      describe: (found) => [...overall(found, showSize), "", ...(table ? asTable : byType)(found, showSize)],
      forJson: (found) => found,
    }),
});
