// Which trees a dump holds, in which order, and under which titles.
import { type Filesystem, type Key, keyText, ObjectId, TreeId } from "@btrfs-toolbox/core";
import { type RawPointer, treesListedIn, type WalkOptions } from "./walk.ts";

export interface TreeChoice {
  readonly tree?: bigint;
  readonly extents?: boolean;
  readonly device?: boolean;
  readonly uuid?: boolean;
}

export interface DumpedTree {
  readonly id: bigint;
  readonly title: string;
  /** Of its root item. The superblock points to the trees that have none. */
  readonly key?: Key;
  readonly root: RawPointer;
}

const TITLES = new Map<bigint, string>([
  [TreeId.ROOT_TREE, "root"],
  [TreeId.EXTENT_TREE, "extent"],
  [TreeId.CHUNK_TREE, "chunk"],
  [TreeId.DEV_TREE, "device"],
  [TreeId.FS_TREE, "fs"],
  [ObjectId.ROOT_TREE_DIR, "directory"],
  [TreeId.CSUM_TREE, "checksum"],
  [TreeId.QUOTA_TREE, "quota"],
  [TreeId.UUID_TREE, "uuid"],
  [TreeId.FREE_SPACE_TREE, "free space"],
  [TreeId.BLOCK_GROUP_TREE, "block group"],
  [TreeId.TREE_LOG, "log"],
  [TreeId.TREE_LOG_FIXUP, "log fixup"],
  [TreeId.TREE_RELOC, "reloc"],
  [TreeId.DATA_RELOC_TREE, "data reloc"],
]);

export function isInSuperblock(tree: bigint | undefined): boolean {
  return tree === TreeId.ROOT_TREE || tree === TreeId.CHUNK_TREE || tree === TreeId.TREE_LOG;
}

function isChosen(id: bigint, { tree, extents, device, uuid }: TreeChoice): boolean {
  if (tree !== undefined && tree !== id) return false;
  if (id === TreeId.EXTENT_TREE) return !device && !uuid;
  if (id === TreeId.DEV_TREE) return !uuid;
  if (id === TreeId.UUID_TREE) return !extents && !device;
  return !extents && !device && !uuid;
}

/** `listing` hears of damage in the trees that list the others. */
export function* chosenTrees(
  filesystem: Filesystem,
  choice: TreeChoice,
  listing: WalkOptions,
): Generator<DumpedTree, void> {
  const rootTree = { id: TreeId.ROOT_TREE, title: "root tree", root: filesystem.tree(TreeId.ROOT_TREE).root };
  const chunkTree = { id: TreeId.CHUNK_TREE, title: "chunk tree", root: filesystem.tree(TreeId.CHUNK_TREE).root };
  const logRoot = filesystem.logRootTree()?.root;
  const logTrees = logRoot ? [{ id: TreeId.TREE_LOG, title: "log root tree", root: logRoot }] : [];
  const { tree, extents, uuid } = choice;
  yield* [rootTree, chunkTree, ...logTrees].filter(({ id }) => (tree === undefined ? !extents && !uuid : tree === id));
  if (isInSuperblock(tree)) return;
  for (const lister of [rootTree, ...logTrees]) {
    for (const { key, root } of treesListedIn(filesystem, lister.root, listing)) {
      const id = key.objectid;
      if (isChosen(id, choice)) yield { id, title: `${TITLES.get(id) ?? "file"} tree key ${keyText(key)}`, key, root };
    }
  }
}
