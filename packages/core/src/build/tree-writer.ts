// A tree is written bottom-up from sorted items, each block once. Its items are produced twice: first to count the
// leaves, so that every block has its address before any is written.
import { layoutFlaw } from "../btree/index.ts";
import {
  address,
  BlockHeader,
  compareKeyBytes,
  HeaderFlag,
  Key,
  LeafSlot,
  maxChildren,
  NodeSlot,
  showTree,
  TreeBlock,
  type Uuid,
  u64,
  writeU32,
} from "../format/index.ts";
import type { RunWriter } from "./run-writer.ts";
import { BUILD_GENERATION, type BuildSettings } from "./settings.ts";

export interface TreeSize {
  readonly items: number;
  readonly leaves: number;
}

function writeKeyPart(bytes: Buffer, at: number, value: number | bigint): void {
  if (typeof value === "number") address.write(bytes, at, value);
  else u64.write(bytes, at, value);
}

/** Takes items in ascending order, and fills one leaf after another. */
export class LeafPacker implements TreeSize {
  readonly bytes: Buffer;
  /** Whether only the items' sizes matter, so that their bytes need not be filled in. */
  readonly isCounting: boolean;
  items = 0;
  leaves = 0;
  private slots = 0;
  private floor: number;

  constructor(
    nodeSize: number,
    private readonly output?: TreeSize & { readonly onLeaf: (bytes: Buffer, slots: number) => void },
  ) {
    this.bytes = Buffer.alloc(nodeSize);
    this.floor = nodeSize;
    this.isCounting = output === undefined;
  }

  /** The largest item that still fits the current leaf. It may be negative. */
  get room(): number {
    return this.floor - BlockHeader.size - (this.slots + 1) * LeafSlot.size;
  }

  /** Gives the place in `bytes` for the item. */
  add(objectid: number | bigint, type: number, offset: number | bigint, size: number): number {
    const { bytes, output } = this;
    // A tree that was given more leaves than it needs ends in leaves of one item.
    const mustSpread = output !== undefined && output.items - this.items < output.leaves - this.leaves;
    if (size > this.room || (mustSpread && this.slots > 0)) this.endLeaf();
    const slot = BlockHeader.size + this.slots++ * LeafSlot.size;
    this.items++;
    this.floor -= size;
    if (!output) return this.floor;
    writeKeyPart(bytes, slot, objectid);
    bytes[slot + Key.offsetOf.type] = type;
    writeKeyPart(bytes, slot + Key.offsetOf.offset, offset);
    writeU32(bytes, slot + LeafSlot.offsetOf.offset, this.floor - BlockHeader.size);
    writeU32(bytes, slot + LeafSlot.offsetOf.size, size);
    return this.floor;
  }

  put({ objectid, type, offset }: Key, data: Uint8Array): void {
    this.bytes.set(data, this.add(objectid, type, offset, data.length));
  }

  endLeaf(): void {
    if (this.output) {
      this.output.onLeaf(this.bytes, this.slots);
      this.bytes.fill(0);
    }
    this.leaves++;
    this.slots = 0;
    this.floor = this.bytes.length;
  }
}

export type ItemProducer = (packer: LeafPacker) => void;

export function measureTree(nodeSize: number, produce: ItemProducer): TreeSize {
  const packer = new LeafPacker(nodeSize);
  produce(packer);
  packer.endLeaf();
  return { items: packer.items, leaves: packer.leaves };
}

/** How many blocks each level has, leaves first. */
export function levelSizes(nodeSize: number, leaves: number): number[] {
  const sizes = [leaves];
  for (let count = leaves; count > 1; sizes.push(count)) count = Math.ceil(count / maxChildren(nodeSize));
  return sizes;
}

export interface PlacedTree extends TreeSize {
  readonly id: bigint;
  /** The addresses of each level's blocks, leaves first. They ascend throughout. */
  readonly levels: readonly (readonly number[])[];
}

export class TreeWriter {
  private readonly header: Buffer;

  constructor(
    private readonly settings: BuildSettings,
    chunkTreeUuid: Uuid,
    private readonly writer: RunWriter,
  ) {
    const flags = HeaderFlag.WRITTEN | HeaderFlag.MIXED_BACKREF;
    this.header = BlockHeader.encode({ fsid: settings.fsid, flags, chunkTreeUuid, generation: BUILD_GENERATION });
  }

  write(tree: PlacedTree, produce: ItemProducer): void {
    const firstKeys = this.writeLeaves(tree, produce);
    const node = Buffer.alloc(this.settings.nodeSize);
    const fanOut = maxChildren(node.length);
    for (let level = 1; level < tree.levels.length; level++) {
      const below = tree.levels[level - 1] as number[];
      for (let index = 0; index * fanOut < below.length; index++) {
        const children = below.slice(index * fanOut, (index + 1) * fanOut);
        for (const [slot, child] of children.entries()) {
          const at = BlockHeader.size + slot * NodeSlot.size;
          const keyAt = (index * fanOut + slot) * fanOut ** (level - 1) * Key.size;
          firstKeys.copy(node, at, keyAt, keyAt + Key.size);
          NodeSlot.write(node, at, { child, generation: BUILD_GENERATION });
        }
        this.writeBlock(node, tree, level, index, children.length);
        node.fill(0);
      }
    }
  }

  /** Gives their first keys, end to end. */
  private writeLeaves(tree: PlacedTree, produce: ItemProducer): Buffer {
    const firstKeys = Buffer.alloc(tree.leaves * Key.size);
    const lastKey = Buffer.alloc(Key.size);
    const onLeaf = (bytes: Buffer, slots: number): void => {
      if (packer.leaves > 0 && compareKeyBytes(lastKey, 0, bytes, BlockHeader.size) >= 0) {
        throw new Error(`the leaves of ${showTree(tree.id)} are out of order`);
      }
      bytes.copy(firstKeys, packer.leaves * Key.size, BlockHeader.size, BlockHeader.size + Key.size);
      bytes.copy(lastKey, 0, BlockHeader.size + Math.max(0, slots - 1) * LeafSlot.size);
      this.writeBlock(bytes, tree, 0, packer.leaves, slots);
    };
    const packer = new LeafPacker(this.settings.nodeSize, { items: tree.items, leaves: tree.leaves, onLeaf });
    produce(packer);
    packer.endLeaf();
    if (packer.leaves !== tree.leaves) throw new Error(`${showTree(tree.id)} is smaller than it was measured to be`);
    return firstKeys;
  }

  private writeBlock(bytes: Buffer, tree: PlacedTree, level: number, index: number, count: number): void {
    const bytenr = tree.levels[level]?.[index];
    if (bytenr === undefined) throw new Error(`${showTree(tree.id)} is larger than it was measured to be`);
    bytes.set(this.header);
    BlockHeader.write(bytes, 0, { bytenr, owner: tree.id, count, level });
    const flaw = layoutFlaw(new TreeBlock(bytes));
    if (flaw) throw new Error(`a new block of ${showTree(tree.id)} ${flaw.text}`);
    this.settings.checksum.seal(bytes);
    this.writer.write(bytes, bytenr);
  }
}
