// The items of the trees that describe devices, chunks and extents.
import {
  BlockGroupItem,
  CompatRo,
  chunkKey,
  DevExtent,
  DevItem,
  DevStatsItem,
  ExtentFlag,
  encodeChunkItem,
  encodeExtentItem,
  FreeSpaceInfo,
  hasFlag,
  Incompat,
  ItemType,
  MIN_KEY,
  makeKey,
  ObjectId,
  TreeId,
} from "../format/index.ts";
import type { DataExtents } from "./data-extents.ts";
import type { NewBlockGroup, Plan } from "./plan.ts";
import { BUILD_GENERATION, type BuildSettings } from "./settings.ts";
import type { LeafPacker } from "./tree-writer.ts";

export function chunkTree(packer: LeafPacker, { devices, groups }: Plan): void {
  for (const item of devices)
    packer.put(makeKey(ObjectId.DEV_ITEMS, ItemType.DEV_ITEM, item.devid), DevItem.encode(item));
  for (const { chunk } of groups) packer.put(chunkKey(chunk.start), encodeChunkItem(chunk));
}

export function deviceTree(packer: LeafPacker, { devices, groups, chunkTreeUuid }: Plan): void {
  for (const { devid } of devices) packer.add(ObjectId.DEV_STATS, ItemType.PERSISTENT_ITEM, devid, DevStatsItem.size);
  const stripes = groups.flatMap(({ chunk }) => chunk.stripes.map((stripe) => ({ ...stripe, chunk })));
  const owner = { chunkTree: TreeId.CHUNK_TREE, chunkObjectid: ObjectId.FIRST_CHUNK_TREE, chunkTreeUuid };
  for (const { devid, offset, chunk } of stripes.sort((a, b) => Number(a.devid - b.devid) || a.offset - b.offset)) {
    const item = DevExtent.encode({ ...owner, chunkOffset: chunk.start, length: chunk.stripeSize });
    packer.put(makeKey(devid, ItemType.DEV_EXTENT, offset), item);
  }
}

function putBlockGroup(packer: LeafPacker, { chunk, used }: NewBlockGroup): void {
  const item = BlockGroupItem.encode({ used, chunkObjectid: ObjectId.FIRST_CHUNK_TREE, flags: chunk.type });
  packer.put(makeKey(chunk.start, ItemType.BLOCK_GROUP_ITEM, chunk.length), item);
}

export function blockGroupTree(packer: LeafPacker, { groups }: Plan): void {
  for (const group of groups) putBlockGroup(packer, group);
}

export function freeSpaceTree(packer: LeafPacker, { groups }: Plan): void {
  for (const { chunk, free } of groups) {
    const info = FreeSpaceInfo.encode({ extentCount: free.length });
    packer.put(makeKey(chunk.start, ItemType.FREE_SPACE_INFO, chunk.length), info);
    for (const [start, end] of free) packer.add(start, ItemType.FREE_SPACE_EXTENT, end - start, 0);
  }
}

export function extentTree(packer: LeafPacker, plan: Plan, settings: BuildSettings, data: DataExtents): void {
  const groups = hasFlag(settings.compatRo, CompatRo.BLOCK_GROUP_TREE) ? [] : plan.groups.toReversed();
  const putGroupsBefore = (logical: number): void => {
    while ((groups.at(-1)?.chunk.start ?? Infinity) < logical) putBlockGroup(packer, groups.pop() as NewBlockGroup);
  };
  data.produce(packer, putGroupsBefore);
  const isSkinny = hasFlag(settings.incompat, Incompat.SKINNY_METADATA);
  for (const { id, levels } of plan.trees.values()) {
    for (const [level, addresses] of levels.entries()) {
      const item = encodeExtentItem({
        refs: 1n,
        generation: BUILD_GENERATION,
        flags: ExtentFlag.TREE_BLOCK,
        // The key is only a hint, which the kernel does not keep current either.
        blockInfo: isSkinny ? undefined : { key: MIN_KEY, level },
        inlineRefs: [{ type: ItemType.TREE_BLOCK_REF, root: id, count: 1 }],
      });
      const [type, offset] = isSkinny ? [ItemType.METADATA_ITEM, level] : [ItemType.EXTENT_ITEM, settings.nodeSize];
      for (const bytenr of addresses) {
        putGroupsBefore(bytenr);
        packer.bytes.set(item, packer.add(bytenr, type, offset, item.length));
      }
    }
  }
  putGroupsBefore(Infinity);
}
