// Chunks against device extents, block groups and the sizes of the devices.
import {
  BLOCK_GROUP_KIND_MASK,
  BlockGroupFlag,
  BlockGroupItem,
  type Chunk,
  chunkKey,
  DevExtent,
  DevItem,
  decodeChunkItem,
  hasFlag,
  Incompat,
  ItemType,
  type Key,
  makeChunk,
  makeKey,
  ObjectId,
  SuperFlag,
  TreeId,
  toAddress,
  u64,
  unknownFlags,
} from "@btrfs-toolbox/core";
import type { Inspection } from "../inspection.ts";
import { findMisplacedExtent } from "./chunk-contents.ts";
import type { ExtentTable } from "./extent-items.ts";

/** The lengths, by address, of the ranges whose chunks a block group or a device extent contradicts. */
type Disputed = Map<number, number>;

function chunkProblem({ filesystem }: Inspection, chunk: Chunk): string | undefined {
  const { sectorSize, devItems, volume } = filesystem;
  const kind = chunk.type & BLOCK_GROUP_KIND_MASK;
  const isMixed = kind === (BlockGroupFlag.DATA | BlockGroupFlag.METADATA);
  const isOneKind = isMixed ? filesystem.hasIncompat(Incompat.MIXED_GROUPS) : (kind & (kind - 1n)) === 0n;
  if (!isOneKind || unknownFlags(BlockGroupFlag, chunk.type) !== 0n) return `has the type 0x${chunk.type.toString(16)}`;
  if (chunk.start % sectorSize !== 0 || chunk.length % sectorSize !== 0) return "is not a whole number of sectors";
  if (chunk.sectorSize !== sectorSize) return `has the sector size ${chunk.sectorSize}`;
  if (volume.findChunk(chunk.start)?.start !== chunk.start) return "overlaps another chunk";
  const stranger = chunk.stripes.find(({ devid, devUuid }) => devItems.get(devid)?.uuid !== devUuid);
  return stranger && `has a stripe on a device ${stranger.devid} that the filesystem does not have`;
}

function checkChunkItems(inspection: Inspection): void {
  inspection.eachItem(TreeId.CHUNK_TREE, "chunk", ({ key, data }) => {
    let problem: string | undefined;
    if (key.type === ItemType.DEV_ITEM) {
      const { devid } = DevItem.read(data);
      if (key.objectid !== ObjectId.DEV_ITEMS || key.offset !== devid) problem = `describes device ${devid}`;
    } else if (key.type === ItemType.CHUNK_ITEM) {
      problem = chunkProblem(inspection, makeChunk({ ...decodeChunkItem(data), start: toAddress(key.offset) }));
      if (key.objectid !== ObjectId.FIRST_CHUNK_TREE) problem = "has the wrong object id for a chunk";
    }
    if (problem) inspection.reportItem("chunk", TreeId.CHUNK_TREE, key, problem);
  });
}

/** The stripes of each device must follow each other within it, and add up to what it says is used. */
function checkStripes(inspection: Inspection): void {
  const { volume, devItems } = inspection.filesystem;
  const stripes = volume.chunks
    .flatMap((chunk) => chunk.stripes.map((stripe) => ({ ...stripe, chunk })))
    .sort((a, b) => a.offset - b.offset);
  for (const { devid, totalBytes, bytesUsed } of devItems.values()) {
    let [used, previousEnd] = [0, 0];
    for (const { offset, chunk } of stripes.filter((stripe) => stripe.devid === devid)) {
      const complain = (text: string): void =>
        inspection.reportItem(
          "chunk",
          TreeId.CHUNK_TREE,
          chunkKey(chunk.start),
          `has a stripe at byte ${offset} of device ${devid} that ${text}`,
        );
      if (offset < previousEnd) complain("overlaps another");
      previousEnd = offset + chunk.stripeSize;
      if (previousEnd > totalBytes) complain(`ends past the device's ${totalBytes} bytes`);
      used += chunk.stripeSize;
    }
    if (used === bytesUsed) continue;
    const key = makeKey(ObjectId.DEV_ITEMS, ItemType.DEV_ITEM, devid);
    const text = `says that ${bytesUsed} bytes are in chunks, but ${used} are`;
    inspection.reportItem("device-usage", TreeId.CHUNK_TREE, key, text, { expected: BigInt(used) });
  }
}

function checkDeviceExtents(inspection: Inspection, disputed: Disputed): void {
  const complain = (key: Key, text: string): void => inspection.reportItem("device-extent", TreeId.DEV_TREE, key, text);
  const wanted = new Map<string, { key: Key; chunk: Chunk }>();
  for (const chunk of inspection.filesystem.volume.chunks) {
    for (const { devid, offset } of chunk.stripes) {
      wanted.set(`${devid} ${offset}`, { key: makeKey(devid, ItemType.DEV_EXTENT, offset), chunk });
    }
  }
  inspection.eachItem(TreeId.DEV_TREE, "device-extent", ({ key, data }) => {
    if (key.type !== ItemType.DEV_EXTENT) return;
    const chunk = wanted.get(`${key.objectid} ${key.offset}`)?.chunk;
    wanted.delete(`${key.objectid} ${key.offset}`);
    const { chunkOffset, length, chunkTree, chunkObjectid } = DevExtent.read(data);
    if (chunkOffset !== chunk?.start || length !== chunk.stripeSize) disputed.set(chunkOffset, length);
    if (!chunk) complain(key, "belongs to no chunk");
    else if (chunkOffset !== chunk.start || length !== chunk.stripeSize) {
      complain(
        key,
        `gives ${length} bytes to the chunk at ${chunkOffset}, not ${chunk.stripeSize} to that at ${chunk.start}`,
      );
    } else if (chunkTree !== TreeId.CHUNK_TREE || chunkObjectid !== ObjectId.FIRST_CHUNK_TREE) {
      complain(key, "does not name the chunk tree");
    }
  });
  if (!inspection.isWhole(TreeId.DEV_TREE)) return;
  for (const { key, chunk } of wanted.values()) {
    complain(key, `is missing, for the chunk at ${chunk.start}`);
    disputed.set(chunk.start, chunk.length);
  }
}

function checkBlockGroups(inspection: Inspection, extents: ExtentTable, disputed: Disputed): void {
  const { volume, superblock, blockGroupTreeId } = inspection.filesystem;
  const lacking = new Set(volume.chunks);
  const isMoving = hasFlag(superblock.flags, SuperFlag.CHANGING_BG_TREE);
  const judge = (tree: bigint, key: Key, data: Buffer | undefined): void => {
    if (!data || key.type !== ItemType.BLOCK_GROUP_ITEM) return;
    const complain = (text: string): void => inspection.reportItem("block-group", tree, key, text);
    const chunk = volume.findChunk(Number(key.objectid));
    if (tree !== blockGroupTreeId && !isMoving) {
      complain("is in the wrong tree");
      return;
    }
    if (chunk?.start !== Number(key.objectid) || chunk.length !== Number(key.offset)) {
      complain("matches no chunk");
      disputed.set(Number(key.objectid), Number(key.offset));
      return;
    }
    lacking.delete(chunk);
    if (BlockGroupItem.get.flags(data) !== chunk.type) {
      complain("has another type than its chunk");
      disputed.set(chunk.start, chunk.length);
    }
    if (BlockGroupItem.get.chunkObjectid(data) !== ObjectId.FIRST_CHUNK_TREE) complain("does not name the chunk tree");
    const [stated, used] = [u64.read(data, 0), extents.covered(chunk.start, chunk.start + chunk.length)];
    if (stated !== BigInt(used) && inspection.isWhole(TreeId.EXTENT_TREE)) {
      complain(`says that ${stated} bytes are used, but its extents take ${used}`);
    }
  };
  for (const key of extents.blockGroupKeys) judge(TreeId.EXTENT_TREE, key, inspection.get(TreeId.EXTENT_TREE, key));
  for (const { key, data } of inspection.items(TreeId.BLOCK_GROUP_TREE)) judge(TreeId.BLOCK_GROUP_TREE, key, data);
  for (const { start, length } of inspection.isWhole(blockGroupTreeId) ? lacking : []) {
    inspection.reportItem(
      "block-group",
      blockGroupTreeId,
      makeKey(start, ItemType.BLOCK_GROUP_ITEM, length),
      "is missing",
    );
  }
}

/** Whether the devices that are there can give every byte of the chunk. */
function isCovered({ stripes, profile }: Chunk, isPresent: (devid: bigint) => boolean): boolean {
  const absent = stripes.map(({ devid }) => !isPresent(devid));
  if (profile.parity > 0) return absent.filter(Boolean).length <= profile.parity;
  return absent.every(
    (_, index) => index % profile.copies !== 0 || absent.slice(index, index + profile.copies).includes(false),
  );
}

export function checkChunks(inspection: Inspection, extents: ExtentTable): void {
  const { volume, superblock } = inspection.filesystem;
  checkChunkItems(inspection);
  if (!inspection.isWhole(TreeId.CHUNK_TREE)) return;
  checkStripes(inspection);
  const disputed: Disputed = new Map();
  checkDeviceExtents(inspection, disputed);
  checkBlockGroups(inspection, extents, disputed);
  for (const [start, length] of disputed) {
    const logical = findMisplacedExtent(inspection, start, length);
    const text = `is missing or wrong: it does not lead to the extent at ${logical}`;
    if (logical !== undefined) inspection.reportItem("chunk", TreeId.CHUNK_TREE, chunkKey(start), text, { logical });
  }
  for (const chunk of volume.chunks) {
    const { start, length } = chunk;
    if (isCovered(chunk, (devid) => volume.devices.has(devid)) || extents.covered(start, start + length) === 0)
      continue;
    const message = `the ${chunk.profile.name} chunk at ${start} needs a device that is missing`;
    inspection.report("device-missing", message, { logical: start, length });
  }
  if (superblock.bytesUsed !== extents.bytes && inspection.isWhole(TreeId.EXTENT_TREE)) {
    const message = `the superblock says that ${superblock.bytesUsed} bytes are used, but the extents take ${extents.bytes}`;
    inspection.report("superblock-totals", message, { expected: BigInt(extents.bytes) });
  }
}
