import { damaged } from "../errors.ts";
import {
  DiskExtent,
  ExtentFlag,
  ExtentHeader,
  type ExtentRef,
  hasFlag,
  Incompat,
  ItemType,
  MIN_KEY,
  makeKey,
  type TreeBlock,
} from "../format/index.ts";
import { removeChecksums } from "./checksums.ts";
import { updateExtent } from "./extent-update.ts";
import {
  blockRef,
  dataExtentAt,
  dataRef,
  type Extent,
  findExtent,
  findExtentItem,
  type Holder,
  isSameRef,
} from "./extents.ts";
import type { Transaction } from "./transaction.ts";

interface Change {
  /** Present when the extent tree does not have the extent yet. */
  created?: Extent;
  /** Each `count` is a difference. */
  readonly refs: ExtentRef[];
  flags: bigint;
  /** A tree block's owner, which simple quotas charge. */
  owner?: bigint;
}

export interface BlockState {
  readonly refs: number;
  readonly isFullBackref: boolean;
}

function missingExtent(start: number): Error {
  return damaged(`the extent at ${start} is in use, but the extent tree lacks it; run 'btrfs check'`);
}

/**
 * Changes to extent references, queued by extent. They cannot be applied as they arise: changing the extent tree
 * makes more of them. Most cancel out in the queue.
 */
export class Refs {
  private readonly queue = new Map<number, Change>();

  constructor(private readonly transaction: Transaction) {}

  get queued(): number {
    return this.queue.size;
  }

  /** Adds `ref.count` references, or takes them away if it is negative. The last one takes the extent with it. */
  change(start: number, ref: ExtentRef): void {
    const { refs } = this.changeOf(start);
    const same = refs.find((other) => isSameRef(other, ref));
    if (same) same.count += ref.count;
    else refs.push({ ...ref });
  }

  /** Makes reserved space a data extent. Its references must follow before the queue is applied. */
  createData(start: number, length: number, owner: bigint): void {
    const { generation, quota } = this.transaction;
    const item = {
      refs: 0n,
      generation,
      flags: ExtentFlag.DATA,
      inlineRefs: [],
      owner: quota.isSimple ? owner : undefined,
    };
    this.changeOf(start).created = { start, length, key: makeKey(start, ItemType.EXTENT_ITEM, length), item };
  }

  createBlock({ bytenr: start, level, owner, generation, bytes: { length } }: TreeBlock): void {
    const isSkinny = this.transaction.filesystem.hasIncompat(Incompat.SKINNY_METADATA);
    const key = isSkinny ? makeKey(start, ItemType.METADATA_ITEM, level) : makeKey(start, ItemType.EXTENT_ITEM, length);
    const blockInfo = isSkinny ? undefined : { key: MIN_KEY, level };
    const item = { refs: 0n, generation, flags: ExtentFlag.TREE_BLOCK, blockInfo, inlineRefs: [] };
    Object.assign(this.changeOf(start), { created: { start, length, key, item }, owner });
    this.change(start, blockRef({ root: owner }));
  }

  dropBlock(block: TreeBlock, holder: Holder): void {
    this.change(block.bytenr, blockRef(holder, -1));
    this.changeOf(block.bytenr).owner = block.owner;
  }

  /** Adds or takes away one reference by `holder` to everything that a block points to. */
  changeChildren(block: TreeBlock, holder: Holder, count: 1 | -1): void {
    for (let slot = 0; slot < block.count; slot++) {
      if (block.level > 0) this.change(block.childAt(slot), blockRef(holder, count));
      else if (dataExtentAt(block, slot) !== 0) {
        const offset = DiskExtent.get.offset(block.bytes, block.dataStart(slot));
        this.change(dataExtentAt(block, slot), dataRef(holder, block.keyAt(slot), offset, count));
      }
    }
  }

  /** From now on, what the block points to names it by address. The caller takes away the references by its owner. */
  makeFullBackref(block: TreeBlock): void {
    this.changeChildren(block, { parent: block.bytenr }, 1);
    this.changeOf(block.bytenr).flags |= ExtentFlag.FULL_BACKREF;
  }

  /** With what is queued. */
  stateOf(bytenr: number): BlockState {
    const change = this.queue.get(bytenr);
    const stored = change?.created ? undefined : findExtentItem(this.transaction.filesystem, bytenr);
    if (!stored && !change?.created) throw missingExtent(bytenr);
    const { refs, flags } = stored ? ExtentHeader.read(stored.data) : { refs: 0n, flags: 0n };
    return {
      refs: (change?.refs ?? []).reduce((total, { count }) => total + count, Number(refs)),
      isFullBackref: hasFlag(flags | (change?.flags ?? 0n), ExtentFlag.FULL_BACKREF),
    };
  }

  /** Empties the queue, with what applying it adds. */
  apply(): void {
    while (this.queue.size > 0) {
      for (const start of Float64Array.from(this.queue.keys()).sort()) {
        const change = this.queue.get(start) as Change;
        this.queue.delete(start);
        this.applyOne(start, change);
      }
    }
  }

  private changeOf(start: number): Change {
    let change = this.queue.get(start);
    if (!change) {
      change = { refs: [], flags: 0n };
      this.queue.set(start, change);
    }
    return change;
  }

  private applyOne(start: number, { created, refs, flags, owner }: Change): void {
    const { transaction } = this;
    const { filesystem, space, quota } = transaction;
    if (!created && flags === 0n && refs.every(({ count }) => count === 0)) {
      // The same tree may now hold it through a block that other subvolumes do not share.
      quota.noteChanged(start);
      return;
    }
    const extent = created ?? findExtent(filesystem, start);
    if (!extent) throw missingExtent(start);
    const { item, length } = extent;
    const isData = hasFlag(item.flags, ExtentFlag.DATA);
    const block = filesystem.blocks.dirty.get(start);
    if (created && item.blockInfo && block?.count) item.blockInfo.key = block.keyAt(0);
    item.flags |= flags;
    if (created) space.markUsed(start, length);
    updateExtent(transaction, extent, refs);
    quota.noteChanged(start);
    if (created) quota.noteAllocation(extent, isData ? item.owner : owner, 1);
    if (item.refs > 0n) return;
    quota.noteAllocation(extent, isData ? item.owner : owner, -1);
    if (isData) removeChecksums(transaction, start, length);
    space.markUnused(start, length);
  }
}
