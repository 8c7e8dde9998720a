// What a block and its items must satisfy by themselves, wherever they are. The kernel refuses most of this too.
import {
  BlockGroupFlag,
  HeaderFlag,
  hasFlag,
  ItemType,
  isFileTree,
  ObjectId,
  readU32,
  STRIPE_LENGTH,
  showBlock,
  showTree,
  type TreeBlock,
  TreeId,
} from "@btrfs-toolbox/core";
import type { Problem } from "../finding.ts";
import type { Inspection } from "../inspection.ts";
import { mayOwn } from "../walk/salvage.ts";
import { fileItemProblem } from "./file-items.ts";

const T = ItemType;
const OF_FILES = [T.INODE_ITEM, T.INODE_REF, T.INODE_EXTREF, T.XATTR_ITEM, T.DIR_ITEM, T.DIR_INDEX, T.EXTENT_DATA];
const OF_SUBVOLUMES = [...OF_FILES, T.VERITY_DESC_ITEM, T.VERITY_MERKLE_ITEM, T.ORPHAN_ITEM];
const REFERENCES = [T.TREE_BLOCK_REF, T.EXTENT_DATA_REF, T.SHARED_BLOCK_REF, T.SHARED_DATA_REF];
/** The header of a version 1 space cache has no type. */
const UNTYPED = 0;

const TYPES_BY_TREE = new Map(
  (
    [
      [
        TreeId.ROOT_TREE,
        [...OF_FILES, UNTYPED, T.ORPHAN_ITEM, T.ROOT_ITEM, T.ROOT_BACKREF, T.ROOT_REF, T.TEMPORARY_ITEM],
      ],
      [TreeId.EXTENT_TREE, [T.EXTENT_ITEM, T.METADATA_ITEM, ...REFERENCES, T.BLOCK_GROUP_ITEM]],
      [TreeId.CHUNK_TREE, [T.DEV_ITEM, T.CHUNK_ITEM]],
      [TreeId.DEV_TREE, [T.DEV_EXTENT, T.PERSISTENT_ITEM, T.DEV_REPLACE]],
      [TreeId.FS_TREE, OF_SUBVOLUMES],
      [TreeId.CSUM_TREE, [T.EXTENT_CSUM]],
      [TreeId.QUOTA_TREE, [T.QGROUP_STATUS, T.QGROUP_INFO, T.QGROUP_LIMIT, T.QGROUP_RELATION]],
      // mkfs once made the UUID tree as a copy of an empty subvolume.
      [TreeId.UUID_TREE, [T.INODE_ITEM, T.INODE_REF, T.UUID_KEY_SUBVOL, T.UUID_KEY_RECEIVED_SUBVOL]],
      [TreeId.FREE_SPACE_TREE, [T.FREE_SPACE_INFO, T.FREE_SPACE_EXTENT, T.FREE_SPACE_BITMAP]],
      [TreeId.BLOCK_GROUP_TREE, [T.BLOCK_GROUP_ITEM]],
      [TreeId.TREE_LOG, [...OF_SUBVOLUMES, T.DIR_LOG_ITEM, T.DIR_LOG_INDEX, T.EXTENT_CSUM, T.ROOT_ITEM]],
    ] satisfies [bigint, number[]][]
  ).map(([tree, types]) => [tree as bigint, new Set<number>(types)]),
);

export function isKnownTree(tree: bigint): boolean {
  return isFileTree(tree) || TYPES_BY_TREE.has(tree);
}

/** The items of the inode number cache, which Linux dropped in 5.11. */
function isInodeCache(objectid: bigint): boolean {
  return objectid === ObjectId.FREE_INO || objectid === ObjectId.FREE_SPACE;
}

/** Whether the object is numbered as an inode is, without making a bigint of it. */
export function hasInodeNumber(bytes: Buffer, at: number): boolean {
  const low = readU32(bytes, at);
  const high = readU32(bytes, at + 4);
  return high === 0 ? low >= 256 : high < 0xffff_ffff || low <= 0xffff_ff00;
}

/** For an item of a type that inodes have, whose object is not numbered as one. */
function specialObjectProblem(objectid: bigint, type: number, tree: bigint): Problem | undefined {
  if (isFileTree(tree) && isInodeCache(objectid)) return ["inode-cache", "belongs to the obsolete inode cache"];
  if (objectid === ObjectId.ORPHAN && type === T.ORPHAN_ITEM) return undefined;
  const isOfRootTree = objectid === ObjectId.ROOT_TREE_DIR || (objectid === ObjectId.FREE_SPACE && type === UNTYPED);
  // mkfs also gives the top-level subvolume a name in the root tree's directory.
  if (tree === TreeId.ROOT_TREE && (isOfRootTree || (objectid === TreeId.FS_TREE && type === T.INODE_REF)))
    return undefined;
  return ["unknown-key", "has a number that no inode can have"];
}

function headerProblem({ filesystem, maxGeneration }: Inspection, block: TreeBlock, tree: bigint): string | undefined {
  if (!mayOwn(block.owner, tree)) return `says that it belongs to ${showTree(block.owner)}`;
  if (block.generation > maxGeneration) {
    return `has the generation ${block.generation}, but the filesystem is at ${maxGeneration - 1}`;
  }
  if (!hasFlag(block.flags, HeaderFlag.WRITTEN)) return "is not marked as written";
  if (block.bytenr % filesystem.sectorSize !== 0) return "does not start at a sector";
  const kind = tree === TreeId.CHUNK_TREE ? BlockGroupFlag.SYSTEM : BlockGroupFlag.METADATA;
  const { start, type } = filesystem.volume.chunkAt(block.bytenr);
  if (((block.bytenr - start) % STRIPE_LENGTH) + filesystem.nodeSize > STRIPE_LENGTH) return "lies across two stripes";
  return hasFlag(type, kind) ? undefined : "lies in the wrong kind of chunk";
}

function typesOf(tree: bigint): ReadonlySet<number> | undefined {
  return TYPES_BY_TREE.get(isFileTree(tree) ? TreeId.FS_TREE : tree);
}

export function itemProblem(
  inspection: Inspection,
  leaf: TreeBlock,
  slot: number,
  tree: bigint,
  types = typesOf(tree),
): Problem | undefined {
  if (!types) return undefined;
  const type = leaf.typeAt(slot);
  let problem: Problem | undefined;
  if (type <= T.EXTENT_DATA && !hasInodeNumber(leaf.bytes, leaf.slotStart(slot))) {
    problem = specialObjectProblem(leaf.objectidAt(slot), type, tree);
  } else if (type === T.ORPHAN_ITEM || type === UNTYPED) problem = ["unknown-key", "has a type that no inode has"];
  if (!problem && !types.has(type)) problem = ["unknown-key", "has a type that does not belong in this tree"];
  return problem ?? fileItemProblem(inspection, leaf, slot, tree);
}

export function checkBlock(inspection: Inspection, block: TreeBlock, tree: bigint): void {
  const place = { tree, block: block.bytenr };
  const wrongHeader = headerProblem(inspection, block, tree);
  if (wrongHeader) inspection.report("block-header", `${showBlock(place.block, tree)} ${wrongHeader}`, place);
  const types = typesOf(tree);
  for (let slot = 0, count = block.level === 0 ? block.count : 0; slot < count; slot++) {
    const problem = itemProblem(inspection, block, slot, tree, types);
    if (problem) inspection.reportItem(problem[0], tree, block.keyAt(slot), problem[1], place);
  }
}
