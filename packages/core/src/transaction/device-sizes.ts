import { keysOf } from "../btree/index.ts";
import { damaged } from "../errors.ts";
import { DevExtent, type DevItem, ItemType, TreeId, toAddress } from "../format/index.ts";
import { alignDown, sum } from "../numbers.ts";
import type { Transaction } from "./transaction.ts";

export interface SizeFix {
  /** None for the superblock's total. */
  readonly devid?: bigint;
  readonly before: number;
  readonly after: number;
}

function endOfStripes({ filesystem }: Transaction, devid: bigint): number {
  const last = filesystem.tree(TreeId.DEV_TREE).atOrBefore(keysOf(devid, ItemType.DEV_EXTENT).max);
  if (last?.key.objectid !== devid || last.key.type !== ItemType.DEV_EXTENT) return 0;
  return toAddress(last.key.offset) + DevExtent.get.length(last.data);
}

function rightSize(transaction: Transaction, { devid, totalBytes }: DevItem): number {
  const { volume, sectorSize } = transaction.filesystem;
  const device = volume.devices.get(devid);
  if (!device || !transaction.chunks.isWritableDevice(devid)) return totalBytes;
  const size = alignDown(Math.min(totalBytes, device.size), sectorSize);
  const needed = size < totalBytes ? endOfStripes(transaction, devid) : 0;
  if (needed <= size) return size;
  throw damaged(`${device.name} has ${size} usable bytes, but its chunks reach to byte ${needed}; enlarge it again`);
}

/**
 * Cuts each device's recorded size down to whole sectors that the device has, and makes the superblock's total their
 * sum. The transaction has to allow "short-device".
 */
export function fixDeviceSizes(transaction: Transaction): SizeFix[] {
  const { devItems, superblock } = transaction.filesystem;
  const wrong = [...devItems.values()]
    .map((item) => ({ item, after: rightSize(transaction, item) }))
    .filter(({ item, after }) => after !== item.totalBytes);
  // A change to the chunk tree may need a new chunk, which must lie within the new sizes.
  for (const { item, after } of wrong) devItems.set(item.devid, { ...item, totalBytes: after });
  for (const { item } of wrong) transaction.chunks.setDevItem(devItems.get(item.devid) as DevItem);

  const fixes: SizeFix[] = wrong.map(({ item, after }) => ({ devid: item.devid, before: item.totalBytes, after }));
  const total = sum(devItems.values(), ({ totalBytes }) => totalBytes);
  if (total === superblock.totalBytes) return fixes;
  fixes.push({ before: superblock.totalBytes, after: total });
  superblock.totalBytes = total;
  transaction.touch();
  return fixes;
}
