// The one tree of reiserfs. The items of a file or directory lie together in it, in the order of their offsets.
import { bisect, readU32, struct, u16, u32 } from "@btrfs-toolbox/core";
import type { Blocks } from "../source/blocks.ts";

/** The first half of a key. `locality` is the directory in which the object was made. */
export interface ObjectKey {
  readonly locality: number;
  readonly id: number;
}

export type ItemKind = "stat" | "indirect" | "direct" | "directory";

export interface ReiserItem {
  readonly kind: ItemKind;
  /** Whether it has the layout of 3.5, which a 3.6 filesystem may hold too. */
  readonly isOld: boolean;
  /** In a file, counted from 1. */
  readonly offset: number;
  readonly entryCount: number;
  readonly data: Buffer;
}

const NODE_HEADER_SIZE = 24;
const NodeHeader = struct({ level: u16, count: u16 });
const KEY_SIZE = 16;
const CHILD_SIZE = 8;
const ItemHeader = struct({
  locality: u32,
  id: u32,
  offsetLow: u32,
  /** 3.5 has the type here. 3.6 has it in the top four bits, above more of the offset. */
  typeField: u32,
  entryCount: u16,
  length: u16,
  at: u16,
  version: u16,
});
const LEAF_LEVEL = 1;
const MAX_LEVEL = 7;

const KINDS: readonly ItemKind[] = ["stat", "indirect", "direct", "directory"];
const OLD_TYPES = [0, 0xfffffffe, 0xffffffff, 500];

function compareAt(node: Buffer, at: number, { locality, id }: ObjectKey): number {
  return readU32(node, at) - locality || readU32(node, at + 4) - id;
}

export class ReiserTree {
  constructor(
    readonly blocks: Blocks,
    private readonly rootBlock: number,
  ) {}

  items(key: ObjectKey): Generator<ReiserItem, void> {
    return this.itemsBelow(this.rootBlock, key, new Set());
  }

  private *itemsBelow(
    number: number,
    key: ObjectKey,
    visited: Set<number>,
    expected?: number,
  ): Generator<ReiserItem, void> {
    const node = this.blocks.read(number);
    const [level, count] = [NodeHeader.get.level(node), NodeHeader.get.count(node)];
    const stride = level === LEAF_LEVEL ? ItemHeader.size : KEY_SIZE;
    const keysEnd = NODE_HEADER_SIZE + count * stride;
    const end = level === LEAF_LEVEL ? keysEnd : keysEnd + (count + 1) * CHILD_SIZE;
    if (
      level < LEAF_LEVEL ||
      level > MAX_LEVEL ||
      level !== (expected ?? level) ||
      end > node.length ||
      visited.has(number)
    ) {
      throw this.blocks.damage(`the tree block ${number} is malformed`);
    }
    visited.add(number);
    const first = bisect(count, (slot) => compareAt(node, NODE_HEADER_SIZE + slot * stride, key) >= 0);
    for (let slot = first; ; slot++) {
      const at = NODE_HEADER_SIZE + slot * stride;
      // A node's key is the first of the child after it, so the child before it may hold the object too.
      if (level > LEAF_LEVEL)
        yield* this.itemsBelow(readU32(node, keysEnd + slot * CHILD_SIZE), key, visited, level - 1);
      if (slot === count || compareAt(node, at, key) !== 0) return;
      if (level === LEAF_LEVEL) yield this.itemAt(node, number, at);
    }
  }

  private itemAt(leaf: Buffer, number: number, headerAt: number): ReiserItem {
    const { offsetLow, typeField, entryCount, length, at, version } = ItemHeader.read(leaf, headerAt);
    const isOld = version === 0;
    const kind = KINDS[isOld ? OLD_TYPES.indexOf(typeField) : typeField >>> 28];
    if (!kind || version > 1 || at + length > leaf.length) {
      throw this.blocks.damage(`the tree block ${number} has a malformed item`);
    }
    const offset = offsetLow + (isOld ? 0 : (typeField & 0x0fffffff) * 2 ** 32);
    return { kind, isOld, offset, entryCount, data: leaf.subarray(at, at + length) };
  }
}
