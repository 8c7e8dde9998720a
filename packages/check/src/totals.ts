import { DiskExtent, isFileTree, type TreeBlock, TreeId } from "@btrfs-toolbox/core";
import { readNumber } from "./in-place.ts";
import { dataAddressAt } from "./walk/pointers.ts";

/** The figures of the summary, in bytes. A shared block counts once. */
export interface Totals {
  used: number;
  checksums: number;
  trees: number;
  fileTrees: number;
  extentTree: number;
  /** Room that is left in tree blocks. */
  treeWaste: number;
  /** The whole size of an extent, for each file extent item that points into it. */
  dataAllocated: number;
  dataReferenced: number;
}

export function noTotals(): Totals {
  return {
    used: 0,
    checksums: 0,
    trees: 0,
    fileTrees: 0,
    extentTree: 0,
    treeWaste: 0,
    dataAllocated: 0,
    dataReferenced: 0,
  };
}

export function addToTotals(totals: Totals, block: TreeBlock): void {
  const { bytes, owner, freeBytes, count } = block;
  totals.trees += bytes.length;
  if (isFileTree(owner)) totals.fileTrees += bytes.length;
  if (owner === TreeId.EXTENT_TREE) totals.extentTree += bytes.length;
  totals.treeWaste += block.level === 0 ? freeBytes : freeBytes - (freeBytes % block.slotSize);
  for (let slot = 0; block.level === 0 && slot < count; slot++) {
    if (dataAddressAt(block, slot) === 0) continue;
    totals.dataAllocated += readNumber(bytes, block.dataStart(slot) + DiskExtent.offsetOf.diskNumBytes);
    totals.dataReferenced += readNumber(bytes, block.dataStart(slot) + DiskExtent.offsetOf.numBytes);
  }
}
