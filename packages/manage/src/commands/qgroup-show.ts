import { command, flag, longUnits, option, type SizeFormatter, table } from "@btrfs-toolbox/command";
import { showName, showQgroupId } from "@btrfs-toolbox/core";
import { qgroupJson } from "../cli/qgroup-values.ts";
import { filesystemPath, REPORTS, viewing } from "../cli/reading.ts";
import { report } from "../cli/report.ts";
import { sortedBy, sortOrder } from "../cli/sorting.ts";
import { describeQgroups, type Qgroup, withAncestors } from "../qgroups.ts";

interface Column {
  readonly title: string;
  readonly width: number;
  readonly align: "l" | "r";
  cell(group: Qgroup): string;
}

const order = sortOrder<Qgroup>({
  qgroupid: ({ id }) => id,
  rfer: ({ referenced }) => referenced,
  excl: ({ exclusive }) => exclusive,
  max_rfer: ({ maxReferenced }) => maxReferenced ?? 0n,
  max_excl: ({ maxExclusive }) => maxExclusive ?? 0n,
  path: ({ path }) => path ?? Buffer.alloc(0),
});

function pathCell({ role, path, parents }: Qgroup): string {
  // As in btrfs-progs, this counts the groups that it is a member of.
  if (role === "group") return `<${parents.length} member qgroup${parents.length === 1 ? "" : "s"}>`;
  return path ? showName(path) : `<${role}>`;
}

function sizeColumn(
  title: string,
  width: number,
  showSize: SizeFormatter,
  size: (group: Qgroup) => bigint | undefined,
): Column {
  const shown = (bytes: bigint | undefined): string => (bytes === undefined ? "none" : showSize(bytes));
  return { title, width, align: "r", cell: (group) => shown(size(group)) };
}

function idColumn(title: string, width: number, ids: (group: Qgroup) => bigint[]): Column {
  return { title, width, align: "l", cell: (group) => ids(group).map(showQgroupId).join() || "-" };
}

function describe(groups: readonly Qgroup[], columns: readonly Column[]): string[] {
  const row = (text: (column: Column) => string, path: string): string[] => [
    ...columns.map((column) => text(column)[column.align === "l" ? "padEnd" : "padStart"](column.width)),
    `  ${path}|`,
  ];
  const rows = [
    row(({ title }) => title, "Path "),
    row(({ title }) => "-".repeat(title.length), "---- "),
    ...groups.map((group) => row(({ cell }) => cell(group), pathCell(group))),
  ];
  // The bar keeps the spaces that end a title or a name.
  return table(rows, { align: `${columns.map(({ align }) => align).join("")}l` }).map((line) => line.slice(0, -1));
}

function groupJson(group: Qgroup): unknown {
  return {
    ...qgroupJson(group),
    path: group.path ?? "",
    parents: group.parents.map(showQgroupId),
    children: group.children.map(showQgroupId),
  };
}

export const show = command({
  name: "show",
  summary: "List the qgroups, with their space and limits",
  supports: REPORTS,
  operands: { path: filesystemPath },
  options: {
    parents: flag("p", "add the qgroups that each is a member of"),
    children: flag("c", "add the members of each"),
    maxReferenced: flag("r", "add the limit on referenced space"),
    maxExclusive: flag("e", "add the limit on exclusive space"),
    ancestors: flag("F", "only the qgroup of the path's subvolume, and all that it counts towards"),
    own: flag("f", "only the qgroup of the path's subvolume"),
    showSize: longUnits,
    sort: option(
      "sort",
      order,
      "sort by qgroupid, rfer, excl, max_rfer, max_excl or path; - reverses a key",
    ).repeated(),
    sync: flag("sync", "write everything out first, so that the counts are current"),
  },
  async run({ showSize, ...options }, context) {
    const { here, groups, isRescanning, isInconsistent } = await viewing(
      context,
      options.path,
      (view) => {
        if (options.sync) view.sync();
        return { here: view.location.tree, ...describeQgroups(view) };
      },
      { files: options.own || options.ancestors },
    );
    if (isRescanning) context.warn("rescan is running, qgroup data may be incorrect");
    else if (isInconsistent) context.warn("qgroup data inconsistent, rescan recommended");
    const chosen = (options.ancestors ? withAncestors(groups, here) : groups).filter(
      ({ id }) => !options.own || id === here,
    );
    const columns = [
      idColumn("Qgroupid", 9, ({ id }) => [id]),
      sizeColumn("Referenced", 12, showSize, ({ referenced }) => referenced),
      sizeColumn("Exclusive", 12, showSize, ({ exclusive }) => exclusive),
      options.maxReferenced && sizeColumn("Max referenced", 15, showSize, ({ maxReferenced }) => maxReferenced),
      options.maxExclusive && sizeColumn("Max exclusive", 14, showSize, ({ maxExclusive }) => maxExclusive),
      options.parents && idColumn("Parent", 8, ({ parents }) => parents),
      options.children && idColumn("Child", 5, ({ children }) => children),
    ].filter((column) => column !== false);
    report(
      context,
      sortedBy(chosen, options.sort),
      (sorted) => describe(sorted, columns),
      (sorted) => sorted.map(groupJson),
    );
  },
});
