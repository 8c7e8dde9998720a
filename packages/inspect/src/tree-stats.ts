// How large a tree is, and how its blocks lie: what reading it in key order would cost a disk.
import {
  FileExtentType,
  type Filesystem,
  InlineExtent,
  ItemType,
  isFileTree,
  sum,
  type TreeBlock,
} from "@btrfs-toolbox/core";

export interface TreeStats {
  readonly tree: bigint;
  readonly totalBytes: number;
  readonly inlineBytes: number;
  readonly forwardSeeks: number;
  readonly backwardSeeks: number;
  /** By ascending distance. A seek is a child that does not directly follow its elder sibling, or its parent. */
  readonly seeks: readonly { readonly distance: number; readonly count: number }[];
  /** Runs of adjacent blocks that end in a seek. */
  readonly clusters: { count: number; totalBytes: number; minBytes: number; maxBytes: number };
  /** From the lowest block to the highest. */
  readonly spread: number;
  /** Leaves first. */
  readonly blocksByLevel: readonly number[];
  readonly microseconds: number;
}

function inlineBytesIn(leaf: TreeBlock): number {
  let bytes = 0;
  for (let slot = 0; slot < leaf.count; slot++) {
    if (leaf.typeAt(slot) !== ItemType.EXTENT_DATA) continue;
    const isInline = InlineExtent.get.type(leaf.bytes, leaf.dataStart(slot)) === FileExtentType.INLINE;
    if (isInline) bytes += leaf.dataSize(slot) - InlineExtent.size;
  }
  return bytes;
}

export function measureTree(filesystem: Filesystem, id: bigint): TreeStats {
  const { nodeSize } = filesystem;
  const tree = filesystem.tree(id);
  const root = tree.rootBlock();
  const started = performance.now();
  const blocksByLevel = new Array<number>(root.level + 1).fill(0);
  const distances = new Map<number, number>();
  const clusters = { count: 0, totalBytes: 0, minBytes: 0, maxBytes: nodeSize };
  const totals = { inlineBytes: 0, forwardSeeks: 0, backwardSeeks: 0 };
  let [lowest, highest] = [root.bytenr, root.bytenr];

  function noteSeek(from: number, to: number, runBytes: number): void {
    const distance = Math.abs(to - from - nodeSize);
    distances.set(distance, (distances.get(distance) ?? 0) + 1);
    totals[to > from ? "forwardSeeks" : "backwardSeeks"]++;
    if (runBytes === nodeSize) return;
    clusters.minBytes = clusters.count++ === 0 ? runBytes : Math.min(clusters.minBytes, runBytes);
    clusters.maxBytes = Math.max(clusters.maxBytes, runBytes);
    clusters.totalBytes += runBytes;
  }

  function visit(block: TreeBlock): void {
    if (block.level === 0) {
      totals.inlineBytes += inlineBytesIn(block);
      return;
    }
    blocksByLevel[block.level - 1] = (blocksByLevel[block.level - 1] ?? 0) + block.count;
    for (let slot = 0, previous = block.bytenr, runBytes = nodeSize; slot < block.count; slot++) {
      const child = block.childAt(slot);
      // Only inline data is a reason to read leaves.
      if (block.level > 1 || isFileTree(id)) visit(tree.child(block, slot));
      const isAdjacent = child === previous + nodeSize;
      if (!isAdjacent) noteSeek(previous, child, runBytes);
      runBytes = isAdjacent ? runBytes + nodeSize : nodeSize;
      previous = child;
      [lowest, highest] = [Math.min(lowest, child), Math.max(highest, child)];
    }
  }

  blocksByLevel[root.level] = 1;
  visit(root);
  return {
    tree: id,
    totalBytes: sum(blocksByLevel, (blocks) => blocks * nodeSize),
    ...totals,
    seeks: [...distances].sort(([a], [b]) => a - b).map(([distance, count]) => ({ distance, count })),
    clusters: { ...clusters, count: Math.max(1, clusters.count) },
    spread: highest - lowest,
    blocksByLevel,
    microseconds: Math.round((performance.now() - started) * 1000),
  };
}
