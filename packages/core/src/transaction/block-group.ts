import type { Filesystem } from "../btree/index.ts";
import { damaged } from "../errors.ts";
import { hasFlag, ItemType, type Key, makeKey, SuperFlag, TreeId, toAddress } from "../format/index.ts";
import { alignDown, alignUp } from "../numbers.ts";
import { type Range, RangeSet } from "../range-set.ts";
import { type Chunk, ChunkZones, rowLength, superblockRanges } from "../volume/index.ts";
import { extentLength, isExtentKey } from "./extents.ts";

export function blockGroupKey({ start, length }: Pick<Chunk, "start" | "length">): Key {
  return makeKey(start, ItemType.BLOCK_GROUP_ITEM, length);
}

/** The tree that has, or is to get, a group's item. Half way through a conversion that may be either. */
export function blockGroupHome(filesystem: Filesystem, chunk: Chunk): bigint {
  const usual = filesystem.blockGroupTreeId;
  if (!hasFlag(filesystem.superblock.flags, SuperFlag.CHANGING_BG_TREE)) return usual;
  const target = usual === TreeId.EXTENT_TREE ? TreeId.BLOCK_GROUP_TREE : TreeId.EXTENT_TREE;
  const has = (tree: bigint): boolean => filesystem.findTree(tree)?.get(blockGroupKey(chunk)) !== undefined;
  return has(target) || (!has(usual) && filesystem.findTree(target)) ? target : usual;
}

/** What the extent tree has in use of a chunk. It is believed over both kinds of free space cache. */
export function* usedRanges(filesystem: Filesystem, { start, length }: Chunk): Generator<Range, void> {
  const range = { min: makeKey(start, 0), max: makeKey(start + length, 0) };
  for (const { leaf, first, end } of filesystem.tree(TreeId.EXTENT_TREE).leaves(range)) {
    for (let slot = first; slot < end; slot++) {
      const key = leaf.keyAt(slot);
      if (isExtentKey(key))
        yield [toAddress(key.objectid), toAddress(key.objectid) + extentLength(key, filesystem.nodeSize)];
    }
  }
}

/** The space of one chunk, during a transaction. `openBlockGroup` makes one. */
export class BlockGroup {
  /** What no extent uses: the free space tree's view. */
  readonly unused = new RangeSet();
  /** What may be handed out. Space that the last commit uses stays out of it until the next. */
  protected available = new RangeSet();
  /** What was handed out since the last commit. */
  private fresh = new RangeSet();
  /** Keeps a run of allocations from searching the same slivers again and again. */
  private cursor = 0;
  used: number;

  constructor(
    public chunk: Chunk,
    occupied: Iterable<Range>,
  ) {
    this.unused.add(chunk.start, chunk.start + chunk.length);
    for (const [start, end] of occupied) this.unused.remove(start, end);
    this.used = chunk.length - this.unused.total;
  }

  get availableBytes(): number {
    return this.available.total;
  }

  startTransaction(): void {
    const { chunk } = this;
    // Parity is rewritten in place. Keeping to rows that hold nothing committed leaves no write hole.
    const unit = chunk.profile.parity > 0 ? rowLength(chunk) : 1;
    this.available = new RangeSet();
    for (const [start, end] of this.unused) {
      this.available.add(
        chunk.start + alignUp(start - chunk.start, unit),
        chunk.start + alignDown(end - chunk.start, unit),
      );
    }
    for (const [start, end] of superblockRanges(chunk)) this.available.remove(start, end);
    this.fresh = new RangeSet();
    this.cursor = 0;
  }

  /** Sets aside as much of `wanted` as lies together, but at least `least`. It looks past `from` first. */
  reserve(wanted: number, least: number, alignment: number, from = this.cursor): Range | undefined {
    const hole = this.available.firstFit(least, alignment, from) ?? this.available.firstFit(least, alignment);
    if (!hole) return undefined;
    const [start] = hole;
    const end = start + Math.min(wanted, alignDown(hole[1] - start, alignment));
    this.available.remove(start, end);
    this.fresh.add(start, end);
    this.cursor = end;
    return [start, end];
  }

  markUsed(start: number, end: number): void {
    if (!this.unused.covers(start, end)) throw damaged(`the extent at ${start} overlaps another`);
    this.unused.remove(start, end);
    this.available.remove(start, end);
    this.used += end - start;
  }

  markUnused(start: number, end: number): void {
    if (this.unused.overlaps(start, end)) throw damaged(`the extent at ${start} is freed twice`);
    this.unused.add(start, end);
    this.used -= end - start;
    this.giveBack(start, end);
  }

  /** Only what no commit has seen can be used again at once. */
  giveBack(start: number, end: number): void {
    if (this.fresh.covers(start, end)) this.available.add(start, end);
  }

  /** Says that what is left is not wanted, and that everything reserved has been written. */
  abandonRest(): void {}
}

/** Hands out only what lies past everything that was written. Freed space comes back when the group is empty. */
class ZonedBlockGroup extends BlockGroup {
  private needsReset = false;

  constructor(
    chunk: Chunk,
    occupied: Iterable<Range>,
    private readonly zones: ChunkZones,
  ) {
    super(chunk, occupied);
  }

  override startTransaction(): void {
    const { chunk, zones } = this;
    const [tailStart, tailEnd] = [...this.unused].at(-1) ?? [0, 0];
    const extentsEnd = tailEnd === chunk.start + chunk.length ? tailStart - chunk.start : chunk.length;
    this.needsReset = this.used === 0;
    const written = this.needsReset ? 0 : Math.max(extentsEnd, zones.written);
    this.available = new RangeSet([[chunk.start + written, chunk.start + zones.capacity]]);
    // A kernel built without zones puts chunks over the superblocks.
    for (const [start, end] of superblockRanges(chunk)) this.available.remove(start, end);
  }

  override reserve(wanted: number, least: number, alignment: number): Range | undefined {
    const range = super.reserve(wanted, least, alignment, 0);
    if (!range) return undefined;
    if (this.needsReset) this.zones.reset();
    this.needsReset = false;
    this.available.remove(this.chunk.start, range[1]);
    return range;
  }

  override giveBack(): void {}

  override abandonRest(): void {
    if (this.needsReset) this.zones.reset();
    if (this.zones.written === 0) return;
    this.zones.finish();
    this.available = new RangeSet();
  }
}

export function openBlockGroup({ zoneSize, volume }: Filesystem, chunk: Chunk, occupied: Iterable<Range>): BlockGroup {
  const group = zoneSize
    ? new ZonedBlockGroup(chunk, occupied, new ChunkZones(volume.devices, chunk))
    : new BlockGroup(chunk, occupied);
  group.startTransaction();
  return group;
}
