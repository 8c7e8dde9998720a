// Giving up a tree that can be made again, also when it is too damaged to walk.
import type { Tree } from "../btree/index.ts";
import { ItemType, TreeId } from "../format/index.ts";
import { dropTree } from "./drop-tree.ts";
import { blockRef, extentsIn } from "./extents.ts";
import type { Transaction } from "./transaction.ts";

/** Frees what the last commit's extent tree says that an unshared tree holds, within a range of addresses. */
export function freeBlocksOf(transaction: Transaction, id: bigint, start?: number, end?: number): void {
  for (const extent of extentsIn(transaction.committed, start, end)) {
    if (!extent.item.inlineRefs.some((ref) => ref.type === ItemType.TREE_BLOCK_REF && ref.root === id)) continue;
    transaction.refs.change(extent.start, blockRef({ root: id }, -1));
  }
}

function isReadable(tree: Tree): boolean {
  let readable = true;
  const onUnreadable = (): void => {
    readable = false;
  };
  for (const _ of tree.leaves({ onUnreadable })) if (!readable) break;
  return readable;
}

/** For a tree that is no subvolume, and that this transaction has not changed. Whether there was one. */
export function discardTree(transaction: Transaction, id: bigint): boolean {
  const { filesystem } = transaction;
  const entry = filesystem.findRoot(id);
  if (!entry) return false;
  if (isReadable(filesystem.tree(id))) dropTree(transaction, id);
  else {
    freeBlocksOf(transaction, id);
    transaction.remove(TreeId.ROOT_TREE, entry.key);
    filesystem.trees.delete(id);
  }
  return true;
}
