import { command, path, type SizeFormatter, shortAndLongUnits, zeroOrMore } from "@btrfs-toolbox/command";
import { REPORTS } from "../cli/reading.ts";
import { deviceName, reportUsage } from "../cli/usage-report.ts";
import type { DeviceUsage } from "../space/usage.ts";

function describeDevice(device: DeviceUsage, zoneSize: number | undefined, show: SizeFormatter): string[] {
  const row = (title: string, bytes: number): string => `   ${`${title}:`.padEnd(21)} ${show(bytes).padStart(10)}`;
  return [
    `${deviceName(device)}, ID: ${device.devid}`,
    row("Device size", device.deviceSize),
    row("Device slack", device.slack),
    ...(zoneSize === undefined ? [] : [row("Device zone size", zoneSize)]),
    ...(device.allocations ?? []).map(({ type, profile, stripes, size }) =>
      row(`${type},${profile}${stripes ? `/${stripes}` : ""}`, size),
    ),
    row("Unallocated", device.unallocated),
    "",
  ];
}

export const usage = command({
  name: "usage",
  summary: "Show what the chunks on each device are for",
  supports: REPORTS,
  operands: { paths: zeroOrMore(path, "path") },
  options: { showSize: shortAndLongUnits },
  run: ({ paths, showSize }, context) =>
    reportUsage(context, paths, {
      describe: ({ devices, zoneSize }) => devices.flatMap((device) => describeDevice(device, zoneSize, showSize)),
      forJson: ({ devices, zoneSize }) => ({ zoneSize, devices }),
      warnsOfProfiles: true,
    }),
});
