import {
  BtrfsError,
  blockGroupKey,
  CompatRo,
  checkpoint,
  dropTree,
  type Filesystem,
  hasFlag,
  Incompat,
  type JobOptions,
  SuperFlag,
  type Transaction,
  TreeId,
  transact,
  withFlag,
} from "@btrfs-toolbox/core";

const { BLOCK_GROUP_TREE, EXTENT_TREE } = TreeId;

/** From the highest address down, which is the order that btrfs-progs can go on from. Gives how many it moved. */
function moveItems(transaction: Transaction, from: bigint, to: bigint, job: JobOptions): number {
  const chunks = transaction.filesystem.volume.chunks.toReversed();
  let moved = 0;
  for (const [done, chunk] of chunks.entries()) {
    checkpoint(job, { phase: "moving block groups", unit: "items", done, total: chunks.length });
    const key = blockGroupKey(chunk);
    const item = transaction.get(from, key);
    if (!item) continue;
    transaction.put(to, key, Buffer.from(item));
    transaction.remove(from, key);
    moved++;
    transaction.breathe();
    if (transaction.wantsCommit) transaction.commit();
  }
  return moved;
}

/** Moves the block group items into a tree of their own, or back. A half-done conversion may be taken either way. */
export async function setBlockGroupTree(filesystem: Filesystem, wanted: boolean, job: JobOptions = {}): Promise<void> {
  const isUnfinished = filesystem.members.some(({ superblock }) =>
    hasFlag(superblock.flags, SuperFlag.CHANGING_BG_TREE),
  );
  if (!isUnfinished && filesystem.hasCompatRo(CompatRo.BLOCK_GROUP_TREE) === wanted) {
    throw new BtrfsError(
      "invalid-argument",
      `${filesystem.name} ${wanted ? "already has a" : "has no"} block group tree`,
    );
  }
  if (wanted && !filesystem.hasCompatRo(CompatRo.FREE_SPACE_TREE_VALID)) {
    const message = `the block group tree needs the free space tree; run 'btrfstune --convert-to-free-space-tree' first`;
    throw new BtrfsError("invalid-argument", message);
  }
  const convert = (transaction: Transaction): void => {
    const { superblock } = filesystem;
    superblock.flags |= SuperFlag.CHANGING_BG_TREE;
    if (!filesystem.findRoot(BLOCK_GROUP_TREE)) transaction.createTree(BLOCK_GROUP_TREE);
    const [from, to] = wanted ? [EXTENT_TREE, BLOCK_GROUP_TREE] : [BLOCK_GROUP_TREE, EXTENT_TREE];
    // A commit on the way may add a group.
    while (moveItems(transaction, from, to, job) > 0);
    if (!wanted) dropTree(transaction, BLOCK_GROUP_TREE);
    superblock.flags &= ~SuperFlag.CHANGING_BG_TREE;
    superblock.compatRoFlags = withFlag(superblock.compatRoFlags, CompatRo.BLOCK_GROUP_TREE, wanted);
    // The kernel takes the block group tree only together with this.
    if (wanted) superblock.incompatFlags |= Incompat.NO_HOLES;
    transaction.touch();
  };
  await transact(filesystem, convert, { allow: ["changing-block-groups"] });
}
