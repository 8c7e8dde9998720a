// What the kernel would say of an image's space, were it mounted.
import {
  BLOCK_GROUP_KIND_MASK,
  BLOCK_GROUP_PROFILE_MASK,
  type ChunkUsage,
  ChunkZones,
  CompatRo,
  compareBigints,
  type Filesystem,
  GLOBAL_RESERVE_FLAG,
  ItemType,
  keysOf,
  MiB,
  readChunks,
  type SpaceInfo,
  sum,
  TreeId,
} from "@btrfs-toolbox/core";
import type { Zones } from "./view.ts";

const chunksOf = (filesystem: Filesystem): ChunkUsage[] => readChunks(filesystem, filesystem.superblock.compatRoFlags);

/** Changing one item may copy and split a block on each of eight levels. */
const BLOCKS_FOR_ITEM = 16;
const ITEMS_FOR_UNLINK = 6;

/** Enough to rewrite the trees that every commit touches, or else to delete a file, and never above 512 MiB. */
function globalReserve(filesystem: Filesystem): number {
  const ids = [TreeId.EXTENT_TREE, TreeId.CSUM_TREE, TreeId.FREE_SPACE_TREE, TreeId.BLOCK_GROUP_TREE];
  const roots = ids.flatMap((id) => filesystem.findRoot(id) ?? []);
  const references = ITEMS_FOR_UNLINK * (filesystem.hasCompatRo(CompatRo.FREE_SPACE_TREE) ? 2 : 1);
  const least = (1 + roots.length + ITEMS_FOR_UNLINK + references) * BLOCKS_FOR_ITEM * filesystem.nodeSize;
  const trees = sum(roots, ({ item }) => Number(item.bytesUsed));
  return Math.min(Math.max(least, trees), 512 * MiB);
}

export function imageSpaces(filesystem: Filesystem): SpaceInfo[] {
  const spaces = new Map<bigint, SpaceInfo>();
  for (const { type: flags, length, used } of chunksOf(filesystem)) {
    const { totalBytes = 0, usedBytes = 0 } = spaces.get(flags) ?? {};
    spaces.set(flags, { flags, totalBytes: totalBytes + length, usedBytes: usedBytes + used });
  }
  const inOrder = [...spaces.values()].sort(
    (a, b) =>
      compareBigints(a.flags & BLOCK_GROUP_KIND_MASK, b.flags & BLOCK_GROUP_KIND_MASK) ||
      compareBigints(a.flags & BLOCK_GROUP_PROFILE_MASK, b.flags & BLOCK_GROUP_PROFILE_MASK),
  );
  return [...inOrder, { flags: GLOBAL_RESERVE_FLAG, totalBytes: globalReserve(filesystem), usedBytes: 0 }];
}

/** How far a block group has been written: to the end of its last extent, as the kernel takes it for emulated zones. */
function writtenLength(filesystem: Filesystem, { start, length }: ChunkUsage): number {
  const tree = filesystem.tree(TreeId.EXTENT_TREE);
  const last = tree.atOrBefore(keysOf(BigInt(start + length - 1)).max)?.key.objectid ?? 0n;
  const [extent] = last < start ? [] : tree.items(keysOf(last, ItemType.EXTENT_ITEM, ItemType.METADATA_ITEM));
  if (!extent) return 0;
  const size = extent.key.type === ItemType.EXTENT_ITEM ? Number(extent.key.offset) : filesystem.nodeSize;
  return Number(last) + size - start;
}

export function imageZones(filesystem: Filesystem): Zones | undefined {
  const { zoneSize, volume } = filesystem;
  if (!zoneSize) return undefined;
  const chunks = chunksOf(filesystem);
  const ofKind = (kind: bigint): ChunkUsage[] => chunks.filter(({ type }) => (type & BLOCK_GROUP_KIND_MASK) === kind);
  const unusable = (chunk: ChunkUsage): number => {
    const { written, capacity } = new ChunkZones(volume.devices, volume.chunkAt(chunk.start));
    return Math.max(written, writtenLength(filesystem, chunk)) - chunk.used + chunk.length - capacity;
  };
  return { size: zoneSize, unusable: (kind) => sum(ofKind(kind), unusable) };
}
