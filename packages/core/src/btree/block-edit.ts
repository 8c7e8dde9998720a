// Changes within one block. The caller owns the block, and has seen that there is room.
import { BlockHeader, type Item, Key, LeafSlot, NodeSlot, type TreeBlock, writeKey } from "../format/index.ts";

/** What a node's slot holds besides its key, so that nodes and leaves can be split and merged as lists of items. */
export function pointerData(child: TreeBlock): Buffer {
  return NodeSlot.encode({ child: child.bytenr, generation: child.generation }).subarray(Key.size);
}

/** Copies, which outlive changes to the block. */
export function entriesOf(block: TreeBlock): Item[] {
  const bytes = Buffer.from(block.bytes);
  return Array.from({ length: block.count }, (_, slot) => {
    const start = block.level > 0 ? block.slotStart(slot) + Key.size : block.dataStart(slot);
    const end = block.level > 0 ? block.slotStart(slot + 1) : start + block.dataSize(slot);
    return { key: block.keyAt(slot), data: bytes.subarray(start, end) };
  });
}

/** The bytes that an entry takes of a block at `level`. */
export function entrySize(level: number, data: Uint8Array): number {
  return level > 0 ? NodeSlot.size : LeafSlot.size + data.length;
}

export function usedBytes(block: TreeBlock): number {
  return block.bytes.length - BlockHeader.size - block.freeBytes;
}

export function setEntries(block: TreeBlock, entries: readonly Item[]): void {
  block.bytes.fill(0, BlockHeader.size);
  BlockHeader.set.count(block.bytes, 0, 0);
  for (const { key, data } of entries) insertSlot(block, block.count, key, data);
}

/** Makes an item's data `size` bytes long, by moving the data of all later items. What it held is lost. */
function resizeData(leaf: TreeBlock, slot: number, size: number): void {
  const { bytes, count, dataFloor } = leaf;
  const growth = size - leaf.dataSize(slot);
  if (growth === 0) return;
  bytes.copyWithin(dataFloor - growth, dataFloor, leaf.dataStart(slot));
  if (growth < 0) bytes.fill(0, dataFloor, dataFloor - growth);
  for (let later = slot; later < count; later++) {
    LeafSlot.set.offset(bytes, leaf.slotStart(later), leaf.dataStart(later) - BlockHeader.size - growth);
  }
  LeafSlot.set.size(bytes, leaf.slotStart(slot), size);
}

export function replaceData(leaf: TreeBlock, slot: number, data: Uint8Array): void {
  resizeData(leaf, slot, data.length);
  leaf.bytes.set(data, leaf.dataStart(slot));
}

export function insertSlot(block: TreeBlock, slot: number, key: Key, data: Uint8Array): void {
  const { bytes, count } = block;
  const at = block.slotStart(slot);
  bytes.copyWithin(at + block.slotSize, at, block.slotStart(count));
  BlockHeader.set.count(bytes, 0, count + 1);
  writeKey(bytes, at, key);
  if (block.level > 0) {
    bytes.set(data, at + Key.size);
    return;
  }
  LeafSlot.set.offset(bytes, at, (slot === 0 ? bytes.length : block.dataStart(slot - 1)) - BlockHeader.size);
  LeafSlot.set.size(bytes, at, 0);
  replaceData(block, slot, data);
}

export function removeSlot(block: TreeBlock, slot: number): void {
  const { bytes, count } = block;
  if (block.level === 0) resizeData(block, slot, 0);
  bytes.copyWithin(block.slotStart(slot), block.slotStart(slot + 1), block.slotStart(count));
  bytes.fill(0, block.slotStart(count - 1), block.slotStart(count));
  BlockHeader.set.count(bytes, 0, count - 1);
}
