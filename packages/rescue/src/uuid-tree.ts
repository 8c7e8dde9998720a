import { discardTree, type Transaction, TreeId } from "@btrfs-toolbox/core";

/** Removes the index of subvolumes by UUID, which the kernel builds again at the next writable mount. */
export function clearUuidTree(transaction: Transaction): void {
  if (discardTree(transaction, TreeId.UUID_TREE)) transaction.filesystem.superblock.uuidTreeGeneration = 0n;
}
