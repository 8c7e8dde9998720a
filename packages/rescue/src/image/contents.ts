// What goes into a dump.
import {
  BlockHeader,
  BtrfsError,
  DiskExtent,
  dataExtentAt,
  ExtentFlag,
  ExtentHeader,
  type Filesystem,
  hasFlag,
  ItemType,
  isExtentKey,
  isUnreadable,
  itemShapeProblem,
  MAX_LEVEL,
  RangeSet,
  RootItem,
  type TreeBlock,
  TreeId,
  toAddress,
  u64,
} from "@btrfs-toolbox/core";
import { unlessDamaged } from "../damage.ts";

/** The first good copy of a block; failing that, the first that says that it belongs there, however damaged. */
export function bestCopy(
  { blocks, volume }: Filesystem,
  bytenr: number,
): { block: TreeBlock; flaw?: string } | { block?: undefined; flaw: string } {
  try {
    return { block: blocks.read({ bytenr }) };
  } catch (error) {
    if (!isUnreadable(error) || error.code === "missing-device") throw error;
    const count = volume.findChunk(bytenr) ? volume.copyCount(bytenr) : 0;
    const copies = Array.from({ length: count }, (_, copy) => unlessDamaged(() => blocks.readCopy(bytenr, copy)));
    const block = copies.find((copy) => copy && u64.read(copy.bytes, BlockHeader.offsetOf.bytenr) === BigInt(bytenr));
    return { block, flaw: error.message };
  }
}

/** A tree of roots, and a tree below it. */
const MAX_DEPTH = 2 * (MAX_LEVEL + 1);

export class Contents {
  private readonly blocks: number[] = [];
  /** The old free space cache, and on request all file data. */
  readonly data = new RangeSet();
  private readonly walked = new Set<number>();

  constructor(
    private readonly filesystem: Filesystem,
    private readonly withData: boolean,
  ) {}

  /** Ascending, and each once. */
  blockAddresses(): Float64Array {
    return Float64Array.from(this.blocks)
      .sort()
      .filter((bytenr, index, all) => bytenr !== all[index - 1]);
  }

  addExtentTree(): void {
    try {
      for (const { leaf, first, end } of this.filesystem.tree(TreeId.EXTENT_TREE).leaves()) {
        for (let slot = first; slot < end; slot++) this.addExtent(leaf, slot);
      }
    } catch (error) {
      if (!isUnreadable(error) || error.code === "missing-device") throw error;
      throw new BtrfsError(error.code, `${error.message}; -w makes a dump without the extent tree`);
    }
  }

  /**
   * Adds a tree, and with `followsRoots` the trees that its root items name. A half-deleted tree points to blocks
   * that are gone, so there (`isDying`) those that cannot be read are passed over.
   */
  addTree(bytenr: number, followsRoots: boolean, isDying = false, depth = 0): void {
    if (bytenr === 0 || this.walked.has(bytenr) || depth > MAX_DEPTH) return;
    const { block, flaw } = bestCopy(this.filesystem, bytenr);
    if (flaw && isDying) return;
    this.walked.add(bytenr);
    this.blocks.push(bytenr);
    if (!block || block.slotStart(block.count) > block.bytes.length) return;
    for (let slot = 0; slot < block.count; slot++) {
      if (block.level > 0)
        this.addTree(unlessDamaged(() => block.childAt(slot)) ?? 0, followsRoots, isDying, depth + 1);
      else if (!flaw || block.dataStart(slot) + block.dataSize(slot) <= block.bytes.length) {
        unlessDamaged(() => this.addItem(block, slot, followsRoots, depth));
      }
    }
  }

  private addItem(leaf: TreeBlock, slot: number, followsRoots: boolean, depth: number): void {
    const type = leaf.typeAt(slot);
    if ((type !== ItemType.ROOT_ITEM && type !== ItemType.EXTENT_DATA) || itemShapeProblem(leaf, slot)) return;
    const data = leaf.dataAt(slot);
    if (type === ItemType.ROOT_ITEM) {
      const isDying = RootItem.get.refs(data) === 0 && leaf.owner !== TreeId.TREE_LOG;
      if (followsRoots) this.addTree(RootItem.get.bytenr(data), false, isDying, depth + 1);
    } else if (this.withData || leaf.owner === TreeId.ROOT_TREE) {
      const start = dataExtentAt(leaf, slot);
      if (start !== 0) this.data.add(start, start + DiskExtent.get.diskNumBytes(data));
    }
  }

  private addExtent(leaf: TreeBlock, slot: number): void {
    const key = leaf.keyAt(slot);
    if (!isExtentKey(key)) return;
    const start = toAddress(key.objectid);
    const flags =
      leaf.dataSize(slot) >= ExtentHeader.size ? ExtentHeader.get.flags(leaf.bytes, leaf.dataStart(slot)) : 0n;
    if (key.type === ItemType.METADATA_ITEM || hasFlag(flags, ExtentFlag.TREE_BLOCK)) this.blocks.push(start);
    else if (this.withData) this.data.add(start, start + toAddress(key.offset));
  }
}
