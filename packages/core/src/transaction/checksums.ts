// Changes to the checksum tree.
import { checksumKey, type Item, ItemType, maxChecksumsPerItem, ObjectId, TreeId, toAddress } from "../format/index.ts";
import type { Transaction } from "./transaction.ts";

function isChecksumItem(item: Item | undefined): item is Item {
  return item?.key.objectid === ObjectId.EXTENT_CSUM && item.key.type === ItemType.EXTENT_CSUM;
}

/** Stores the checksums of consecutive sectors that have none. */
export function addChecksums(
  transaction: Transaction,
  logical: number,
  sums: Buffer,
  checksum = transaction.filesystem.checksum,
): void {
  const { filesystem } = transaction;
  const { sectorSize, nodeSize } = filesystem;
  const maxBytes = maxChecksumsPerItem(nodeSize, checksum.size) * checksum.size;
  const before = filesystem.tree(TreeId.CSUM_TREE).atOrBefore(checksumKey(logical));
  const bytesPerSumByte = sectorSize / checksum.size;
  // Extending a long item over and over would copy it over and over.
  const isExtendable = isChecksumItem(before) && before.data.length < maxBytes / 4;
  const joins = isExtendable && toAddress(before.key.offset) + before.data.length * bytesPerSumByte === logical;
  const start = joins ? toAddress(before.key.offset) : logical;
  const all = joins ? Buffer.concat([before.data, sums]) : sums;
  for (let at = 0; at < all.length; at += maxBytes) {
    transaction.put(TreeId.CSUM_TREE, checksumKey(start + at * bytesPerSumByte), all.subarray(at, at + maxBytes));
  }
}

export function removeChecksums(transaction: Transaction, logical: number, length: number): void {
  const { filesystem } = transaction;
  const tree = filesystem.tree(TreeId.CSUM_TREE);
  const bytesPerSumByte = filesystem.sectorSize / filesystem.checksum.size;
  const end = logical + length;
  const min = tree.atOrBefore(checksumKey(logical))?.key ?? checksumKey(logical);
  for (const item of tree.items({ min, max: checksumKey(end - 1) })) {
    if (!isChecksumItem(item)) continue;
    const start = toAddress(item.key.offset);
    if (start + item.data.length * bytesPerSumByte <= logical) continue;
    const head = Buffer.from(item.data.subarray(0, Math.max(0, logical - start) / bytesPerSumByte));
    const tail = Buffer.from(item.data.subarray((end - start) / bytesPerSumByte));
    if (head.length > 0) transaction.put(TreeId.CSUM_TREE, item.key, head);
    else transaction.remove(TreeId.CSUM_TREE, item.key);
    if (tail.length > 0) transaction.put(TreeId.CSUM_TREE, checksumKey(end), tail);
  }
}
