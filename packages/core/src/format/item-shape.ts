// Whether an item's size and inner lengths fit its type, so that decoding it stays within it.
// What the values mean is the checker's business.
import { BlockGroupItem, ChunkHeader, chunkItemSize, DevExtent, DevItem } from "./chunk.ts";
import { DirItem, DirLogItem } from "./directory.ts";
import { DataRef, ExtentHeader, inlineRefSize, inlineRefsStart, SharedDataRef } from "./extent.ts";
import { DiskExtent, FileExtentType, InlineExtent } from "./file-extent.ts";
import { FreeSpaceInfo } from "./free-space.ts";
import { InodeExtref, InodeItem, InodeRef } from "./inode.ts";
import { ItemType } from "./key.ts";
import { QgroupInfo, QgroupLimit, QgroupStatus } from "./qgroup.ts";
import { LEGACY_ROOT_ITEM_SIZE, RootItem, RootRef } from "./root.ts";
import { u64 } from "./struct.ts";
import type { TreeBlock } from "./tree-block.ts";

type Shape = (bytes: Buffer, at: number, size: number, type: number) => string | undefined;

function wrongSize(size: number, expected: number): string | undefined {
  return size === expected ? undefined : `has ${size} bytes, not ${expected}`;
}

function tooShort(size: number): string {
  return `is too short, at ${size} bytes`;
}

function exactly(expected: number): Shape {
  return (_bytes, _at, size) => wrongSize(size, expected);
}

function atLeast(least: number): Shape {
  return (_bytes, _at, size) => (size >= least ? undefined : tooShort(size));
}

function records(headerSize: number, tailLength: (bytes: Buffer, at: number) => number): Shape {
  return (bytes, start, size) => {
    const end = start + size;
    let at = start;
    do at += at + headerSize > end ? headerSize : headerSize + tailLength(bytes, at);
    while (at < end);
    return at === end ? undefined : `has an entry that runs past its ${size} bytes`;
  };
}

const dirEntries = records(
  DirItem.size,
  (bytes, at) => DirItem.get.nameLength(bytes, at) + DirItem.get.valueLength(bytes, at),
);
const rootLink = records(RootRef.size, RootRef.get.nameLength);

const fileExtent: Shape = (bytes, at, size) => {
  if (size < InlineExtent.size) return tooShort(size);
  const type = InlineExtent.get.type(bytes, at);
  if (type > FileExtentType.PREALLOC) return `has the unknown extent type ${type}`;
  return type === FileExtentType.INLINE ? undefined : wrongSize(size, DiskExtent.size);
};

const extent: Shape = (bytes, start, size, keyType) => {
  if (size < ExtentHeader.size) return tooShort(size);
  let at = inlineRefsStart(keyType, bytes, start);
  while (at < start + size) {
    const refSize = inlineRefSize(bytes[at] as number);
    if (refSize === 0) return `has a reference of the unknown type ${bytes[at]}`;
    at += refSize;
  }
  return at === start + size ? undefined : `has a reference that runs past its ${size} bytes`;
};

const chunk: Shape = (bytes, at, size) =>
  size < ChunkHeader.size ? tooShort(size) : wrongSize(size, chunkItemSize(ChunkHeader.get.stripeCount(bytes, at)));

function multipleOf(unit: number): Shape {
  return (_bytes, _at, size) => (size % unit === 0 ? undefined : `has ${size} bytes, not a multiple of ${unit}`);
}

const SHAPES: Readonly<Record<number, Shape>> = {
  [ItemType.INODE_ITEM]: exactly(InodeItem.size),
  [ItemType.INODE_REF]: records(InodeRef.size, InodeRef.get.nameLength),
  [ItemType.INODE_EXTREF]: records(InodeExtref.size, InodeExtref.get.nameLength),
  [ItemType.XATTR_ITEM]: dirEntries,
  [ItemType.DIR_LOG_ITEM]: exactly(DirLogItem.size),
  [ItemType.DIR_LOG_INDEX]: exactly(DirLogItem.size),
  [ItemType.DIR_ITEM]: dirEntries,
  [ItemType.DIR_INDEX]: dirEntries,
  [ItemType.EXTENT_DATA]: fileExtent,
  [ItemType.ROOT_ITEM]: (_bytes, _at, size) =>
    size === LEGACY_ROOT_ITEM_SIZE ? undefined : wrongSize(size, RootItem.size),
  [ItemType.ROOT_BACKREF]: rootLink,
  [ItemType.ROOT_REF]: rootLink,
  [ItemType.EXTENT_ITEM]: extent,
  [ItemType.METADATA_ITEM]: extent,
  [ItemType.EXTENT_DATA_REF]: exactly(DataRef.size),
  [ItemType.SHARED_DATA_REF]: exactly(SharedDataRef.size),
  [ItemType.BLOCK_GROUP_ITEM]: exactly(BlockGroupItem.size),
  [ItemType.FREE_SPACE_INFO]: exactly(FreeSpaceInfo.size),
  [ItemType.DEV_EXTENT]: exactly(DevExtent.size),
  [ItemType.DEV_ITEM]: exactly(DevItem.size),
  [ItemType.CHUNK_ITEM]: chunk,
  [ItemType.QGROUP_STATUS]: atLeast(QgroupStatus.offsetOf.enableGeneration),
  [ItemType.QGROUP_INFO]: exactly(QgroupInfo.size),
  [ItemType.QGROUP_LIMIT]: exactly(QgroupLimit.size),
  [ItemType.UUID_KEY_SUBVOL]: multipleOf(u64.size),
  [ItemType.UUID_KEY_RECEIVED_SUBVOL]: multipleOf(u64.size),
};

/** What is wrong, as the end of a sentence about the item. */
export function itemShapeProblem(leaf: TreeBlock, slot: number): string | undefined {
  const type = leaf.typeAt(slot);
  return SHAPES[type]?.(leaf.bytes, leaf.dataStart(slot), leaf.dataSize(slot), type);
}
