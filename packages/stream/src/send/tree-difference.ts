// Walks two trees side by side, and never reads a block that they share.
import {
  compareKeyBytes,
  damaged,
  decodeFileExtent,
  fileExtentLength,
  ItemType,
  ObjectId,
  showTree,
  type Tree,
  type TreeBlock,
} from "@btrfs-toolbox/core";

/** Stands on a slot of a block at any level. */
class Cursor {
  block: TreeBlock | undefined;
  slot = 0;
  private readonly above: { readonly block: TreeBlock; readonly slot: number }[] = [];

  constructor(private readonly tree: Tree | undefined) {
    const root = tree?.rootBlock();
    this.block = root?.count ? root : undefined;
  }

  /** Past the item, or past everything below the pointer. */
  skip(): void {
    this.slot++;
    while (this.block && this.slot >= this.block.count) {
      const parent = this.above.pop();
      this.block = parent?.block;
      this.slot = (parent?.slot ?? 0) + 1;
    }
  }

  descend(block: TreeBlock): void {
    this.above.push({ block, slot: this.slot });
    this.block = this.tree?.child(block, this.slot);
    this.slot = 0;
  }
}

/** Each item that is in one tree alone, and both where the data differs. In key order. */
function* differingItems(tree: Tree, parent: Tree | undefined): Generator<readonly [TreeBlock, number], void> {
  const [ours, theirs] = [new Cursor(tree), new Cursor(parent)];
  for (;;) {
    const [a, b] = [ours.block, theirs.block];
    const order =
      a && b ? compareKeyBytes(a.bytes, a.slotStart(ours.slot), b.bytes, b.slotStart(theirs.slot)) : a ? -1 : 1;
    if (a && b && order === 0 && a.level === b.level) {
      const isLeaf = a.level === 0;
      if (isLeaf && !a.dataAt(ours.slot).equals(b.dataAt(theirs.slot))) {
        yield [a, ours.slot];
        yield [b, theirs.slot];
      }
      if (isLeaf || a.childAt(ours.slot) === b.childAt(theirs.slot)) {
        ours.skip();
        theirs.skip();
      } else ours.descend(a);
      continue;
    }
    const cursor = order < 0 || (order === 0 && a && b && a.level > b.level) ? ours : theirs;
    const { block, slot } = cursor;
    if (!block) return;
    if (block.level > 0) cursor.descend(block);
    else {
      yield [block, slot];
      cursor.skip();
    }
  }
}

/** From the first offset up to, not including, the second. */
export type Span = [from: bigint, to: bigint];

export interface ChangedInode {
  readonly inode: bigint;
  /** Where its extent items differ: ascending, and apart. */
  readonly spans: Span[];
}

/** Past this many, the last span grows instead, which only costs comparing the unchanged extents in between. */
const MAX_SPANS = 4096;

export function addSpan(spans: Span[], from: bigint, to: bigint): void {
  const last = spans.at(-1);
  if (!last || (from > last[1] && spans.length < MAX_SPANS)) spans.push([from, to]);
  else if (to > last[1]) last[1] = to;
}

/** The inodes that have a differing item, in order. Without a parent, all, and then without spans. */
export function* changedInodes(tree: Tree, parent: Tree | undefined): Generator<ChangedInode, void> {
  let current: ChangedInode | undefined;
  for (const [leaf, slot] of differingItems(tree, parent)) {
    const inode = leaf.objectidAt(slot);
    if (inode < ObjectId.FIRST_FREE || inode > ObjectId.LAST_FREE) continue;
    if (inode !== current?.inode) {
      if (current && inode < current.inode) throw damaged(`the keys of ${showTree(tree.id)} are out of order`);
      if (current) yield current;
      current = { inode, spans: [] };
    }
    if (!parent || leaf.typeAt(slot) !== ItemType.EXTENT_DATA) continue;
    const start = leaf.offsetAt(slot);
    addSpan(current.spans, start, start + fileExtentLength(decodeFileExtent(leaf.dataAt(slot))));
  }
  if (current) yield current;
}
