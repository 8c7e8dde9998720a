// Who uses a data extent of an image: what LOGICAL_INO and FIEMAP answer for a mounted filesystem.
import {
  Backrefs,
  Compression,
  ExtentFlag,
  extentAround,
  type Filesystem,
  findExtent,
  hasFlag,
  type InodeId,
  ItemType,
  SystemError,
} from "@btrfs-toolbox/core";
import type { ExtentUser } from "./view.ts";

export function extentUsers(filesystem: Filesystem, logical: number, wholeExtent: boolean): ExtentUser[] {
  const extent = extentAround(filesystem, logical);
  if (!extent || hasFlag(extent.item.flags, ExtentFlag.TREE_BLOCK)) {
    throw new SystemError(extent ? "EINVAL" : "ENOENT", `cannot resolve the logical address ${logical}`);
  }
  const backrefs = new Backrefs(filesystem);
  return backrefs.dataUses(extent).flatMap(({ leaf, key, extent: { offset, numBytes, compression } }) => {
    // No byte of a compressed extent stands for one place in the file.
    const within = wholeExtent || compression !== Compression.NONE ? 0n : BigInt(logical - extent.start) - offset;
    if (within < 0n || within >= numBytes) return [];
    return backrefs.rootsOfBlock(leaf).map((tree) => ({ tree, inode: key.objectid, offset: key.offset + within }));
  });
}

/** Gives a test of whether an extent belongs to any other file than `owner`, the same one in a snapshot included. */
export function sharingTest(filesystem: Filesystem): (start: number, owner: InodeId) => boolean {
  const backrefs = new Backrefs(filesystem);
  return (start, { tree, inode }) => {
    const extent = findExtent(filesystem, start);
    if (!extent) return false;
    const isAnother = (root: bigint, file: bigint): boolean => root !== tree || file !== inode;
    // Thousands of files may share one extent, and the first few references then settle it.
    if (extent.item.inlineRefs.some((ref) => ref.type === ItemType.EXTENT_DATA_REF && ref.inode !== inode)) return true;
    return backrefs
      .dataUses(extent)
      .some(({ leaf, key }) => backrefs.rootsOfBlock(leaf).some((root) => isAnother(root, key.objectid)));
  };
}
