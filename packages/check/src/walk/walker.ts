// Goes through every block once, however many trees share it.
import {
  BlockError,
  BlockHeader,
  checkpoint,
  childKeysFlaw,
  childSlot,
  compareKeyBytes,
  compareKeys,
  Key,
  MAX_LEVEL,
  pointerFlaw,
  showBlock,
  TreeBlock,
} from "@btrfs-toolbox/core";
import type { Inspection } from "../inspection.ts";
import { CopyReader, type Edge } from "./copies.ts";
import { dropProgress, type Root } from "./roots.ts";

export interface Visitor<Summary> {
  /** Once for each pointer. Only the header of `target` may be read; there is none if the block is lost. */
  pointer?(edge: Edge, target: TreeBlock | undefined): void;
  /** Once for each block, before its children. The bytes are reused afterwards. */
  block?(block: TreeBlock, tree: bigint): void;
  /** Whether a block is likely to be met again. A wrong answer costs only time or memory. */
  isShared(bytenr: number): boolean;
  /** What a leaf adds to the tree that holds it. It must not depend on which tree that is. */
  summarize?(leaf: TreeBlock, tree: bigint): Summary | undefined;
  /** Of a node, from its children's, which it must not change. */
  join?(parts: readonly Summary[]): Summary;
}

interface Visited<Summary> {
  /** The header, the first slot and the last. */
  readonly outline: TreeBlock;
  /** The greatest key in the leaves below. */
  readonly lastKey: Buffer | undefined;
  readonly summary: Summary | undefined;
}

const PAGE_BYTES = 2 ** 27;
const GRAIN = 4096;

/** A bit for each address at which a block can start. */
class AddressSet {
  private readonly pages = new Map<number, Uint8Array>();

  /** Whether it is new. */
  add(address: number): boolean {
    const number = Math.floor(address / PAGE_BYTES);
    const page = this.pages.get(number) ?? new Uint8Array(PAGE_BYTES / GRAIN / 8);
    this.pages.set(number, page);
    const bit = (address % PAGE_BYTES) / GRAIN;
    const before = page[bit >> 3] as number;
    page[bit >> 3] = before | (1 << (bit & 7));
    return page[bit >> 3] !== before;
  }
}

function outlineOf(block: TreeBlock): TreeBlock {
  const { bytes, count } = block;
  const last = bytes.subarray(block.slotStart(Math.max(count - 1, 0)), block.slotStart(count));
  const outline = Buffer.concat([bytes.subarray(0, block.slotStart(1)), last]);
  BlockHeader.set.count(outline, 0, Math.min(count, 2));
  return new TreeBlock(outline);
}

export class Walker<Summary> {
  private readonly seen = new AddressSet();
  private readonly shared = new Map<number, Visited<Summary>>();
  private readonly reader: CopyReader;
  private readonly buffers: Buffer[];
  private bytesRead = 0;

  constructor(
    private readonly inspection: Inspection,
    private readonly visitor: Visitor<Summary>,
  ) {
    this.reader = new CopyReader(inspection);
    this.buffers = Array.from({ length: MAX_LEVEL + 1 }, () => Buffer.allocUnsafeSlow(inspection.filesystem.nodeSize));
  }

  walk(root: Root): Summary | undefined {
    return this.visit({ ...root.pointer, tree: root.id, slot: 0 }, 0, true, dropProgress(root))?.summary;
  }

  private visit(
    edge: Edge,
    depth: number,
    isNewEdge: boolean,
    dropped?: ReturnType<typeof dropProgress>,
  ): Visited<Summary> | undefined {
    const { visitor } = this;
    const { bytenr, tree, parent, slot } = edge;
    const known = this.shared.get(bytenr);
    if (known && !pointerFlaw(known.outline, edge) && !(parent && childKeysFlaw(known.outline, parent, slot))) {
      if (isNewEdge) visitor.pointer?.(edge, known.outline);
      return known;
    }
    const block = this.reader.read(edge, this.buffers[depth] as Buffer);
    if (isNewEdge) visitor.pointer?.(edge, block);
    if (!block) return undefined;
    if (known) return known;

    const isNew = this.seen.add(bytenr);
    if (isNew) visitor.block?.(block, tree);
    this.bytesRead += block.bytes.length;
    const below = block.level === 0 ? this.visitLeaf(block, tree) : this.visitNode(block, tree, depth, isNew, dropped);
    if (isNew && !visitor.isShared(bytenr)) return below;
    const kept = { ...below, outline: outlineOf(block) };
    this.shared.set(bytenr, kept);
    return kept;
  }

  private visitLeaf(leaf: TreeBlock, tree: bigint): Visited<Summary> {
    const at = leaf.slotStart(leaf.count - 1);
    const lastKey = leaf.count > 0 ? Buffer.from(leaf.bytes.subarray(at, at + Key.size)) : undefined;
    return { outline: leaf, lastKey, summary: this.visitor.summarize?.(leaf, tree) };
  }

  private visitNode(
    node: TreeBlock,
    tree: bigint,
    depth: number,
    isNew: boolean,
    dropped: ReturnType<typeof dropProgress>,
  ): Visited<Summary> {
    checkpoint(this.inspection.job, { phase: "reading trees", unit: "bytes", done: this.bytesRead });
    let first = dropped && node.level >= dropped.level ? childSlot(node, dropped.key) : 0;
    if (dropped?.level === node.level && compareKeys(node.keyAt(first), dropped.key) < 0) first++;
    const parts: Summary[] = [];
    let lastKey: Buffer | undefined;
    for (let slot = first; slot < node.count; slot++) {
      const bytenr = node.childAt(slot);
      // A leaf is compared with its parent's next key when it is read. Here the leaves further down are.
      if (node.level > 1 && lastKey && compareKeyBytes(lastKey, 0, node.bytes, node.slotStart(slot)) >= 0) {
        const text = `starts before the end of what lies below ${showBlock(node.childAt(slot - 1))}`;
        const { message } = new BlockError(tree, bytenr, { kind: "key-order", text });
        this.inspection.report("block-layout", message, { tree, block: bytenr });
      }
      const edge = {
        bytenr,
        level: node.level - 1,
        generation: node.childGenerationAt(slot),
        tree,
        parent: node,
        slot,
      };
      const isPartlyGone = dropped && slot === first && node.level > dropped.level;
      const child = this.visit(edge, depth + 1, isNew, isPartlyGone ? dropped : undefined);
      lastKey = child?.lastKey;
      if (child?.summary) parts.push(child.summary);
    }
    return { outline: node, lastKey, summary: parts.length > 0 ? this.visitor.join?.(parts) : undefined };
  }
}
