// What can be saved of a block that has a good checksum and bad contents.
import {
  BlockHeader,
  type BlockPointer,
  BlockReader,
  compareKeys,
  decodeDirEntries,
  entriesOf,
  type Item,
  ItemType,
  identityFlaw,
  isFileTree,
  isUnreadable,
  itemShapeProblem,
  itemsFlaw,
  Key,
  LeafSlot,
  layoutFlaw,
  MAX_LEVEL,
  MIN_KEY,
  NodeSlot,
  nameHash,
  sum,
  TreeBlock,
} from "@btrfs-toolbox/core";
import { readNumber } from "../in-place.ts";

const KNOWN_TYPES = new Set<number>(Object.values(ItemType));

export interface Child {
  readonly key: Key;
  readonly child: number;
  readonly generation: bigint;
}

function blankLike(model: TreeBlock, count: number): TreeBlock {
  const bytes = Buffer.alloc(model.bytes.length);
  model.bytes.copy(bytes, 0, 0, BlockHeader.size);
  BlockHeader.set.count(bytes, 0, count);
  return new TreeBlock(bytes);
}

/** A leaf with the header of `model`. Items that do not fit are left out. */
export function packLeaf(model: TreeBlock, items: readonly Item[]): TreeBlock {
  const leaf = blankLike(model, 0);
  let floor = leaf.bytes.length;
  for (const { key, data } of items) {
    const slot = leaf.count;
    if (floor - data.length < leaf.slotStart(slot + 1)) continue;
    floor -= data.length;
    LeafSlot.write(leaf.bytes, leaf.slotStart(slot), { key, offset: floor - BlockHeader.size, size: data.length });
    data.copy(leaf.bytes, floor);
    BlockHeader.set.count(leaf.bytes, 0, slot + 1);
  }
  return leaf;
}

export function packNode(model: TreeBlock, children: readonly Child[]): TreeBlock {
  const node = blankLike(model, children.length);
  for (const [slot, child] of children.entries()) NodeSlot.write(node.bytes, node.slotStart(slot), child);
  return node;
}

export function inKeyOrder<T extends { readonly key: Key }>(entries: readonly T[]): T[] {
  return entries
    .toSorted((a, b) => compareKeys(a.key, b.key))
    .filter(({ key }, index, all) => index === 0 || compareKeys((all[index - 1] as T).key, key) !== 0);
}

/** Whether a block with this owner can be a part of that tree. */
export function mayOwn(owner: bigint, tree: bigint): boolean {
  return isFileTree(tree) ? isFileTree(owner) : owner === tree;
}

function slotsThatFit(block: TreeBlock): number {
  return Math.min(block.count, Math.floor((block.bytes.length - BlockHeader.size) / block.slotSize));
}

/** Where an item's data may be, likeliest first, given that the previous item's starts at `ceiling`. */
function likelyPlaces(leaf: TreeBlock, slot: number, ceiling: number): [number, number][] {
  const [start, size] = [leaf.dataStart(slot), leaf.dataSize(slot)];
  const stated: [number, number] = [start, start + size];
  if (start + size === ceiling) return [stated];
  const bySize: [number, number] = [ceiling - size, ceiling];
  const byOffset: [number, number] = [start, ceiling];
  const nextEnd = slot + 1 < slotsThatFit(leaf) ? leaf.dataStart(slot + 1) + leaf.dataSize(slot + 1) : ceiling - size;
  return nextEnd === ceiling - size ? [bySize, stated, byOffset] : [stated, byOffset, bySize];
}

/** Whether the items, wherever they say they are, fill the end of the block without gap or overlap. */
function isTiled(leaf: TreeBlock): boolean {
  const slots = Array.from({ length: slotsThatFit(leaf) }, (_, slot) => slot);
  const endOf = (slot: number): number => leaf.dataStart(slot) + leaf.dataSize(slot);
  slots.sort((a, b) => endOf(b) - endOf(a) || leaf.dataStart(b) - leaf.dataStart(a));
  return slots.every(
    (slot, index) => endOf(slot) === (index === 0 ? leaf.bytes.length : leaf.dataStart(slots[index - 1] as number)),
  );
}

/** Where keys have changed places without their data, sorting the keys alone makes items that make sense again. */
function withKeysSorted(leaf: TreeBlock): TreeBlock {
  const items = entriesOf(leaf);
  const keys = items.map(({ key }) => key).sort(compareKeys);
  const sorted = packLeaf(
    leaf,
    items.map(({ data }, slot) => ({ key: keys[slot] as Key, data })),
  );
  const countNonsense = (block: TreeBlock): number =>
    entriesOf(block).filter(({ key, data }, slot) => {
      if (itemShapeProblem(block, slot)) return true;
      return (
        key.type === ItemType.DIR_ITEM &&
        decodeDirEntries(data).some(({ name }) => BigInt(nameHash(name)) !== key.offset)
      );
    }).length;
  return countNonsense(sorted) === 0 && countNonsense(leaf) > 0 ? sorted : leaf;
}

/** The item with one bit of its key flipped, as faulty memory does, in each way that puts it between two keys. */
export function bitCures(leaf: TreeBlock, { key, data }: Item, after?: Key, before?: Key): Item[] {
  return Array.from({ length: Key.size * 8 }, (_, bit) => {
    const bytes = Key.encode(key);
    bytes.writeUInt8(bytes.readUInt8(bit >> 3) ^ (1 << (bit & 7)), bit >> 3);
    return { key: Key.read(bytes), data };
  }).filter(
    (item) =>
      (!after || compareKeys(after, item.key) < 0) &&
      (!before || compareKeys(item.key, before) < 0) &&
      (item.key.type === key.type || (KNOWN_TYPES.has(item.key.type) && !itemShapeProblem(packLeaf(leaf, [item]), 0))),
  );
}

/** The bits in which neighbouring keys differ, from the first such bit on. The keys of a sound leaf lie close together. */
function spreadOf(items: readonly Item[]): number {
  const numbers = items.map(({ key }) => (key.objectid << 72n) | (BigInt(key.type) << 64n) | key.offset);
  return sum(numbers.keys(), (slot) => ((numbers[slot] as bigint) ^ (numbers[slot - 1] ?? 0n)).toString(2).length);
}

/** Where one key is out of order, flipping a bit of it may make more sense than moving it. */
function withBitRestored(leaf: TreeBlock): TreeBlock {
  const items = entriesOf(leaf);
  const keyAt = (slot: number): Key | undefined => items[slot]?.key;
  const [drop, another] = [...items.keys()].filter(
    (slot) => slot > 0 && compareKeys(leaf.keyAt(slot - 1), leaf.keyAt(slot)) >= 0,
  );
  if (drop === undefined || another !== undefined) return leaf;
  const cures = [drop - 1, drop].flatMap((slot) =>
    bitCures(leaf, leaf.itemAt(slot), keyAt(slot - 1), keyAt(slot + 1)).map((item) => items.with(slot, item)),
  );
  const moved = items.toSorted((a, b) => compareKeys(a.key, b.key));
  const [best, second] = [moved, ...cures]
    .map((order) => ({ order, spread: spreadOf(order) }))
    .sort((a, b) => a.spread - b.spread);
  return best && best.order !== moved && best.spread !== second?.spread ? packLeaf(leaf, best.order) : leaf;
}

function salvageLeaf(damaged: TreeBlock): TreeBlock {
  const isInPlace = damaged.count === slotsThatFit(damaged) && isTiled(damaged);
  const leaf = isInPlace ? withBitRestored(withKeysSorted(damaged)) : damaged;
  const items: Item[] = [];
  let ceiling = leaf.bytes.length;
  for (let slot = 0; slot < slotsThatFit(leaf) && leaf.slotStart(slot + 1) <= ceiling; slot++) {
    const key = leaf.keyAt(slot);
    // A count that is too high takes in the zeros that follow the slots.
    if (compareKeys(key, MIN_KEY) === 0 && leaf.dataSize(slot) === 0) continue;
    const stated = leaf.dataStart(slot) + leaf.dataSize(slot);
    const candidates = likelyPlaces(leaf, slot, isInPlace ? stated : ceiling)
      .filter(([start, end]) => start >= leaf.slotStart(slot + 1) && start <= end && end <= leaf.bytes.length)
      .map(([start, end]) => ({ key, start, data: leaf.bytes.subarray(start, end) }));
    const good = candidates.find((item) => !itemShapeProblem(packLeaf(leaf, [item]), 0));
    if (good) items.push(good);
    ceiling = (good ?? candidates[0])?.start ?? ceiling;
  }
  return packLeaf(leaf, inKeyOrder(items));
}

/** Reads as usual, and where no copy is flawless gives the items or children that are still of use, in order. */
export class SalvagingReader extends BlockReader {
  private readonly salvaged = new Map<number, TreeBlock | undefined>();

  constructor(source: BlockReader) {
    super(source.volume, source.nodeSize, source.checksum, { fsid: source.tolerance.fsid });
    for (const fsid of source.fsids) this.fsids.add(fsid);
  }

  override read(pointer: BlockPointer, tree?: bigint): TreeBlock {
    try {
      return super.read(pointer, tree);
    } catch (error) {
      const block = isUnreadable(error) ? this.salvage(pointer.bytenr) : undefined;
      const isMeant = block && (block.generation === pointer.generation || mayOwn(block.owner, tree ?? block.owner));
      if (!isMeant) throw error;
      return block;
    }
  }

  override readChild(parent: TreeBlock, slot: number, tree?: bigint): TreeBlock {
    try {
      return super.readChild(parent, slot, tree);
    } catch (error) {
      const block = isUnreadable(error) ? this.salvage(parent.childAt(slot)) : undefined;
      if (!block || block.count === 0 || block.level !== parent.level - 1) throw error;
      // With neither the generation nor the key that the parent says, it is some other block.
      const hasKey = compareKeys(block.keyAt(0), parent.keyAt(slot)) === 0 && mayOwn(block.owner, tree ?? block.owner);
      if (!hasKey && block.generation !== parent.childGenerationAt(slot)) throw error;
      return block;
    }
  }

  /** The newest copy that this filesystem wrote at the address. */
  private sealedCopy(bytenr: number): TreeBlock | undefined {
    let best: TreeBlock | undefined;
    for (let copy = 0; this.volume.findChunk(bytenr) && copy < this.volume.copyCount(bytenr); copy++) {
      try {
        const block = this.readCopy(bytenr, copy);
        if (identityFlaw(block, bytenr, this.checksum, this.tolerance.fsid ? undefined : this.fsids)) continue;
        if (block.level <= MAX_LEVEL && (!best || block.generation > best.generation)) best = block;
      } catch (error) {
        if (!isUnreadable(error)) throw error;
      }
    }
    return best;
  }

  private salvage(bytenr: number): TreeBlock | undefined {
    if (!this.salvaged.has(bytenr)) {
      const block = this.sealedCopy(bytenr);
      const isBroken = block && (layoutFlaw(block) ?? itemsFlaw(block));
      this.salvaged.set(bytenr, !isBroken ? block : block.level === 0 ? salvageLeaf(block) : this.salvageNode(block));
    }
    return this.salvaged.get(bytenr);
  }

  /** A node's keys only repeat its children's, so they are taken from there. */
  private salvageNode(node: TreeBlock): TreeBlock | undefined {
    const children: Child[] = [];
    for (let slot = 0; slot < slotsThatFit(node); slot++) {
      const child = readNumber(node.bytes, node.slotStart(slot) + NodeSlot.offsetOf.child);
      if (!this.volume.findChunk(child)) continue;
      const [below, generation] = [this.sealedCopy(child), node.childGenerationAt(slot)];
      children.push({ key: below?.generation === generation ? below.keyAt(0) : node.keyAt(slot), child, generation });
    }
    return children.length > 0 ? packNode(node, inKeyOrder(children)) : undefined;
  }
}
