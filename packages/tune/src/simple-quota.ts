import {
  BtrfsError,
  checkpoint,
  createQgroup,
  disableQuotas,
  enableQuotas,
  encodeExtentItem,
  extentsIn,
  type Filesystem,
  hasQgroup,
  Incompat,
  isSubvolumeId,
  type JobOptions,
  rescanQuotas,
  TreeId,
  transact,
} from "@btrfs-toolbox/core";

/** Only what is written from now on is counted. */
export async function enableSimpleQuota(filesystem: Filesystem): Promise<void> {
  await transact(filesystem, (transaction) => {
    if (transaction.quota.status && !transaction.quota.isSimple) {
      throw new BtrfsError(
        "invalid-argument",
        `${filesystem.name} has full quotas; turn them off with 'btrfs quota disable' first`,
      );
    }
    enableQuotas(transaction, { simple: true });
    // btrfs-progs makes the qgroups in a later transaction than the tree.
    for (const { key, item } of filesystem.roots()) {
      if (!isSubvolumeId(key.objectid) || item.refs === 0 || hasQgroup(transaction, key.objectid)) continue;
      createQgroup(transaction, key.objectid);
      rescanQuotas(transaction);
    }
  });
}

/** Removes every trace, so that kernels before 6.7 mount the filesystem again. The feature bit goes last. */
export async function removeSimpleQuota(filesystem: Filesystem, job: JobOptions = {}): Promise<void> {
  await transact(filesystem, (transaction) => {
    if (transaction.quota.isSimple) disableQuotas(transaction);
    let done = 0;
    for (const { key, length, item } of extentsIn(filesystem)) {
      done += length;
      if (item.owner === undefined) continue;
      transaction.put(TreeId.EXTENT_TREE, key, encodeExtentItem({ ...item, owner: undefined }));
      transaction.breathe();
      if (transaction.wantsCommit) transaction.commit();
      checkpoint(job, { phase: "removing owner marks", unit: "bytes", done, total: filesystem.superblock.bytesUsed });
    }
    if (filesystem.hasIncompat(Incompat.SIMPLE_QUOTA)) transaction.touch();
    filesystem.superblock.incompatFlags &= ~Incompat.SIMPLE_QUOTA;
  });
}
