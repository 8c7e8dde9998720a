import {
  command,
  flag,
  longUnits,
  path,
  type SizeFormatter,
  shortAndLongUnits,
  zeroOrMore,
} from "@btrfs-toolbox/command";
import { showName } from "@btrfs-toolbox/core";
import type { View } from "../access/view.ts";
import {
  filesystemPath,
  forEachOperand,
  pathsOrTop,
  REPORTS,
  reading,
  viewing,
  warnOfMixedProfiles,
} from "../cli/reading.ts";
import { ResultList, report } from "../cli/report.ts";
import { type DiskUsage, measureFiles } from "../space/disk-usage.ts";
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

export const du = command({
  name: "du",
  summary: "Show the space that files take, and how much of it they share",
  description:
    "Exclusive space is what deleting a file would free. The shared set counts once each extent below the path " +
    "that something else uses too. Sizes are from before compression.",
  supports: REPORTS,
  operands: { paths: zeroOrMore(path, "path") },
  options: { summarize: flag("s|summarize", "only the total of each path"), showSize: longUnits },
  run({ paths, summarize, showSize }, context) {
    const operands = pathsOrTop(context, paths);
    const line = (cells: string[], name: string): string =>
      [...cells.map((cell) => cell.padStart(10)), name].join("  ");
    const describe = ({ total, exclusive, setShared, path }: DiskUsage): string =>
      line([showSize(total), showSize(exclusive), setShared === undefined ? "-" : showSize(setShared)], showName(path));
    return reading(context, (access) => {
      const results = new ResultList<DiskUsage>(
        context,
        describe,
        line(["Total", "Exclusive", "Set shared"], "Filename"),
      );
      const visit = (usage: DiskUsage): void => {
        if (!summarize || usage.setShared !== undefined) results.add(usage);
      };
      const status = forEachOperand(context, operands, (one) => {
        // A shell's `*` also names pipes and sockets, which take no space.
        if (access.typeOf(one) !== "other")
          access.open(one, (view) => measureFiles(view, visit, context.job), { files: true });
      });
      results.end();
      return status;
    });
  },
});
