// The trees that a filesystem has.
import {
  type BlockPointer,
  decodeRootItem,
  type Item,
  ItemType,
  isFileTree,
  type Key,
  RootItem,
  rootPointer,
  type TreeBlock,
  TreeId,
} from "@btrfs-toolbox/core";
import { type Inspection, ifReadable } from "../inspection.ts";

export interface Root {
  readonly id: bigint;
  readonly pointer: BlockPointer;
  /** The root tree and the chunk tree have neither. */
  readonly key?: Key;
  readonly item?: RootItem;
}

/** Whether its inodes have to be in order: a tree that is being deleted or relocated is only a set of blocks. */
export function isLiveFileTree({ id, item }: Root): boolean {
  return isFileTree(id) && id !== TreeId.TREE_RELOC && item?.refs !== 0;
}

/** How far the kernel has got with deleting a tree. What lies before the key, from that level down, is gone. */
export function dropProgress({ id, item }: Root): { key: Key; level: number } | undefined {
  // A relocation tree that is still in use keeps its place in the merge in the same fields.
  if (!isFileTree(id) || item?.refs !== 0 || item.dropProgress.objectid === 0n) return undefined;
  return { key: item.dropProgress, level: item.dropLevel };
}

/** Leaf by leaf: a scan by key would pass over a whole leaf for the sake of one stray key. */
function* rootTreeItems({ filesystem, incomplete }: Inspection): Generator<Item, void> {
  const tree = filesystem.tree(TreeId.ROOT_TREE);
  const seen = new Set<number>();
  function* below(block: TreeBlock | undefined): Generator<Item, void> {
    if (!block) incomplete.add(tree.id);
    if (!block || seen.has(block.bytenr)) return;
    seen.add(block.bytenr);
    for (let slot = 0; slot < block.count; slot++) {
      if (block.level === 0) yield block.itemAt(slot);
      else yield* below(ifReadable(() => tree.child(block, slot)));
    }
  }
  yield* below(ifReadable(() => tree.rootBlock()));
}

/** Trees of files come last, and among them those that are on their way out. */
export function listRoots(inspection: Inspection): Root[] {
  const roots: Root[] = [TreeId.ROOT_TREE, TreeId.CHUNK_TREE].map((id) => ({
    id,
    pointer: inspection.filesystem.tree(id).root,
  }));
  for (const { key, data } of rootTreeItems(inspection)) {
    if (key.type !== ItemType.ROOT_ITEM) continue;
    // Where the two generations differ, one may be damaged, and repair must not lose the fields that follow.
    const item = ifReadable(() => (data.length === RootItem.size ? RootItem.read(data) : decodeRootItem(data)));
    if (item) roots.push({ id: key.objectid, pointer: rootPointer(item), key, item });
    else inspection.reportItem("root-item", TreeId.ROOT_TREE, key, "points to an impossible address");
  }
  const rank = (root: Root): number => (isLiveFileTree(root) ? 1 : isFileTree(root.id) ? 2 : 0);
  return roots.sort((a, b) => rank(a) - rank(b));
}
