// What was below a block that no copy is left of.
import {
  BlockHeader,
  type BlockPointer,
  compareKeys,
  decodeDirEntries,
  decodeExtentItem,
  type Filesystem,
  findExtent,
  ItemType,
  isExtentKey,
  isFileTree,
  joinPath,
  type Key,
  MAX_LEVEL,
  maxChildren,
  parentIn,
  showBlock,
  showTree,
  TreeBlock,
  TreeId,
} from "@btrfs-toolbox/core";
import { type Inspection, ifReadable } from "../inspection.ts";
import { recordedRefs } from "../rules/references.ts";
import type { Edge } from "../walk/copies.ts";
import { isLiveFileTree, type Root } from "../walk/roots.ts";
import { type Child, inKeyOrder, packNode } from "../walk/salvage.ts";
import { Walker } from "../walk/walker.ts";
import type { Workshop } from "./step.ts";

/** A lost block, and the keys that it stood for: from `from`, and below `limit`. */
export interface Hole {
  readonly bytenr: number;
  readonly from?: Key;
  readonly limit?: Key;
}

/** The blocks one level down that the extent tree has as referred to by the lost node, or by a tree that holds it. */
function childrenOnRecord(inspection: Inspection, { bytenr, tree, level = 0 }: Edge, { from, limit }: Hole): Child[] {
  const { blocks, nodeSize } = inspection.filesystem;
  const holders = [tree, ...recordedRefs(inspection, bytenr).flatMap((ref) => ("root" in ref ? [ref.root] : []))];
  for (const holder of new Set(holders)) {
    const children: Child[] = [];
    for (const item of inspection.items(TreeId.EXTENT_TREE)) {
      const { key } = item;
      const extent = isExtentKey(key) ? ifReadable(() => decodeExtentItem(item)) : undefined;
      if (!extent || (key.type === ItemType.METADATA_ITEM ? Number(key.offset) : extent.blockInfo?.level) !== level - 1)
        continue;
      const child = Number(key.objectid);
      const isBelow = recordedRefs(inspection, child).some((ref) =>
        "root" in ref ? ref.root === holder : ref.parent === bytenr,
      );
      const block = isBelow ? ifReadable(() => blocks.read({ bytenr: child, level: level - 1 }, tree)) : undefined;
      if (!block?.count || block.generation !== extent.generation) continue;
      // The last child of a node has no limit, but what follows it is still in the tree.
      if (ifReadable(() => parentIn(inspection.filesystem.tree(tree), block))) continue;
      const first = block.keyAt(0);
      if ((!from || compareKeys(first, from) >= 0) && (!limit || compareKeys(first, limit) < 0)) {
        children.push({ key: first, child, generation: block.generation });
      }
    }
    if (children.length > 0 && children.length <= maxChildren(nodeSize)) return inKeyOrder(children);
  }
  return [];
}

export function blankBlock(filesystem: Filesystem, header: { owner: bigint } & Partial<BlockPointer>): TreeBlock {
  const chunkTreeUuid = BlockHeader.get.chunkTreeUuid(filesystem.tree(TreeId.CHUNK_TREE).rootBlock().bytes);
  return new TreeBlock(
    BlockHeader.encode({ chunkTreeUuid, ...header }, Buffer.alloc(filesystem.nodeSize - BlockHeader.size)),
  );
}

/**
 * Makes each lost node again from what the extent tree says of its children, and has `inspection`
 * read that in its place. It comes before anything else, so that what lies below counts as in use.
 */
export function reviveNodes(inspection: Inspection, roots: readonly Root[], say: Workshop["say"]): void {
  const { filesystem } = inspection;
  const lost = new Map<number, [Edge, Hole]>();
  const walker = new Walker(inspection, {
    isShared: () => false,
    pointer(edge, target) {
      const { bytenr, level, parent, slot } = edge;
      if (target || !level || level > MAX_LEVEL || lost.has(bytenr)) return;
      const limit = parent && slot + 1 < parent.count ? parent.keyAt(slot + 1) : undefined;
      lost.set(bytenr, [edge, { bytenr, from: parent?.keyAt(slot), limit }]);
    },
  });
  for (const root of filesystem.findTree(TreeId.EXTENT_TREE) ? roots : []) {
    if (isLiveFileTree(root) || root.id === TreeId.CSUM_TREE) walker.walk(root);
  }
  for (const [edge, hole] of lost.values()) {
    const { bytenr, level, generation, tree } = edge;
    // A wrong pointer may lead to a block that is in use elsewhere.
    const there = ifReadable(() => filesystem.blocks.read({ bytenr }));
    if (there && there.generation === ifReadable(() => findExtent(filesystem, bytenr))?.item.generation) continue;
    const children = childrenOnRecord(inspection, edge, hole);
    if (children.length === 0) continue;
    filesystem.blocks.dirty.set(
      bytenr,
      packNode(blankBlock(filesystem, { owner: tree, bytenr, level, generation }), children),
    );
    say(`found the ${children.length} children of the lost ${showBlock(bytenr, tree)}`);
  }
}

/** Names the files that had items in the holes. */
export function listLosses(inspection: Inspection, tree: bigint, holes: readonly Hole[], say: Workshop["say"]): void {
  if (holes.length === 0 || !isFileTree(tree)) return;
  const isAffected = (inode: bigint): boolean =>
    holes.some(({ from, limit }) => {
      const isBeforeLimit =
        !limit || inode < limit.objectid || (inode === limit.objectid && limit.type > ItemType.INODE_ITEM);
      return inode >= (from?.objectid ?? 0n) && isBeforeLimit;
    });
  const paths = new Map<bigint, Buffer | undefined>();
  for (const { key, data } of inspection.items(tree)) {
    if (isAffected(key.objectid) && !paths.get(key.objectid))
      paths.set(key.objectid, inspection.pathOf(tree, key.objectid));
    if (key.type !== ItemType.DIR_INDEX && key.type !== ItemType.DIR_ITEM) continue;
    for (const { location, name } of decodeDirEntries(data)) {
      if (location.type !== ItemType.INODE_ITEM || !isAffected(location.objectid)) continue;
      const above = paths.get(key.objectid) ?? inspection.pathOf(tree, key.objectid);
      paths.set(location.objectid, above ? joinPath(above, name) : Buffer.from(name));
    }
  }
  for (const [inode, path] of paths) say(`inode ${inode} of ${showTree(tree)} had items in a lost block`, path);
}
