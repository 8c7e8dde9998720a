// Where a restore starts, when the usual way to the files is lost.
import {
  BtrfsError,
  type Filesystem,
  type InodeId,
  ItemType,
  isFileTree,
  isSubvolumeId,
  ObjectId,
  showTree,
  Tree,
  TreeId,
} from "@btrfs-toolbox/core";

export interface StartingPoint {
  /** The subvolume's id. */
  readonly root?: bigint;
  /** The address of a subvolume's root block, old or current. */
  readonly rootBlock?: number;
  /** Start at the first directory that has entries, where the top one is lost. */
  readonly findDirectory?: boolean;
}

function chooseTree(filesystem: Filesystem, { root, rootBlock }: StartingPoint): Tree {
  if (root !== undefined && !isSubvolumeId(root))
    throw new BtrfsError("invalid-argument", `${root} is not the id of a subvolume`);
  if (rootBlock === undefined) return filesystem.tree(root ?? TreeId.FS_TREE);
  const { owner } = filesystem.blocks.read({ bytenr: rootBlock });
  if (!isFileTree(owner)) {
    throw new BtrfsError("invalid-argument", `block ${rootBlock} belongs to ${showTree(owner)}, which holds no files`);
  }
  const tree = new Tree(root ?? owner, filesystem.blocks, { bytenr: rootBlock });
  filesystem.trees.set(tree.id, tree);
  return tree;
}

export function startingDirectory(filesystem: Filesystem, start: StartingPoint): InodeId {
  const tree = chooseTree(filesystem, start);
  if (!start.findDirectory) return { tree: tree.id, inode: ObjectId.ROOT_DIR };
  for (const { key } of tree.items({ onUnreadable: () => {} })) {
    if (key.type === ItemType.DIR_INDEX) return { tree: tree.id, inode: key.objectid };
  }
  throw new BtrfsError("not-found", `${showTree(tree.id)} has no directory entries that can be read`);
}
