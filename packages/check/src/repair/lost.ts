// What was below a block that no copy is left of.
import {
  compareKeys,
  decodeDirEntries,
  decodeExtentItem,
  ItemType,
  isExtentKey,
  isFileTree,
  joinPath,
  type Key,
  maxChildren,
  showTree,
  TreeId,
} from "@btrfs-toolbox/core";
import { type Inspection, ifReadable } from "../inspection.ts";
import { recordedRefs } from "../rules/references.ts";
import { type Child, inKeyOrder } from "../walk/salvage.ts";
import type { Workshop } from "./step.ts";

/** A lost block, and the keys that it stood for: from `from`, and below `limit`. */
export interface Hole {
  readonly bytenr: number;
  readonly level: number;
  readonly from?: Key;
  readonly limit?: Key;
}

/** The blocks one level down that the extent tree has as referred to by the lost node, or by a tree that holds it. */
export function childrenOnRecord(inspection: Inspection, tree: bigint, { bytenr, level, from, limit }: Hole): Child[] {
  if (level === 0) return [];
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
      const first = block.keyAt(0);
      if ((!from || compareKeys(first, from) >= 0) && (!limit || compareKeys(first, limit) < 0)) {
        children.push({ key: first, child, generation: block.generation });
      }
    }
    if (children.length > 0 && children.length <= maxChildren(nodeSize)) return inKeyOrder(children);
  }
  return [];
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
