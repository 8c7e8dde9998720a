import { BtrfsError } from "../errors.ts";
import {
  BlockHeader,
  type Item,
  Key,
  MAX_LEVEL,
  maxItemSize,
  showKey,
  showTree,
  type TreeBlock,
  writeKey,
} from "../format/index.ts";
import { sum } from "../numbers.ts";
import {
  entriesOf,
  entrySize,
  insertSlot,
  pointerData,
  removeSlot,
  replaceData,
  setEntries,
  usedBytes,
} from "./block-edit.ts";
import { childSlot, type Tree } from "./tree.ts";

/** Where an editor gets blocks that it may change. */
export interface BlockSupply {
  create(tree: Tree, level: number): TreeBlock;
  /** The block itself if it may be changed. Otherwise a copy, and the tree's hold on the original is given up. */
  own(tree: Tree, block: TreeBlock): TreeBlock;
  /** For an owned block whose entries are gone, or have moved to another. */
  release(tree: Tree, block: TreeBlock): void;
}

interface Step {
  readonly block: TreeBlock;
  readonly slot: number;
}

/** Copy-on-write changes to trees. A path holds the owned nodes above a block, from the root down. */
export class TreeEditor {
  /** Off while a commit settles, so that splits and merges cannot chase each other. */
  merges = true;

  constructor(private readonly supply: BlockSupply) {}

  /** Inserts an item, or replaces the one with its key. */
  put(tree: Tree, key: Key, given: Buffer): void {
    if (given.length > maxItemSize(tree.blocks.nodeSize)) {
      throw new BtrfsError(
        "unsupported",
        `the item ${showKey(key)} of ${given.length} bytes does not fit in a tree block`,
      );
    }
    const path: Step[] = [];
    const leaf = this.ownPath(tree, key, path);
    const data = given.buffer === leaf.bytes.buffer ? Buffer.from(given) : given;
    const slot = leaf.search(key);
    if (slot >= 0 && data.length - leaf.dataSize(slot) <= leaf.freeBytes) {
      replaceData(leaf, slot, data);
      return;
    }
    if (slot >= 0) removeSlot(leaf, slot);
    this.insertAt(tree, path, leaf, slot < 0 ? ~slot : slot, [{ key, data }]);
  }

  /** Whether there was such an item. */
  remove(tree: Tree, key: Key): boolean {
    if (!tree.get(key)) return false;
    const path: Step[] = [];
    const leaf = this.ownPath(tree, key, path);
    this.removeAt(tree, path, leaf, leaf.search(key));
    return true;
  }

  /** Copies every block on the way to `key`, down to `level`, that is not yet this transaction's own. */
  ownPath(tree: Tree, key: Key, path: Step[] = [], level = 0): TreeBlock {
    tree.version++;
    const root = tree.rootBlock();
    let block = this.supply.own(tree, root);
    if (block !== root) setRoot(tree, block);
    while (block.level > level) {
      const slot = childSlot(block, key);
      path.push({ block, slot });
      block = this.ownChild(tree, block, slot);
    }
    return block;
  }

  private ownChild(tree: Tree, node: TreeBlock, slot: number): TreeBlock {
    const child = tree.child(node, slot);
    const owned = this.supply.own(tree, child);
    if (owned !== child) node.bytes.set(pointerData(owned), node.slotStart(slot) + Key.size);
    return owned;
  }

  private insertAt(tree: Tree, path: Step[], block: TreeBlock, slot: number, added: readonly Item[]): void {
    const { level } = block;
    if (sum(added, ({ data }) => entrySize(level, data)) <= block.freeBytes) {
      for (const [index, { key, data }] of added.entries()) insertSlot(block, slot + index, key, data);
      if (slot === 0) passUpFirstKey(path, block);
      return;
    }
    const isAppending = slot === block.count && path.every((step) => step.slot === step.block.count - 1);
    const entries = entriesOf(block).toSpliced(slot, 0, ...added);
    const [kept = [], ...moved] = partition(entries, level, block.bytes.length - BlockHeader.size, isAppending);
    setEntries(block, kept);
    passUpFirstKey(path, block);
    const siblings = moved.map((part) => pointerTo(this.createWith(tree, level, part)));
    const parent = path.pop();
    if (parent) this.insertAt(tree, path, parent.block, parent.slot + 1, siblings);
    else if (level < MAX_LEVEL) setRoot(tree, this.createWith(tree, level + 1, [pointerTo(block), ...siblings]));
    else throw new BtrfsError("no-space", `${showTree(tree.id)} is as deep as a tree can be`);
  }

  private createWith(tree: Tree, level: number, entries: readonly Item[]): TreeBlock {
    const block = this.supply.create(tree, level);
    setEntries(block, entries);
    return block;
  }

  private removeAt(tree: Tree, path: Step[], block: TreeBlock, slot: number): void {
    removeSlot(block, slot);
    if (slot === 0 && block.count > 0) passUpFirstKey(path, block);
    const parent = path.pop();
    if (!parent) this.shortenRoot(tree, block);
    else if (block.count === 0) {
      this.supply.release(tree, block);
      this.removeAt(tree, path, parent.block, parent.slot);
    } else if (this.merges && usedBytes(block) < block.bytes.length / 4)
      this.mergeWithSibling(tree, path, parent, block);
  }

  private mergeWithSibling(tree: Tree, path: Step[], { block: parent, slot }: Step, block: TreeBlock): void {
    // Some room is left over, or the next insertion would split them again.
    const fits = (other: number): boolean =>
      other >= 0 &&
      other < parent.count &&
      usedBytes(tree.child(parent, other)) + usedBytes(block) <= block.bytes.length * 0.8;
    const leftSlot = fits(slot - 1) ? slot - 1 : fits(slot + 1) ? slot : undefined;
    if (leftSlot === undefined) return;
    const left = this.ownChild(tree, parent, leftSlot);
    const right = this.ownChild(tree, parent, leftSlot + 1);
    for (const { key, data } of entriesOf(right)) insertSlot(left, left.count, key, data);
    this.supply.release(tree, right);
    this.removeAt(tree, path, parent, leftSlot + 1);
  }

  /** The child is made our own first, because a root is never shared. */
  private shortenRoot(tree: Tree, oldRoot: TreeBlock): void {
    for (let root = oldRoot; root.level > 0 && root.count <= 1; ) {
      const next = root.count === 0 ? this.supply.create(tree, 0) : this.ownChild(tree, root, 0);
      this.supply.release(tree, root);
      root = next;
      setRoot(tree, root);
    }
  }
}

export function setRoot(tree: Tree, { bytenr, level, generation }: TreeBlock): void {
  tree.root = { bytenr, level, generation };
}

function pointerTo(block: TreeBlock): Item {
  return { key: block.keyAt(0), data: pointerData(block) };
}

function passUpFirstKey(path: readonly Step[], block: TreeBlock): void {
  const key = block.keyAt(0);
  for (const { block: node, slot } of path.toReversed()) {
    writeKey(node.bytes, node.slotStart(slot), key);
    if (slot > 0) return;
  }
}

/** Two even parts; three where a large item stands between them. At a tree's end the first part stays full. */
function partition(entries: readonly Item[], level: number, capacity: number, isAppending: boolean): Item[][] {
  const half = sum(entries, ({ data }) => entrySize(level, data)) / 2;
  const parts: Item[][] = [];
  let part: Item[] = [];
  let used = 0;
  for (const entry of entries) {
    const size = entrySize(level, entry.data);
    if (used + size > capacity || (parts.length === 0 && !isAppending && used >= half)) {
      parts.push(part);
      part = [];
      used = 0;
    }
    part.push(entry);
    used += size;
  }
  return [...parts, part];
}
