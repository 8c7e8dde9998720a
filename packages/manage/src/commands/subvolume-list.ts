import { command, custom, flag, formatTime, option, parseU64 } from "@btrfs-toolbox/command";
import { joinPath, type ListedSubvolume, NIL_UUID, showName, type Uuid } from "@btrfs-toolbox/core";
import { pathBelow } from "../access/paths.ts";
import { filesystemPath, REPORTS, viewing } from "../cli/reading.ts";
import { report } from "../cli/report.ts";
import { sortedBy, sortOrder } from "../cli/sorting.ts";
import { subvolumeJson } from "../cli/subvolume-json.ts";

interface Row extends ListedSubvolume {
  /** The path as the text has it. */
  readonly shown: Buffer;
}

type Column = readonly [title: string, cell: (row: Row) => string | bigint];

const creation = ({ otransid, snapshotGeneration }: ListedSubvolume): bigint => otransid || snapshotGeneration;
const parentOf = ({ link }: ListedSubvolume): bigint => link?.parent ?? 0n;
const uuidCell = (uuid: Uuid): string => (uuid === NIL_UUID ? "-".padEnd(NIL_UUID.length) : uuid);

const generationTest = custom("[+|-]NUMBER", "a generation, with + for at least or - for at most", (text) => {
  const bound = parseU64(text.replace(/^[+-]/, ""));
  if (bound === undefined) return undefined;
  return (value: bigint) =>
    text.startsWith("+") ? value >= bound : text.startsWith("-") ? value <= bound : value === bound;
});

const order = sortOrder<Row>({
  rootid: ({ id }) => id,
  gen: ({ generation }) => generation,
  ogen: creation,
  path: ({ shown }) => shown,
});

function* asLines(rows: readonly Row[], columns: readonly Column[]): Generator<string, void> {
  for (const row of rows) yield columns.map(([title, cell]) => `${title} ${cell(row)}`).join(" ");
}

function* asTable(rows: readonly Row[], columns: readonly Column[]): Generator<string, void> {
  yield columns.map(([title]) => `${title}\t`).join("");
  yield columns.map(([title]) => `${"-".repeat(title.length)}\t`).join("");
  for (const row of rows)
    yield columns.map(([title, cell]) => `${cell(row)}${title === "top level" ? "\t" : ""}`).join("\t");
}

export const list = command({
  name: "list",
  summary: "List the subvolumes of a filesystem",
  description:
    "Those below the path's subvolume are shown from there, and the others from the top level. " +
    "An ordinary user sees the ones that can be opened through the path's mount.",
  supports: REPORTS,
  operands: { path: filesystemPath },
  options: {
    childrenOnly: flag("o", "only those directly inside the path's subvolume"),
    all: flag("a", "show paths from the top level, with <FS_TREE> before those not directly in the path's subvolume"),
    parent: flag("p", "add the id of the subvolume that holds it"),
    created: flag("c", "add the generation in which it was made"),
    generation: flag("g", "show the generation of its last change, as by default"),
    uuid: flag("u", "add its UUID"),
    parentUuid: flag("q", "add the UUID of the subvolume that it is a snapshot of"),
    receivedUuid: flag("R", "add the UUID of the subvolume that it was received from"),
    snapshots: flag("s", "only snapshots, with when they were taken"),
    readOnly: flag("r", "only read-only ones"),
    deleted: flag("d", "only those that are deleted and not yet cleaned up"),
    table: flag("t", "print a table"),
    changedIn: option("G", generationTest, "only those last changed in this generation; + since, - until").repeated(),
    createdIn: option("C", generationTest, "only those made in this generation; + since, - until").repeated(),
    sort: option("sort", order, "sort by gen, ogen, rootid or path; - before a key reverses it").repeated(),
  },
  async run(options, context) {
    const [all, here] = await viewing(
      context,
      options.path,
      (view) => [view.subvolumes(), view.location.tree] as const,
    );
    const base = all.find(({ id }) => id === here)?.path;
    const shownPath = (one: ListedSubvolume): Buffer => {
      if (!one.path) return Buffer.from("DELETED");
      if (options.all) return parentOf(one) === here ? one.path : joinPath(Buffer.from("<FS_TREE>"), one.path);
      const relative = base && !options.childrenOnly && one.id !== here && pathBelow(base, one.path);
      return relative || one.path;
    };
    const isWanted = (one: ListedSubvolume): boolean =>
      options.deleted === (one.path === undefined) &&
      (!options.childrenOnly || parentOf(one) === here) &&
      (!options.snapshots || one.snapshotGeneration > 0n) &&
      (!options.readOnly || one.readOnly) &&
      options.changedIn.every((test) => test(one.generation)) &&
      options.createdIn.every((test) => test(creation(one)));
    const rows = all.filter(isWanted).map((one) => ({ ...one, shown: shownPath(one) }));
    const columns: (Column | false)[] = [
      ["ID", ({ id }) => id],
      ["gen", ({ generation }) => generation],
      (options.created || options.snapshots || options.createdIn.length > 0) && ["cgen", creation],
      options.parent && ["parent", parentOf],
      ["top level", parentOf],
      options.snapshots && ["otime", ({ otime }) => (otime.seconds ? formatTime(otime.seconds, "%F %T") : "-")],
      options.parentUuid && ["parent_uuid", (row) => uuidCell(row.parentUuid)],
      options.receivedUuid && ["received_uuid", (row) => uuidCell(row.receivedUuid)],
      options.uuid && ["uuid", (row) => uuidCell(row.uuid)],
      ["path", ({ shown }) => showName(shown)],
    ];
    const layout = options.table ? asTable : asLines;
    const chosen = columns.filter((column) => column !== false);
    report(
      context,
      sortedBy(rows, options.sort),
      (sorted) => layout(sorted, chosen),
      (sorted) => sorted.map(subvolumeJson),
    );
  },
});
