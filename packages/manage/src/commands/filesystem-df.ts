import { command, type SizeFormatter, shortAndLongUnits } from "@btrfs-toolbox/command";
import type { View } from "../access/view.ts";
import { filesystemPath, REPORTS, viewing, warnOfMixedProfiles } from "../cli/reading.ts";
import { report } from "../cli/report.ts";
import { listSpaces } from "../space/usage.ts";

function describeFigures(view: View, showSize: SizeFormatter): string[] {
  return Object.entries(view.allocationFigures()).flatMap(([kind, figures]) => [
    `${kind.charAt(0).toUpperCase()}${kind.slice(1)}:`,
    ...Object.entries(figures).map(([name, value]) => {
      const shown = name.endsWith("_threshold") ? `${value}%` : showSize(value);
      return `  ${name.padEnd(24)}  ${shown.padStart(16)}`;
    }),
  ]);
}

export const df = command({
  name: "df",
  summary: "Show how full the chunks of each type are",
  description: "On a mounted filesystem, -v adds the kernel's own counts for each type.",
  supports: [...REPORTS, "verbose"],
  operands: { path: filesystemPath },
  options: { showSize: shortAndLongUnits },
  run: ({ path, showSize }, context) =>
    viewing(context, path, (view) => {
      const spaces = listSpaces(view);
      const lines = spaces.map(({ type, profile, total, used, zoneUnusable }) => {
        const zoned = zoneUnusable === undefined ? "" : `, zone_unusable=${showSize(zoneUnusable)}`;
        return `${type}, ${profile}: total=${showSize(total)}, used=${showSize(used)}${zoned}`;
      });
      const entries = spaces.map(({ type, profile, ...sizes }) => ({
        "bg-type": type,
        "bg-profile": profile,
        ...sizes,
      }));
      report(context, entries, () => [...lines, ...(context.verbosity > 0 ? describeFigures(view, showSize) : [])]);
      warnOfMixedProfiles(context, view);
    }),
});
