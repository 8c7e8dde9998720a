import { keysOf } from "../btree/index.ts";
import { FreeSpaceHeader, ObjectId, TreeId } from "../format/index.ts";
import type { Transaction } from "../transaction/index.ts";
import { removeInode } from "./inode-writer.ts";

/** Removes the files of the old free space cache, which live in the root tree. The kernel makes them again if it wants. */
export function removeSpaceCacheFiles(transaction: Transaction): void {
  for (const { key, data } of transaction.filesystem.items(TreeId.ROOT_TREE, keysOf(ObjectId.FREE_SPACE, 0))) {
    const { location } = FreeSpaceHeader.read(data);
    transaction.remove(TreeId.ROOT_TREE, key);
    // A damaged header must not take a subvolume's items with it.
    if (!transaction.filesystem.findRoot(location.objectid))
      removeInode(transaction, { tree: TreeId.ROOT_TREE, inode: location.objectid });
  }
}
