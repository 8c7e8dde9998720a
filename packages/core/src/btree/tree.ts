import type { BtrfsError } from "../errors.ts";
import { isUnreadable } from "../errors.ts";
import {
  type BlockPointer,
  compareKeyBytes,
  compareKeys,
  type Item,
  type Key,
  keyAfter,
  MIN_KEY,
  type TreeBlock,
} from "../format/index.ts";
import type { BlockReader } from "./block-reader.ts";
import type { KeyRange } from "./tree-reader.ts";
import { BlockError } from "./validate.ts";

export interface ScanOptions extends KeyRange {
  /** Hears of a block that cannot be read, with the key that it starts at; the scan goes on after it. */
  readonly onUnreadable?: (error: BtrfsError, from: Key) => void;
}

/** A leaf, and the slots of it that lie in a scan's range: from `first` up to, not including, `end`. */
export interface LeafRun {
  readonly leaf: TreeBlock;
  readonly first: number;
  readonly end: number;
}

/** The slot of a node whose child would hold `key`. */
export function childSlot(node: TreeBlock, key: Key): number {
  const slot = node.search(key);
  return slot >= 0 ? slot : Math.max(0, ~slot - 1);
}

/** The slot after the last one whose key is at most `key`. */
function slotAfter(block: TreeBlock, key: Key): number {
  const slot = block.search(key);
  return slot >= 0 ? slot + 1 : ~slot;
}

/** One B-tree, for reading. Within a transaction it shows the changes made so far. */
export class Tree {
  /** Counts changes, so that a scan notices when it has to find its place again. */
  version = 0;

  constructor(
    readonly id: bigint,
    readonly blocks: BlockReader,
    public root: BlockPointer,
  ) {}

  rootBlock(): TreeBlock {
    return this.blocks.read(this.root, this.id);
  }

  child(node: TreeBlock, slot: number): TreeBlock {
    return this.blocks.readChild(node, slot, this.id);
  }

  /** The data of the item with exactly this key. */
  get(key: Key): Buffer | undefined {
    const leaf = this.leafFor(key);
    const slot = leaf.search(key);
    return slot >= 0 ? leaf.dataAt(slot) : undefined;
  }

  /** The item with the greatest key that is at most `key`. */
  atOrBefore(key: Key): Item | undefined {
    // A parent's key is its child's first, so only the first leaf can lack such an item.
    const leaf = this.leafFor(key);
    const slot = slotAfter(leaf, key) - 1;
    return slot >= 0 ? leaf.itemAt(slot) : undefined;
  }

  /** In key order. The tree may be changed between two items. */
  *items(options: ScanOptions = {}): Generator<Item, void> {
    let min: Key | undefined = options.min ?? MIN_KEY;
    restart: while (min) {
      const version = this.version;
      for (const { leaf, first, end } of this.leaves(options, min)) {
        for (let slot = first; slot < end; slot++) {
          const item = leaf.itemAt(slot);
          yield item;
          if (this.version === version) continue;
          min = keyAfter(item.key);
          continue restart;
        }
      }
      return;
    }
  }

  /** For hot loops, which read items in place. The tree must not change meanwhile. */
  *leaves(options: ScanOptions = {}, min = options.min ?? MIN_KEY): Generator<LeafRun, void> {
    const { max, minGeneration = 0n } = options;
    if (max && compareKeys(min, max) > 0) return;
    const open = (block: TreeBlock): { block: TreeBlock; slot: number; end: number } => {
      const slot = block.level > 0 ? childSlot(block, min) : block.search(min);
      return { block, slot: slot < 0 ? ~slot : slot, end: max ? slotAfter(block, max) : block.count };
    };
    const root = this.tolerating(options, min, () => this.rootBlock());
    const path = root && root.generation >= minGeneration ? [open(root)] : [];
    let previous: TreeBlock | undefined;
    for (let step = path.at(-1); step; step = path.at(-1)) {
      const { block, slot, end } = step;
      if (block.level === 0 || slot >= end) {
        path.pop();
        if (block.level === 0 && slot < end) yield { leaf: block, first: slot, end };
        continue;
      }
      step.slot++;
      if (minGeneration > 0n && block.childGenerationAt(slot) < minGeneration) continue;
      const child = this.tolerating(options, block.keyAt(slot), () => this.inOrder(previous, this.child(block, slot)));
      if (child?.level === 0) previous = child;
      if (child) path.push(open(child));
    }
  }

  /** Parent and child vouch for each other's keys, but cousins could still overlap, and a scan go round for ever. */
  private inOrder(previous: TreeBlock | undefined, block: TreeBlock): TreeBlock {
    if (
      !previous ||
      compareKeyBytes(previous.bytes, previous.slotStart(previous.count - 1), block.bytes, block.slotStart(0)) < 0
    ) {
      return block;
    }
    throw new BlockError(this.id, block.bytenr, { kind: "key-order", text: "starts before the previous leaf ends" });
  }

  private tolerating({ onUnreadable }: ScanOptions, from: Key, read: () => TreeBlock): TreeBlock | undefined {
    try {
      return read();
    } catch (error) {
      if (!onUnreadable || !isUnreadable(error)) throw error;
      onUnreadable(error, from);
      return undefined;
    }
  }

  private leafFor(key: Key): TreeBlock {
    let block = this.rootBlock();
    while (block.level > 0) block = this.child(block, childSlot(block, key));
    return block;
  }
}
