import { childSlot, type Filesystem, keysOf, type Tree } from "../btree/index.ts";
import {
  compareBigints,
  compareKeys,
  DiskExtent,
  ExtentFlag,
  type ExtentRef,
  hasFlag,
  ItemType,
  isSubvolumeId,
  type Key,
  MIN_KEY,
  type TreeBlock,
} from "../format/index.ts";
import { dataExtentAt, type Extent, findExtent, refsOf } from "./extents.ts";

/** A file extent item. Its leaf may belong to several subvolumes. */
export interface DataUse {
  readonly leaf: number;
  readonly key: Key;
  readonly extent: DiskExtent;
}

/** Ascending subvolume ids. Equal sets from one `Backrefs` are the same array. */
export type RootSet = readonly bigint[];

const MAX_CACHED_BLOCKS = 200_000;

/**
 * Follows references from an extent up to the files and subvolumes that use it. A reference names one tree, but
 * the block that holds it may since have been shared by snapshots, so each step looks that block up.
 * It caches, and so is good for one state of the filesystem.
 */
export class Backrefs {
  private readonly blockRoots = new Map<number, RootSet>();
  private readonly sets = new Map<string, RootSet>();
  private readonly dropProgress = new Map<bigint, Key>();

  constructor(private readonly filesystem: Filesystem) {}

  /** The subvolumes from which an extent can be reached, also deleted ones that are not yet dropped. */
  rootsOf(extent: Extent): RootSet {
    if (hasFlag(extent.item.flags, ExtentFlag.TREE_BLOCK)) return this.rootsOfBlock(extent.start, extent);
    return this.union(new Set(this.dataUses(extent).map(({ leaf }) => this.rootsOfBlock(leaf))));
  }

  rootsOfBlock(bytenr: number, known?: Extent): RootSet {
    let roots = this.blockRoots.get(bytenr);
    if (roots) return roots;
    if (this.blockRoots.size > MAX_CACHED_BLOCKS) this.blockRoots.clear();
    // Damaged references could lead in a circle.
    this.blockRoots.set(bytenr, this.intern([]));
    const extent = known ?? findExtent(this.filesystem, bytenr);
    const refs = extent ? [...refsOf(this.filesystem, extent)] : [];
    roots = this.union(new Set(refs.map((ref) => this.rootsThrough(ref, bytenr))));
    this.blockRoots.set(bytenr, roots);
    return roots;
  }

  /** Every file extent item that points to a data extent. */
  dataUses(extent: Extent): DataUse[] {
    const uses = new Map<string, DataUse>();
    for (const ref of refsOf(this.filesystem, extent)) {
      for (const use of this.usesThrough(ref, extent.start))
        uses.set(`${use.leaf} ${use.key.objectid} ${use.key.offset}`, use);
    }
    return [...uses.values()];
  }

  private *usesThrough(ref: ExtentRef, start: number): Generator<DataUse, void> {
    if (ref.type === ItemType.SHARED_DATA_REF) {
      const leaf = this.filesystem.blocks.read({ bytenr: ref.parent, level: 0 });
      for (let slot = 0; slot < leaf.count; slot++) if (dataExtentAt(leaf, slot) === start) yield useAt(leaf, slot);
    }
    if (ref.type !== ItemType.EXTENT_DATA_REF) return;
    // The offset is below zero when the middle of an extent was cloned to the start of a file.
    const origin = BigInt.asIntN(64, ref.offset);
    const { min: first, max } = keysOf(ref.inode, ItemType.EXTENT_DATA);
    const wanted = origin > 0n ? { ...first, offset: origin } : first;
    const alive = this.firstLiveKey(ref.root);
    const min = compareKeys(wanted, alive) < 0 ? alive : wanted;
    let limit: bigint | undefined;
    for (const { leaf, first, end } of this.filesystem.findTree(ref.root)?.leaves({ min, max }) ?? []) {
      for (let slot = first; slot < end; slot++) {
        if (limit !== undefined && leaf.offsetAt(slot) >= limit) return;
        if (dataExtentAt(leaf, slot) !== start) continue;
        const use = useAt(leaf, slot);
        if (use.key.offset - use.extent.offset !== origin) continue;
        limit = origin + use.extent.ramBytes;
        yield use;
      }
    }
  }

  /** Before this key, a half-dropped tree points to blocks that are gone. */
  private firstLiveKey(root: bigint): Key {
    let key = this.dropProgress.get(root);
    if (!key) {
      const item = this.filesystem.findRoot(root)?.item;
      key = item?.refs === 0 ? item.dropProgress : MIN_KEY;
      this.dropProgress.set(root, key);
    }
    return key;
  }

  private rootsThrough(ref: ExtentRef, bytenr: number): RootSet {
    if (ref.type === ItemType.SHARED_BLOCK_REF) return this.rootsOfBlock(ref.parent);
    const isCounted = ref.type === ItemType.TREE_BLOCK_REF && isSubvolumeId(ref.root);
    const tree = isCounted && this.filesystem.findTree(ref.root);
    if (!tree) return this.intern([]);
    if (tree.root.bytenr === bytenr) return this.intern([tree.id]);
    const parent = parentIn(tree, this.filesystem.blocks.read({ bytenr }, tree.id));
    return parent ? this.rootsOfBlock(parent.bytenr) : this.intern([]);
  }

  private union(sets: ReadonlySet<RootSet>): RootSet {
    const [only] = sets;
    return only && sets.size === 1 ? only : this.intern([...new Set([...sets].flat())].sort(compareBigints));
  }

  private intern(roots: RootSet): RootSet {
    const name = roots.join();
    if (!this.sets.has(name)) this.sets.set(name, roots);
    return this.sets.get(name) as RootSet;
  }
}

function useAt(leaf: TreeBlock, slot: number): DataUse {
  return { leaf: leaf.bytenr, key: leaf.keyAt(slot), extent: DiskExtent.read(leaf.bytes, leaf.dataStart(slot)) };
}

/** The node of `tree` that points to `block`. */
export function parentIn(tree: Tree, block: TreeBlock): TreeBlock | undefined {
  if (block.count === 0) return undefined;
  const key = block.keyAt(0);
  let node = tree.rootBlock();
  while (node.level > block.level + 1) node = tree.child(node, childSlot(node, key));
  return node.level > block.level && node.childAt(childSlot(node, key)) === block.bytenr ? node : undefined;
}
