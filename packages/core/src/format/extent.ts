import { damaged } from "../errors.ts";
import { ItemType, Key } from "./key.ts";
import { address, requireBytes, struct, toAddress, u8, u32, u64, type ValueOf } from "./struct.ts";
import type { Item } from "./tree-block.ts";

export const ExtentFlag = {
  DATA: 1n << 0n,
  TREE_BLOCK: 1n << 1n,
  /** What this block points to names it by address, not by its tree. */
  FULL_BACKREF: 1n << 8n,
} as const;

/** Keys: (address, EXTENT_ITEM, length) and (address, METADATA_ITEM, level). Inline references follow. */
export const ExtentHeader = struct({ refs: u64, generation: u64, flags: u64 });
/** Before the references of a tree block that has an EXTENT_ITEM key. */
export const TreeBlockInfo = struct({ key: Key, level: u8 });
/** Keyed: (address, EXTENT_DATA_REF, hash). `offset` is the file offset at which the extent would begin. */
export const DataRef = struct({ root: u64, inode: u64, offset: u64, count: u32 });
/** Keyed: (address, SHARED_DATA_REF, leaf). */
export const SharedDataRef = struct({ count: u32 });

/** Who points to an extent. Its `type` is the item type that it has inline and as a key. */
export type ExtentRef =
  | { type: typeof ItemType.TREE_BLOCK_REF; root: bigint; count: number }
  | { type: typeof ItemType.SHARED_BLOCK_REF; parent: number; count: number }
  | ({ type: typeof ItemType.EXTENT_DATA_REF } & ValueOf<typeof DataRef>)
  | { type: typeof ItemType.SHARED_DATA_REF; parent: number; count: number };

export interface ExtentItem extends ValueOf<typeof ExtentHeader> {
  blockInfo?: ValueOf<typeof TreeBlockInfo>;
  /** With simple quotas, the subvolume that a data extent is charged to. It is stored first, and is no reference. */
  owner?: bigint;
  inlineRefs: ExtentRef[];
}

/** With the type byte; 0 for a type that cannot stand inline. */
export function inlineRefSize(type: number): number {
  switch (type) {
    case ItemType.EXTENT_OWNER_REF:
    case ItemType.TREE_BLOCK_REF:
    case ItemType.SHARED_BLOCK_REF:
      return 1 + u64.size;
    case ItemType.SHARED_DATA_REF:
      return 1 + u64.size + SharedDataRef.size;
    case ItemType.EXTENT_DATA_REF:
      return 1 + DataRef.size;
    default:
      return 0;
  }
}

const TREE_BLOCK_BIT = Number(ExtentFlag.TREE_BLOCK);

/** Where the inline references start, for an item whose header is at `at`. */
export function inlineRefsStart(keyType: number, bytes: Buffer, at: number): number {
  const isBlock =
    keyType === ItemType.EXTENT_ITEM && (u8.read(bytes, at + ExtentHeader.offsetOf.flags) & TREE_BLOCK_BIT) !== 0;
  return at + ExtentHeader.size + (isBlock ? TreeBlockInfo.size : 0);
}

export function decodeExtentItem({ key, data }: Item): ExtentItem {
  const item: ExtentItem = { ...ExtentHeader.read(data), inlineRefs: [] };
  let at = inlineRefsStart(key.type, data, 0);
  if (at > ExtentHeader.size) item.blockInfo = TreeBlockInfo.read(data, ExtentHeader.size);
  while (at < data.length) {
    const type = u8.read(data, at);
    const size = inlineRefSize(type);
    if (size === 0) throw damaged(`extent ${key.objectid} has a reference of unknown type ${type}`);
    requireBytes(data, at, size);
    if (type === ItemType.EXTENT_OWNER_REF) item.owner = u64.read(data, at + 1);
    else if (type === ItemType.EXTENT_DATA_REF) item.inlineRefs.push({ type, ...DataRef.read(data, at + 1) });
    else item.inlineRefs.push(refByOffset(type, u64.read(data, at + 1), data, at + 1 + u64.size));
    at += size;
  }
  return item;
}

function refByOffset(type: number, offset: bigint, data: Buffer, countAt: number): ExtentRef {
  if (type === ItemType.TREE_BLOCK_REF) return { type, root: offset, count: 1 };
  if (type === ItemType.SHARED_BLOCK_REF) return { type, parent: toAddress(offset), count: 1 };
  return { type: ItemType.SHARED_DATA_REF, parent: toAddress(offset), ...SharedDataRef.read(data, countAt) };
}

export function isKeyedRef(type: number): boolean {
  return type !== ItemType.EXTENT_OWNER_REF && inlineRefSize(type) > 0;
}

/** A reference that has an item of its own. */
export function decodeKeyedRef({ key, data }: Item): ExtentRef {
  if (key.type === ItemType.EXTENT_DATA_REF) return { type: key.type, ...DataRef.read(data) };
  return refByOffset(key.type, key.offset, data, 0);
}

/** The data of a reference's own item. */
export function encodeKeyedRef(ref: ExtentRef): Buffer {
  if (ref.type === ItemType.EXTENT_DATA_REF) return DataRef.encode(ref);
  return ref.type === ItemType.SHARED_DATA_REF ? SharedDataRef.encode(ref) : Buffer.alloc(0);
}

/** References are written in the order given: the kernel wants them by type, then by descending key offset. */
export function encodeExtentItem(item: ExtentItem): Buffer {
  let at = ExtentHeader.size + (item.blockInfo ? TreeBlockInfo.size : 0);
  const ownerSize = item.owner === undefined ? 0 : inlineRefSize(ItemType.EXTENT_OWNER_REF);
  const bytes = Buffer.allocUnsafe(
    item.inlineRefs.reduce((size, ref) => size + inlineRefSize(ref.type), at + ownerSize),
  );
  ExtentHeader.write(bytes, 0, item);
  if (item.blockInfo) TreeBlockInfo.write(bytes, ExtentHeader.size, item.blockInfo);
  if (item.owner !== undefined) {
    bytes[at] = ItemType.EXTENT_OWNER_REF;
    u64.write(bytes, at + 1, item.owner);
    at += ownerSize;
  }
  for (const ref of item.inlineRefs) {
    bytes[at] = ref.type;
    if (ref.type === ItemType.EXTENT_DATA_REF) DataRef.write(bytes, at + 1, ref);
    else if (ref.type === ItemType.TREE_BLOCK_REF) u64.write(bytes, at + 1, ref.root);
    else address.write(bytes, at + 1, ref.parent);
    if (ref.type === ItemType.SHARED_DATA_REF) SharedDataRef.write(bytes, at + 1 + u64.size, ref);
    at += inlineRefSize(ref.type);
  }
  return bytes;
}
