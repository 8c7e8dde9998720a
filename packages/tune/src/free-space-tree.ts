import {
  BtrfsError,
  CompatRo,
  checkpoint,
  dropTree,
  type Filesystem,
  type JobOptions,
  removeSpaceCacheFiles,
  TreeId,
  transact,
} from "@btrfs-toolbox/core";

/** In one transaction. What there is of the old cache, or of a tree that was never finished, is discarded. */
export async function convertToFreeSpaceTree(filesystem: Filesystem, job: JobOptions = {}): Promise<void> {
  if (filesystem.hasCompatRo(CompatRo.FREE_SPACE_TREE) && filesystem.hasCompatRo(CompatRo.FREE_SPACE_TREE_VALID)) {
    throw new BtrfsError("invalid-argument", `${filesystem.name} already has a free space tree`);
  }
  await transact(filesystem, (transaction) => {
    const { superblock, volume } = filesystem;
    removeSpaceCacheFiles(transaction);
    dropTree(transaction, TreeId.FREE_SPACE_TREE);
    transaction.createTree(TreeId.FREE_SPACE_TREE);
    superblock.compatRoFlags |= CompatRo.FREE_SPACE_TREE | CompatRo.FREE_SPACE_TREE_VALID;
    superblock.cacheGeneration = 0n;
    for (const [done, { start }] of [...volume.chunks].entries()) {
      checkpoint(job, { phase: "listing free space", unit: "items", done, total: volume.chunks.length });
      transaction.space.changing(start);
      transaction.space.record();
      transaction.breathe();
    }
  });
}
