// Naming what an address belongs to, for when it cannot be read.
import {
  Backrefs,
  ExtentFlag,
  extentAround,
  type Filesystem,
  hasFlag,
  isUnreadable,
  pathFromTop,
  showName,
  showTree,
} from "@btrfs-toolbox/core";

/** The paths, fit to show, of the files that use the extent at `logical`, in every snapshot. */
export function filesAt(filesystem: Filesystem, logical: number): string[] {
  try {
    const extent = extentAround(filesystem, logical);
    if (!extent || !hasFlag(extent.item.flags, ExtentFlag.DATA)) return [];
    const backrefs = new Backrefs(filesystem);
    const names = backrefs.dataUses(extent).flatMap(({ leaf, key: { objectid: inode } }) =>
      backrefs.rootsOfBlock(leaf).map((tree) => {
        const path = pathFromTop(filesystem, { tree, inode });
        return path ? `/${showName(path)}` : `inode ${inode} of ${showTree(tree)}`;
      }),
    );
    return [...new Set(names)];
  } catch (error) {
    if (!isUnreadable(error)) throw error;
    return [];
  }
}

export function describeHolders(filesystem: Filesystem, logical: number): string {
  const [first, ...rest] = filesAt(filesystem, logical);
  if (first === undefined) return `the extent at ${logical}`;
  return rest.length > 0 ? `${first} (and ${rest.length} more that share it)` : first;
}
