// The trees that a filesystem has.
import {
  type BlockPointer,
  decodeRootItem,
  ItemType,
  isFileTree,
  type Key,
  RootItem,
  rootPointer,
  TreeId,
} from "@btrfs-toolbox/core";
import type { Inspection } from "../inspection.ts";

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

/** Trees of files come last, and among them those that are on their way out. */
export function listRoots(inspection: Inspection): Root[] {
  const roots: Root[] = [TreeId.ROOT_TREE, TreeId.CHUNK_TREE].map((id) => ({
    id,
    pointer: inspection.filesystem.tree(id).root,
  }));
  inspection.eachItem(TreeId.ROOT_TREE, "root-item", ({ key, data }) => {
    if (key.type !== ItemType.ROOT_ITEM) return;
    // Where the two generations differ, one may be damaged, and repair must not lose the fields that follow.
    const item = data.length === RootItem.size ? RootItem.read(data) : decodeRootItem(data);
    roots.push({ id: key.objectid, pointer: rootPointer(item), key, item });
  });
  const rank = (root: Root): number => (isLiveFileTree(root) ? 1 : isFileTree(root.id) ? 2 : 0);
  return roots.sort((a, b) => rank(a) - rank(b));
}
