import { BlockError, type BlockSupply, itemsFlaw, layoutFlaw, type Tree } from "../btree/index.ts";
import { BlockHeader, HeaderFlag, isFileTree, metadataUuidOf, TreeBlock, TreeId, type Uuid } from "../format/index.ts";
import { MiB } from "../numbers.ts";
import type { Transaction } from "./transaction.ts";

const MAX_WRITE = 8 * MiB;

/**
 * The tree blocks that a transaction makes. A block may be changed until it is written; after that it is copied
 * again like any other, so each is written once. An unwritten block has one reference, from its own tree.
 */
export class Blocks implements BlockSupply {
  /** The trees whose root items need updating, with how many bytes each has grown by. */
  readonly changedTrees = new Map<Tree, number>();
  readonly chunkTreeUuid: Uuid;
  /** Bytes of the last commit's blocks that were given up, and that only a commit makes usable again. */
  pinnedBytes = 0;

  constructor(private readonly transaction: Transaction) {
    this.chunkTreeUuid =
      transaction.options.chunkTreeUuid ??
      BlockHeader.get.chunkTreeUuid(transaction.filesystem.tree(TreeId.CHUNK_TREE).rootBlock().bytes);
  }

  create(tree: Tree, level: number): TreeBlock {
    const bytes = Buffer.alloc(this.transaction.filesystem.nodeSize);
    BlockHeader.set.level(bytes, 0, level);
    this.noteGrowth(tree, 1);
    return this.place(tree, bytes);
  }

  /** A new block with the same entries. The caller adds the references for them. */
  duplicate(tree: Tree, block: TreeBlock): TreeBlock {
    const bytes = Buffer.allocUnsafeSlow(block.bytes.length);
    bytes.set(block.bytes);
    this.noteGrowth(tree, 0);
    return this.place(tree, bytes);
  }

  own(tree: Tree, block: TreeBlock): TreeBlock {
    const { filesystem, refs } = this.transaction;
    if (filesystem.blocks.dirty.get(block.bytenr) === block) return block;
    const copy = this.duplicate(tree, block);
    if (isFileTree(tree.id)) this.handOverChildren(tree.id, block);
    refs.dropBlock(block, { root: tree.id });
    this.pinnedBytes += block.bytes.length;
    return copy;
  }

  release(tree: Tree, block: TreeBlock): void {
    this.transaction.filesystem.blocks.dirty.delete(block.bytenr);
    this.transaction.refs.dropBlock(block, { root: tree.id });
    this.noteGrowth(tree, -1);
  }

  /** Checks and writes every unwritten block. They lie in free space, so nothing that is committed changes. */
  writeDirty(): void {
    const { blocks, volume, checksum, nodeSize } = this.transaction.filesystem;
    const sorted = [...blocks.dirty].sort(([a], [b]) => a - b);
    for (const [bytenr, block] of sorted) {
      const flaw = layoutFlaw(block) ?? (blocks.tolerance.itemShape ? undefined : itemsFlaw(block));
      if (flaw) throw new BlockError(block.owner, bytenr, { ...flaw, text: `${flaw.text}, and so is not written` });
      checksum.seal(block.bytes);
    }
    let run: Buffer[] = [];
    for (const [index, [bytenr, block]] of sorted.entries()) {
      run.push(block.bytes);
      blocks.remember(bytenr, block);
      if (sorted[index + 1]?.[0] === bytenr + nodeSize && run.length * nodeSize < MAX_WRITE) continue;
      volume.write(Buffer.concat(run), bytenr - (run.length - 1) * nodeSize);
      run = [];
    }
    blocks.dirty.clear();
  }

  /**
   * Gives the copy of a block references to its children, by the tree `root`. The original has them by its owner,
   * or by its own address if it is marked FULL_BACKREF; it needs them for as long as another tree holds it.
   */
  private handOverChildren(root: bigint, original: TreeBlock): void {
    const { refs } = this.transaction;
    const { refs: holders, isFullBackref } = refs.stateOf(original.bytenr);
    if (original.owner === root && !isFullBackref) {
      // The copy inherits them.
      if (holders > 1) refs.makeFullBackref(original);
      return;
    }
    refs.changeChildren(original, { root }, 1);
    if (holders === 1)
      refs.changeChildren(original, isFullBackref ? { parent: original.bytenr } : { root: original.owner }, -1);
  }

  private place(tree: Tree, bytes: Buffer): TreeBlock {
    const { filesystem, space, refs, generation } = this.transaction;
    const [bytenr] = space.reserve(tree.id === TreeId.CHUNK_TREE ? "SYSTEM" : "METADATA", bytes.length);
    BlockHeader.write(bytes, 0, {
      fsid: metadataUuidOf(filesystem.superblock),
      bytenr,
      flags: HeaderFlag.WRITTEN | HeaderFlag.MIXED_BACKREF,
      chunkTreeUuid: this.chunkTreeUuid,
      generation,
      owner: tree.id,
    });
    const block = new TreeBlock(bytes);
    filesystem.blocks.forget(bytenr);
    filesystem.blocks.dirty.set(bytenr, block);
    refs.createBlock(block);
    return block;
  }

  private noteGrowth(tree: Tree, blocks: number): void {
    this.changedTrees.set(tree, (this.changedTrees.get(tree) ?? 0) + blocks * this.transaction.filesystem.nodeSize);
  }
}
