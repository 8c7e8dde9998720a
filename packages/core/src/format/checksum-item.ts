import { ItemType, type Key, makeKey, ObjectId } from "./key.ts";
import { LeafSlot, maxItemSize } from "./tree-block.ts";

/** Checksum tree. The item holds one checksum for each sector from `logical` on. */
export function checksumKey(logical: number): Key {
  return makeKey(ObjectId.EXTENT_CSUM, ItemType.EXTENT_CSUM, logical);
}

/** The kernel splits an item inside its leaf, so the largest leaves room for one more slot. */
export function maxChecksumsPerItem(nodeSize: number, checksumSize: number): number {
  return Math.floor((maxItemSize(nodeSize) - LeafSlot.size) / checksumSize) - 1;
}
