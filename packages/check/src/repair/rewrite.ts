// Copies damaged blocks, mended, into free space, and the nodes above them in every tree that shares them.
// Nothing points to the copies until the commit, and no reference is kept up: they are all counted afresh.
import {
  BlockHeader,
  type BlockPointer,
  compareKeys,
  entriesOf,
  HeaderFlag,
  type Item,
  isFileTree,
  type Key,
  metadataUuidOf,
  minBigint,
  showBlock,
  showKey,
  type TreeBlock,
} from "@btrfs-toolbox/core";
import { type Inspection, ifReadable } from "../inspection.ts";
import { bitCures, type Child, inKeyOrder, mayOwn, packLeaf, packNode } from "../walk/salvage.ts";
import type { ItemMender } from "./items.ts";
import { blankBlock, type Hole, listLosses } from "./lost.ts";
import type { Workshop } from "./step.ts";

interface Subtree extends Child {
  readonly level: number;
  readonly lastKey: Key;
}

export interface RewriteOptions {
  /** Blocks that have to be written anew even if no item in them changes. */
  readonly damaged: ReadonlySet<number>;
  readonly mender: ItemMender;
  readonly allocate: (tree: bigint) => number;
  readonly say: Workshop["say"];
}

/** The last word on a leaf's items, for one tree. */
export type LeafEdit = (items: Item[]) => Item[];

const laterOf = (a: Key, b: Key | undefined): Key => (b && compareKeys(b, a) > 0 ? b : a);

export class Rewriter {
  private readonly done = new Map<number, Subtree>();
  /** The greatest key so far in the tree at hand. */
  private floor: Key | undefined;
  private tree = 0n;
  private edit?: LeafEdit;
  private holes: Hole[] = [];

  constructor(
    private readonly inspection: Inspection,
    private readonly options: RewriteOptions,
  ) {}

  /** Gives the root that the tree has afterwards. */
  rewrite(tree: bigint, pointer: BlockPointer, edit?: LeafEdit): Required<BlockPointer> {
    const { inspection } = this;
    Object.assign(this, { tree, edit, floor: undefined, holes: [] });
    const { blocks, superblock } = inspection.filesystem;
    const block = ifReadable(() => blocks.read(pointer, tree)) ?? this.dropLost(pointer);
    const ceiling = minBigint(pointer.generation || superblock.generation, superblock.generation);
    const isSoundAndEmpty = block?.count === 0 && block.owner === tree && !this.options.damaged.has(block.bytenr);
    const root = block && !isSoundAndEmpty ? this.visit(block, ceiling, undefined, true) : undefined;
    listLosses(inspection, tree, this.holes, this.options.say);
    if (isSoundAndEmpty) return { bytenr: block.bytenr, level: 0, generation: block.generation };
    return root ? { bytenr: root.child, level: root.level, generation: root.generation } : this.emptyTree(tree);
  }

  emptyTree(tree: bigint): Required<BlockPointer> {
    this.tree = tree;
    const { generation } = this.inspection.filesystem.superblock;
    return {
      bytenr: this.store(blankBlock(this.inspection.filesystem, { owner: tree }), generation, true),
      level: 0,
      generation,
    };
  }

  private dropLost(hole: Hole): undefined {
    this.options.say(`dropped the lost ${showBlock(hole.bytenr, this.tree)}`);
    this.holes.push(hole);
    return undefined;
  }

  /** `limit` is the first key that belongs further on. Gives nothing for a subtree of which nothing is left. */
  private visit(block: TreeBlock, ceiling: bigint, limit: Key | undefined, isRoot = false): Subtree | undefined {
    const { bytenr, level } = block;
    const generation = minBigint(block.generation || ceiling, ceiling);
    const content = level === 0 ? this.visitLeaf(block, limit) : this.visitNode(block, generation, limit);
    if (content.count === 0) return undefined;
    const isOwnRoot = !isRoot || block.owner === this.tree;
    const stays = content === block && generation === block.generation && isOwnRoot;
    const child = stays && !this.options.damaged.has(bytenr) ? bytenr : this.store(content, generation, !isOwnRoot);
    if (child !== bytenr && this.options.damaged.has(bytenr))
      this.options.say(`rewrote ${showBlock(bytenr, this.tree)}`);
    return { key: content.keyAt(0), child, generation, level, lastKey: this.floor as Key };
  }

  /** A key at either end of a leaf can go astray without breaking the order within it. */
  private withEndsRestored(leaf: TreeBlock, limit: Key | undefined): TreeBlock {
    const { floor } = this;
    const last = leaf.count - 1;
    const isLow = (slot: number): boolean => floor !== undefined && compareKeys(leaf.keyAt(slot), floor) <= 0;
    const isHigh = (slot: number): boolean => limit !== undefined && compareKeys(leaf.keyAt(slot), limit) >= 0;
    if (last < 1 || isLow(1) || isHigh(last - 1) || isLow(0) === isHigh(last)) return leaf;
    const [slot, after, before] = isLow(0) ? [0, floor, leaf.keyAt(1)] : [last, leaf.keyAt(last - 1), limit];
    const [cure, second] = bitCures(leaf, leaf.itemAt(slot), after, before);
    return cure && !second ? packLeaf(leaf, entriesOf(leaf).with(slot, cure)) : leaf;
  }

  private visitLeaf(stored: TreeBlock, limit: Key | undefined): TreeBlock {
    const { floor, tree, options } = this;
    const leaf = this.withEndsRestored(stored, limit);
    const original = Array.from({ length: leaf.count }, (_, slot) => leaf.itemAt(slot));
    const fits = ({ key }: Item): boolean =>
      (!floor || compareKeys(key, floor) > 0) && (!limit || compareKeys(key, limit) < 0);
    // A leaf that lies wholly elsewhere was reached through a wrong pointer, and is not at fault.
    const mended = original.flatMap((item, slot) =>
      fits(item) ? (options.mender.mend(leaf, slot, item, tree) ?? []) : [],
    );
    for (const { key } of original.some(fits) ? original.filter((item) => !fits(item)) : []) {
      options.say(`removed the stray item ${showKey(key)} from ${showBlock(leaf.bytenr, tree)}`);
    }
    const items = this.edit?.(mended) ?? mended;
    const isSame = items.length === original.length && items.every((item, slot) => item === original[slot]);
    const content = isSame ? leaf : packLeaf(leaf, inKeyOrder(items));
    if (content.count > 0) this.floor = content.keyAt(content.count - 1);
    return content;
  }

  private visitNode(node: TreeBlock, generation: bigint, limit: Key | undefined): TreeBlock {
    const { blocks } = this.inspection.filesystem;
    const read = (slot: number): TreeBlock | undefined => ifReadable(() => blocks.readChild(node, slot, this.tree));
    const children: Child[] = [];
    let isSame = true;
    for (let slot = 0; slot < node.count; slot++) {
      const [bytenr, from] = [node.childAt(slot), node.keyAt(slot)];
      let child = this.done.get(bytenr);
      if (child && (child.level !== node.level - 1 || (this.floor && compareKeys(child.key, this.floor) <= 0)))
        child = undefined;
      else if (child) this.floor = child.lastKey;
      else {
        // Either the parent's key for the next child, or that child's own first key, may be the one that is too low.
        const next = slot + 1 < node.count ? laterOf(node.keyAt(slot + 1), read(slot + 1)?.keyAt(0)) : limit;
        const block = read(slot) ?? this.dropLost({ bytenr, from, limit: next });
        child = block && this.visit(block, minBigint(node.childGenerationAt(slot) || generation, generation), next);
        if (child && isFileTree(this.tree)) this.done.set(bytenr, child);
      }
      isSame &&=
        child?.child === bytenr &&
        child.generation === node.childGenerationAt(slot) &&
        compareKeys(child.key, from) === 0;
      if (child) children.push(child);
    }
    return isSame ? node : packNode(node, children);
  }

  /**
   * A copy keeps the generation of its original: the kernel takes a block that is newer than a tree's last snapshot
   * for one that no other tree shares.
   */
  private store(content: TreeBlock, generation: bigint, takesOwnership: boolean): number {
    const { volume, checksum, superblock } = this.inspection.filesystem;
    const bytes = Buffer.from(content.bytes);
    const bytenr = this.options.allocate(this.tree);
    const keepsOwner = !takesOwnership && mayOwn(content.owner, this.tree);
    const relocated = keepsOwner && isFileTree(this.tree) ? content.flags & HeaderFlag.RELOC : 0n;
    BlockHeader.write(bytes, 0, {
      fsid: metadataUuidOf(superblock),
      bytenr,
      flags: HeaderFlag.WRITTEN | HeaderFlag.MIXED_BACKREF | relocated,
      generation,
      owner: keepsOwner ? content.owner : this.tree,
    });
    checksum.seal(bytes);
    volume.write(bytes, bytenr);
    return bytenr;
  }
}
