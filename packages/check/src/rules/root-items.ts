// Root items, each by itself, and the trees that a filesystem cannot do without.
import {
  CompatRo,
  ItemType,
  isFileTree,
  isSubvolumeId,
  type Key,
  MAX_LEVEL,
  makeKey,
  ObjectId,
  RootFlag,
  type RootItem,
  showTree,
  TreeId,
  unknownFlags,
} from "@btrfs-toolbox/core";
import type { Inspection } from "../inspection.ts";
import type { Root } from "../walk/roots.ts";
import { isKnownTree } from "./items.ts";

function itemProblem({ maxGeneration }: Inspection, { objectid: id, offset }: Key, item: RootItem): string | undefined {
  if (offset !== 0n && !isFileTree(id)) return "has an offset, and the kernel looks for it without one";
  for (const [name, generation] of Object.entries({
    generation: item.generation,
    "second generation": item.generationV2,
    "last snapshot": item.lastSnapshot,
  })) {
    if (generation > maxGeneration)
      return `has the ${name} ${generation}, but the filesystem is at ${maxGeneration - 1}`;
  }
  if (item.dropLevel > MAX_LEVEL) return `has the drop level ${item.dropLevel}`;
  const isPartlyDeleted = item.dropProgress.objectid !== 0n && id !== TreeId.TREE_RELOC;
  if (isPartlyDeleted && item.refs !== 0) return "is in use, but says that it is partly deleted";
  if (unknownFlags(RootFlag, item.flags) !== 0n) return `has the flags 0x${item.flags.toString(16)}`;
  if (isSubvolumeId(id) && item.rootDirId !== ObjectId.ROOT_DIR) return `has the top directory ${item.rootDirId}`;
  return id === TreeId.FS_TREE && item.refs === 0 ? "marks the top-level subvolume as deleted" : undefined;
}

export function absentTrees({ filesystem }: Inspection, roots: readonly Root[]): bigint[] {
  const needed: bigint[] = [
    TreeId.EXTENT_TREE,
    TreeId.DEV_TREE,
    TreeId.FS_TREE,
    TreeId.CSUM_TREE,
    TreeId.DATA_RELOC_TREE,
  ];
  if (filesystem.hasCompatRo(CompatRo.FREE_SPACE_TREE)) needed.push(TreeId.FREE_SPACE_TREE);
  if (filesystem.hasCompatRo(CompatRo.BLOCK_GROUP_TREE)) needed.push(TreeId.BLOCK_GROUP_TREE);
  return needed.filter((id) => !roots.some((root) => root.id === id));
}

export function checkRootItems(inspection: Inspection, roots: readonly Root[]): void {
  const ids = new Set<bigint>();
  for (const { id, key, item } of roots) {
    const isSecond = ids.has(id) && id !== TreeId.TREE_RELOC;
    ids.add(id);
    if (!key || !item) continue;
    const isForeign = !isKnownTree(id) || id === TreeId.TREE_LOG;
    const problem = isForeign
      ? "is for no known tree"
      : isSecond
        ? "is the second for its tree"
        : itemProblem(inspection, key, item);
    if (problem) inspection.reportItem("root-item", TreeId.ROOT_TREE, key, problem);
  }
  for (const id of absentTrees(inspection, roots)) {
    inspection.incomplete.add(id);
    const place = { tree: TreeId.ROOT_TREE, key: makeKey(id, ItemType.ROOT_ITEM) };
    inspection.report("root-missing", `${showTree(id)} has no root item`, place);
  }
}
