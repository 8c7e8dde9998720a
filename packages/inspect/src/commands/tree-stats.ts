import { command, option, optional, path, readImage, type SizeFormatter, unitOptions } from "@btrfs-toolbox/command";
import { sum, TreeId } from "@btrfs-toolbox/core";
import { measureTree, type TreeStats } from "../tree-stats.ts";
import { treeId } from "./tree-id.ts";

const USUAL_TREES = new Map([
  [TreeId.ROOT_TREE, "root"],
  [TreeId.EXTENT_TREE, "extent"],
  [TreeId.CSUM_TREE, "csum"],
  [TreeId.FS_TREE, "fs"],
] as [bigint, string][]);

/** A mark stands for this share of the seeks, and a row is full with three. */
const MARKS = 20;
const FULL_ROW = 3;

function histogram(seeks: TreeStats["seeks"], total: number): string[] {
  const perMark = Math.floor(total / MARKS);
  if (perMark === 0) return [];
  const rows: { from: number; to: number; count: number }[] = [];
  for (const { distance, count } of seeks) {
    const row = rows.at(-1);
    if (row && Math.max(row.count, count) < FULL_ROW * perMark)
      Object.assign(row, { to: distance, count: row.count + count });
    else rows.push({ from: distance, to: distance, count });
  }
  const padded = (value: number): string => String(value).padStart(String(seeks.at(-1)?.distance).length);
  const bar = (count: number): string => "#".repeat(Math.floor(count / perMark)) || "|";
  return [
    "Seek histogram",
    ...rows.map(({ from, to, count }) => `\t${padded(from)} - ${padded(to)}: ${padded(count)} ${bar(count)}`),
  ];
}

function describe(stats: TreeStats, showSize: SizeFormatter): string[] {
  const { clusters, blocksByLevel, microseconds } = stats;
  const seekCount = stats.forwardSeeks + stats.backwardSeeks;
  const average = (total: number, count: number): number => Math.floor(total / Math.max(1, count));
  const fanout = (blocks: number, level: number): string =>
    level > 0 ? `  (avg fanout ${average(blocksByLevel[level - 1] ?? 0, blocks)})` : "";
  return [
    `Total size: ${showSize(stats.totalBytes)}`,
    `\tInline data: ${showSize(stats.inlineBytes)}`,
    `Total seeks: ${seekCount}`,
    `\tForward seeks: ${stats.forwardSeeks}`,
    `\tBackward seeks: ${stats.backwardSeeks}`,
    `\tAvg seek len: ${showSize(
      average(
        sum(stats.seeks, ({ distance, count }) => distance * count),
        seekCount,
      ),
    )}`,
    ...histogram(stats.seeks, seekCount),
    `Total clusters: ${clusters.count}`,
    `\tAvg cluster size: ${showSize(average(clusters.totalBytes, clusters.count))}`,
    `\tMin cluster size: ${showSize(clusters.minBytes)}`,
    `\tMax cluster size: ${showSize(clusters.maxBytes)}`,
    `Total disk spread: ${showSize(stats.spread)}`,
    `Total read time: ${Math.floor(microseconds / 1e6)} s ${microseconds % 1e6} us`,
    `Levels: ${blocksByLevel.length}`,
    `Total nodes: ${sum(blocksByLevel, (blocks) => blocks)}`,
    ...blocksByLevel.map(
      (blocks, level) => `\tOn level ${level}: ${String(blocks).padStart(8)}${fanout(blocks, level)}`,
    ),
  ].map((line) => `\t${line}`);
}

export const treeStats = command({
  name: "tree-stats",
  summary: "Show how large the main trees are, and how scattered",
  supports: ["json", "image", "partition"],
  usage: ["[options] <device>"],
  operands: { device: optional(path) },
  options: { showSize: unitOptions("b"), tree: option("t", treeId, "only this tree, by number or name") },
  run: ({ device, showSize, tree }, context) =>
    readImage(context, { devices: device ? [device] : [] }, (filesystem) => {
      const all = (tree === undefined ? [...USUAL_TREES.keys()] : [tree]).map((id) => measureTree(filesystem, id));
      const title = (id: bigint): string => (tree === undefined ? `${USUAL_TREES.get(id)} tree` : `tree (${id})`);
      const lines = (stats: TreeStats): string[] => [
        `Calculating size of ${title(stats.tree)}`,
        ...describe(stats, showSize),
      ];
      context.report(all, () => all.flatMap(lines), "tree-stats");
    }),
});
