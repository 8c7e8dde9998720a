import {
  compareKeys,
  FREE_SPACE_BITMAP_BYTES,
  FREE_SPACE_USING_BITMAPS,
  FreeSpaceInfo,
  type Item,
  ItemType,
  LeafSlot,
  makeKey,
  TreeId,
} from "../format/index.ts";
import type { RangeSet } from "../range-set.ts";
import type { Chunk } from "../volume/index.ts";
import type { Transaction } from "./transaction.ts";

const NO_DATA = Buffer.alloc(0);
/** The kernel's margin between the two forms, so that a group does not flip with every change. */
const HYSTERESIS = 100;

function bitmapItems({ start, length }: Chunk, unused: RangeSet, sectorSize: number): Item[] {
  const bits = Buffer.alloc(Math.ceil(length / sectorSize / 8));
  for (const [from, to] of unused) {
    for (let bit = (from - start) / sectorSize; bit < (to - start) / sectorSize; bit++) {
      bits[bit >> 3] = (bits[bit >> 3] as number) | (1 << (bit & 7));
    }
  }
  const span = FREE_SPACE_BITMAP_BYTES * 8 * sectorSize;
  return Array.from({ length: Math.ceil(length / span) }, (_, index) => ({
    key: makeKey(start + index * span, ItemType.FREE_SPACE_BITMAP, Math.min(span, length - index * span)),
    data: bits.subarray(index * FREE_SPACE_BITMAP_BYTES, (index + 1) * FREE_SPACE_BITMAP_BYTES),
  }));
}

/** A block group's items in the free space tree, in key order, in whichever form is smaller. */
function freeSpaceItems(chunk: Chunk, unused: RangeSet, sectorSize: number, hadBitmaps = false): Item[] {
  const bitmapCount = Math.ceil(chunk.length / (FREE_SPACE_BITMAP_BYTES * 8 * sectorSize));
  const breakEven = Math.floor((bitmapCount * (LeafSlot.size + FREE_SPACE_BITMAP_BYTES)) / LeafSlot.size);
  const usesBitmaps = hadBitmaps ? unused.count >= breakEven - HYSTERESIS : unused.count > breakEven;
  const info = FreeSpaceInfo.encode({ extentCount: unused.count, flags: usesBitmaps ? FREE_SPACE_USING_BITMAPS : 0 });
  const entries = usesBitmaps
    ? bitmapItems(chunk, unused, sectorSize)
    : Array.from(unused, ([start, end]) => ({
        key: makeKey(start, ItemType.FREE_SPACE_EXTENT, end - start),
        data: NO_DATA,
      }));
  return [{ key: makeKey(chunk.start, ItemType.FREE_SPACE_INFO, chunk.length), data: info }, ...entries];
}

/** Makes the tree say `unused` of a chunk, or nothing for one that is gone. Only the items that differ are touched. */
export function syncFreeSpaceTree(transaction: Transaction, chunk: Chunk, unused?: RangeSet): void {
  const { filesystem } = transaction;
  const range = { min: makeKey(chunk.start, 0), max: makeKey(chunk.start + chunk.length, 0) };
  const present = Array.from(filesystem.items(TreeId.FREE_SPACE_TREE, range), ({ key, data }) => ({
    key,
    data: Buffer.from(data),
  }));
  const hadBitmaps = present.some(({ key }) => key.type === ItemType.FREE_SPACE_BITMAP);
  const wanted = unused ? freeSpaceItems(chunk, unused, filesystem.sectorSize, hadBitmaps) : [];
  for (let have = 0, want = 0; have < present.length || want < wanted.length; ) {
    const [old, next] = [present[have], wanted[want]];
    const order = old && next ? compareKeys(old.key, next.key) : old ? -1 : 1;
    if (old && order < 0) transaction.remove(TreeId.FREE_SPACE_TREE, old.key);
    else if (next && (order > 0 || !old?.data.equals(next.data)))
      transaction.put(TreeId.FREE_SPACE_TREE, next.key, next.data);
    if (order <= 0) have++;
    if (order >= 0) want++;
  }
}
