import { childSlot, type Tree } from "../btree/index.ts";
import { compareKeys, type Key, type TreeBlock, TreeId } from "../format/index.ts";
import type { Holder } from "./extents.ts";
import type { Transaction } from "./transaction.ts";

/** Where dropping goes on: at the slot with this key, in the node of this level. The kernel keeps the same record. */
interface DropProgress {
  readonly dropProgress: Key;
  readonly dropLevel: number;
}

class TreeDrop {
  constructor(
    private readonly transaction: Transaction,
    private readonly tree: Tree,
    /** Blocks up to this generation were there before the tree, so none of them is its own. */
    private readonly origin: bigint,
    private readonly between: (progress: DropProgress) => void,
  ) {}

  /** Gives up `holder`'s reference to a block, and frees what only that reference kept. */
  drop(block: TreeBlock, holder: Holder, resume?: DropProgress): void {
    const { refs, quota, filesystem } = this.transaction;
    const state = refs.stateOf(block.bytenr);
    if (state.refs > 1) {
      quota.noteSubtree(this.tree, block);
      this.disown(block);
    } else {
      const inner = state.isFullBackref ? { parent: block.bytenr } : { root: block.owner };
      if (block.level === 0) refs.changeChildren(block, inner, -1);
      else this.dropChildren(block, inner, resume);
      filesystem.blocks.dirty.delete(block.bytenr);
    }
    refs.dropBlock(block, holder);
  }

  private dropChildren(node: TreeBlock, holder: Holder, resume?: DropProgress): void {
    let slot = resume ? childSlot(node, resume.dropProgress) : 0;
    if (resume && node.level > resume.dropLevel) this.drop(this.tree.child(node, slot++), holder, resume);
    else if (resume && compareKeys(node.keyAt(slot), resume.dropProgress) < 0) slot++;
    for (; slot < node.count; slot++) {
      this.between({ dropProgress: node.keyAt(slot), dropLevel: node.level });
      this.drop(this.tree.child(node, slot), holder);
    }
  }

  /** Blocks that others keep must stop naming this tree as the holder of what they point to. */
  private disown(block: TreeBlock): void {
    const { refs } = this.transaction;
    if (block.owner === this.tree.id && !refs.stateOf(block.bytenr).isFullBackref) {
      refs.makeFullBackref(block);
      refs.changeChildren(block, { root: this.tree.id }, -1);
      this.transaction.breathe();
    }
    for (let slot = 0; block.level > 0 && slot < block.count; slot++) {
      if (block.childGenerationAt(slot) > this.origin) this.disown(this.tree.child(block, slot));
    }
  }
}

/**
 * Frees a tree and removes its root item. With `inSteps`, which is for a subvolume that has been unlinked, it commits
 * whenever that is needed; whoever comes next, the kernel too, goes on from the last step.
 */
export function dropTree(transaction: Transaction, id: bigint, inSteps = false): void {
  const { filesystem } = transaction;
  const entry = filesystem.findRoot(id);
  if (!entry) return;
  const tree = filesystem.tree(id);
  const resume = entry.item.dropProgress.objectid === 0n ? undefined : entry.item;
  let wasSplit = resume !== undefined;
  const between = (progress: DropProgress): void => {
    transaction.breathe();
    if (!inSteps || !transaction.wantsCommit) return;
    transaction.updateRoot(id, progress);
    // Checkers disagree about what a half-dropped subvolume uses.
    transaction.quota.suspend();
    wasSplit = true;
    transaction.commit();
  };
  new TreeDrop(transaction, tree, entry.key.offset, between).drop(tree.rootBlock(), { root: id }, resume);
  transaction.remove(TreeId.ROOT_TREE, entry.key);
  filesystem.trees.delete(id);
  if (wasSplit && !transaction.quota.isSimple) transaction.quota.rescan();
}
