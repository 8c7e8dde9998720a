// Gives extents other addresses. The blocks that point to them get new addresses too, and so on up to the roots.
// Nothing is copied on write: a block that many snapshots share is rewritten once, and stays shared. Generations,
// owners and reference counts stay as they are, so neither quotas nor an incremental send see a change.
import { keysOf, storedChecksums, type Tree } from "../btree/index.ts";
import { damaged } from "../errors.ts";
import {
  BlockHeader,
  DiskExtent,
  ExtentFlag,
  type ExtentRef,
  hasFlag,
  ItemType,
  isFileTree,
  MIN_KEY,
  metadataUuidOf,
  NodeSlot,
  TreeBlock,
  TreeId,
} from "../format/index.ts";
import { Backrefs, parentIn } from "./backrefs.ts";
import { addChecksums, removeChecksums } from "./checksums.ts";
import { updateExtent } from "./extent-update.ts";
import { dataExtentAt, type Extent, findExtent, refsOf } from "./extents.ts";
import type { Transaction } from "./transaction.ts";

export interface MovedRange {
  readonly from: number;
  readonly to: number;
  length: number;
}

interface Move {
  readonly extent: Extent;
  readonly block?: TreeBlock;
  to: number;
  /** The pointers to it that were found. They must be as many as it has references. */
  pointers: bigint;
}

const untraceable = (start: number): Error =>
  damaged(`the references of the extent at ${start} disagree with what points to it; run 'btrfs check'`);

/** Use it first in a transaction, while no subvolume is half dropped and the old space cache has no files. */
export class ExtentMove {
  /** The data, with neighbours joined. The caller copies its bytes. */
  readonly ranges: MovedRange[] = [];
  private readonly moves = new Map<number, Move>();
  private readonly roots: Tree[] = [];
  private readonly unshared: { readonly tree: Tree; readonly block: TreeBlock }[] = [];
  private readonly backrefs: Backrefs;
  private rewrittenBlocks = 0;

  constructor(private readonly transaction: Transaction) {
    this.backrefs = new Backrefs(transaction.filesystem);
  }

  /** How many tree blocks will be written, apart from those that describe the change. */
  get blockCount(): number {
    return this.rewrittenBlocks + this.unshared.length;
  }

  /** `to` is reserved data space. */
  addData(from: number, to: number): void {
    const extent = this.extentAt(from);
    this.moves.set(from, { extent, to, pointers: 0n });
    const last = this.ranges.at(-1);
    if (last && last.from + last.length === from && last.to + last.length === to) last.length += extent.length;
    else this.ranges.push({ from, to, length: extent.length });
    for (const { leaf } of this.backrefs.dataUses(extent)) this.addBlock(leaf);
  }

  /** It goes wherever new blocks go. */
  addBlock(bytenr: number): void {
    if (this.moves.has(bytenr)) return;
    const { filesystem } = this.transaction;
    const extent = this.extentAt(bytenr);
    const block = filesystem.blocks.read({ bytenr, generation: extent.item.generation });
    if (!isFileTree(block.owner)) {
      this.unshared.push({ tree: this.treeOf(block.owner, bytenr), block });
      return;
    }
    const move = { extent, block, to: 0, pointers: 0n };
    this.moves.set(bytenr, move);
    this.rewrittenBlocks++;
    for (const ref of refsOf(filesystem, extent)) {
      if (ref.type === ItemType.SHARED_BLOCK_REF) this.addBlock(ref.parent);
      if (ref.type !== ItemType.TREE_BLOCK_REF) continue;
      const tree = this.treeOf(ref.root, bytenr);
      const isRoot = tree.root.bytenr === bytenr;
      const parent = isRoot ? undefined : parentIn(tree, block);
      if (parent) this.addBlock(parent.bytenr);
      if (!isRoot) continue;
      this.roots.push(tree);
      move.pointers++;
    }
  }

  apply(): void {
    const { transaction, moves } = this;
    const { filesystem, editor, space } = transaction;
    for (const move of moves.values()) if (move.block) [move.to] = space.reserve("METADATA", filesystem.nodeSize);
    const rewritten = [...moves.values()].flatMap((move) =>
      move.block ? [{ move, copy: this.rewrite(move.block, move.to) }] : [],
    );
    for (const { extent, pointers } of moves.values())
      if (pointers !== extent.item.refs) throw untraceable(extent.start);

    for (const { move, copy } of rewritten) {
      filesystem.volume.write(copy.bytes, move.to);
      filesystem.blocks.forget(move.to);
    }
    // Only now: these are written later, and a zone is written in the order of its addresses.
    for (const { tree, block } of this.unshared) {
      editor.ownPath(tree, block.count > 0 ? block.keyAt(0) : MIN_KEY, [], block.level);
    }
    for (const move of [...moves.values()].sort((a, b) => a.extent.start - b.extent.start)) this.moveItems(move);
    for (const { move, copy } of rewritten) {
      if (hasFlag(move.extent.item.flags, ExtentFlag.FULL_BACKREF)) this.renameParent(copy, move.extent.start);
    }
    for (const range of this.ranges) this.moveChecksums(range);
    for (const tree of this.roots) {
      tree.root = { ...tree.root, bytenr: (moves.get(tree.root.bytenr) as Move).to };
      tree.version++;
      transaction.updateRoot(tree.id, { bytenr: tree.root.bytenr });
    }
  }

  private extentAt(start: number): Extent {
    const extent = findExtent(this.transaction.filesystem, start);
    if (!extent) throw untraceable(start);
    return extent;
  }

  private treeOf(id: bigint, bytenr: number): Tree {
    const tree = this.transaction.filesystem.findTree(id);
    if (!tree) throw untraceable(bytenr);
    return tree;
  }

  private rewrite(block: TreeBlock, bytenr: number): TreeBlock {
    const { superblock, checksum } = this.transaction.filesystem;
    const copy = new TreeBlock(Buffer.from(block.bytes));
    for (let slot = 0; slot < copy.count; slot++) {
      const move = this.moves.get(targetAt(copy, slot));
      if (!move) continue;
      move.pointers++;
      if (copy.level > 0) NodeSlot.set.child(copy.bytes, copy.slotStart(slot), move.to);
      else DiskExtent.set.diskBytenr(copy.bytes, copy.dataStart(slot), move.to);
    }
    // A block that comes from a seed had the seed's UUID.
    BlockHeader.write(copy.bytes, 0, { bytenr, fsid: metadataUuidOf(superblock) });
    checksum.seal(copy.bytes);
    return copy;
  }

  private moveItems({ extent: { key, start, length }, to }: Move): void {
    const { transaction } = this;
    const range = keysOf(key.objectid, ItemType.EXTENT_ITEM, ItemType.SHARED_DATA_REF);
    for (const item of transaction.filesystem.items(TreeId.EXTENT_TREE, range)) {
      const data = Buffer.from(item.data);
      transaction.remove(TreeId.EXTENT_TREE, item.key);
      transaction.insert(TreeId.EXTENT_TREE, { ...item.key, objectid: BigInt(to) }, data);
    }
    transaction.space.markUsed(to, length);
    transaction.space.markUnused(start, length);
  }

  /** What a block with full back references points to names it by its address. */
  private renameParent(block: TreeBlock, before: number): void {
    const counts = new Map<number, number>();
    for (let slot = 0; slot < block.count; slot++) {
      const target = targetAt(block, slot);
      if (target !== 0) counts.set(target, (counts.get(target) ?? 0) + 1);
    }
    const type = block.level > 0 ? ItemType.SHARED_BLOCK_REF : ItemType.SHARED_DATA_REF;
    for (const [target, count] of counts) {
      const changes: ExtentRef[] = [
        { type, parent: before, count: -count },
        { type, parent: block.bytenr, count },
      ];
      // Past the queue, which would have quotas count it again.
      updateExtent(this.transaction, this.extentAt(target), changes);
    }
  }

  private moveChecksums({ from, to, length }: MovedRange): void {
    const { transaction } = this;
    removeChecksums(transaction, from, length);
    for (const { logical, sums } of storedChecksums(transaction.committed, from, length)) {
      addChecksums(transaction, to + logical - from, sums);
    }
  }
}

/** The address that a slot points to, or 0. */
function targetAt(block: TreeBlock, slot: number): number {
  return block.level > 0 ? block.childAt(slot) : dataExtentAt(block, slot);
}
