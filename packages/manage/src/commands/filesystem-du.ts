import { command, flag, longUnits, path, zeroOrMore } from "@btrfs-toolbox/command";
import { showName } from "@btrfs-toolbox/core";
import { forEachOperand, pathsOrTop, REPORTS, reading } from "../cli/reading.ts";
import { ResultList } from "../cli/report.ts";
import { type DiskUsage, measureFiles } from "../space/disk-usage.ts";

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
