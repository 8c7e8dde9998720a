// Applies changes of reference counts to one extent's items.
import { firstItem, keysOf } from "../btree/index.ts";
import { compareInlineRefs, refKeyOffset } from "../checksum/index.ts";
import { damaged } from "../errors.ts";
import {
  BlockHeader,
  decodeKeyedRef,
  type ExtentRef,
  encodeExtentItem,
  encodeKeyedRef,
  ItemType,
  type Key,
  LeafSlot,
  TreeId,
} from "../format/index.ts";
import { type Extent, isSameRef } from "./extents.ts";
import type { Transaction } from "./transaction.ts";

function changed(extent: Extent, count: number, change: ExtentRef): ExtentRef {
  const isBlockRef = change.type === ItemType.TREE_BLOCK_REF || change.type === ItemType.SHARED_BLOCK_REF;
  const total = count + change.count;
  if (total >= 0 && !(isBlockRef && total > 1)) return { ...change, count: total };
  throw damaged(`the references of the extent at ${extent.start} disagree with what points to it; run 'btrfs check'`);
}

/** The key that a reference has or would get, and its count so far. */
function findKeyed(
  transaction: Transaction,
  { key: { objectid } }: Extent,
  ref: ExtentRef,
): { key: Key; count: number } {
  let free: Key = { objectid, type: ref.type, offset: refKeyOffset(ref) };
  const max = ref.type === ItemType.EXTENT_DATA_REF ? keysOf(objectid, ref.type).max : free;
  for (const item of transaction.filesystem.items(TreeId.EXTENT_TREE, { min: free, max })) {
    const found = decodeKeyedRef(item);
    if (isSameRef(found, ref)) return { key: item.key, count: found.count };
    // One whose hash collided lies further on, perhaps past a gap. Adding may stop at the gap, as the kernel does.
    if (item.key.offset === free.offset) free = { ...free, offset: free.offset + 1n };
    else if (ref.count > 0) break;
  }
  return { key: free, count: 0 };
}

/** The kernel adds no inline reference to an item of a sixteenth of a leaf, nor once there are keyed ones. */
function mayAddInline(transaction: Transaction, { key, item }: Extent, ref: ExtentRef): boolean {
  const { filesystem } = transaction;
  const limit = ((filesystem.nodeSize - BlockHeader.size) >> 4) - LeafSlot.size;
  if (item.refs === 0n) return true;
  if (encodeExtentItem({ ...item, inlineRefs: [...item.inlineRefs, ref] }).length >= limit) return false;
  return !firstItem(
    filesystem,
    TreeId.EXTENT_TREE,
    keysOf(key.objectid, ItemType.TREE_BLOCK_REF, ItemType.SHARED_DATA_REF),
  );
}

/** Each change's `count` is a difference. Updates `extent.item`, and removes it when no reference is left. */
export function updateExtent(transaction: Transaction, extent: Extent, changes: readonly ExtentRef[]): void {
  const { item } = extent;
  for (const change of changes.toSorted((a, b) => a.count - b.count)) {
    if (change.count === 0) continue;
    const inline = item.inlineRefs.find((ref) => isSameRef(ref, change));
    if (inline) inline.count = changed(extent, inline.count, change).count;
    else if (change.count > 0 && mayAddInline(transaction, extent, change))
      item.inlineRefs.push(changed(extent, 0, change));
    else {
      const { key, count } = findKeyed(transaction, extent, change);
      const ref = changed(extent, count, change);
      if (ref.count > 0) transaction.put(TreeId.EXTENT_TREE, key, encodeKeyedRef(ref));
      else transaction.remove(TreeId.EXTENT_TREE, key);
    }
    item.inlineRefs = item.inlineRefs.filter(({ count }) => count > 0).sort(compareInlineRefs);
    item.refs += BigInt(change.count);
  }
  if (item.refs > 0n) transaction.put(TreeId.EXTENT_TREE, extent.key, encodeExtentItem(item));
  else transaction.remove(TreeId.EXTENT_TREE, extent.key);
}
