import { compareInlineRefs, dataRefHash, refKeyOffset } from "../checksum/index.ts";
import { damaged } from "../errors.ts";
import {
  address,
  BlockHeader,
  DataRef,
  ExtentFlag,
  ExtentHeader,
  type ExtentRef,
  encodeExtentItem,
  encodeKeyedRef,
  hasFlag,
  Incompat,
  ItemType,
  inlineRefSize,
  LeafSlot,
  makeKey,
} from "../format/index.ts";
import { bisect, maxBigint } from "../numbers.ts";
import type { Range } from "../range-set.ts";
import { BUILD_GENERATION, type BuildSettings } from "./settings.ts";
import { NumberTable, orderBy } from "./table.ts";
import type { LeafPacker } from "./tree-writer.ts";

const [START, LENGTH, ROOT, INODE, OFFSET, SUMMED] = [0, 1, 2, 3, 4, 5];

/** An extent, as the positions in sorted order of its references. */
type ExtentVisitor = (start: number, length: number, first: number, end: number) => void;

export interface QuotaUsage {
  referenced: number;
  exclusive: number;
}

/** Every reference from a file to data. The extents follow from them: what nothing refers to is free. */
export class DataExtents {
  private readonly refs = new NumberTable(6);
  private order: Uint32Array = new Uint32Array(0);
  private lastFound = 0;
  private readonly hasOwners: boolean;

  constructor(private readonly settings: BuildSettings) {
    this.hasOwners = hasFlag(settings.incompat, Incompat.SIMPLE_QUOTA);
  }

  /** `offset` is where in the file the extent would begin. */
  add(start: number, length: number, root: number, inode: number, offset: number, isSummed: boolean): void {
    this.refs.add(start, length, root, inode, offset, Number(isSummed));
  }

  /** Makes what has been added known to the methods below. */
  settle(): void {
    if (this.order.length < this.refs.rows) this.order = orderBy(this.refs.rows, (row) => this.refs.get(row, START));
  }

  /** The first extent that ends after `logical`. */
  endingAfter(logical: number): Range | undefined {
    const endOf = (index: number): number => this.field(index, START) + this.field(index, LENGTH);
    const isPast = (index: number): boolean => index >= this.order.length || endOf(index) > logical;
    // A file that shares many extents mostly asks for one after another.
    let index = this.lastFound + Number(!isPast(this.lastFound));
    if (!isPast(index) || (index > 0 && isPast(index - 1))) index = bisect(this.order.length, isPast);
    this.lastFound = index;
    return index < this.order.length ? [this.field(index, START), endOf(index)] : undefined;
  }

  /** What the extents cover, and the part of it that has checksums. */
  coverage(): { used: Range[]; summed: Range[] } {
    const [used, summed]: [[number, number][], [number, number][]] = [[], []];
    const extend = (ranges: [number, number][], start: number, end: number): void => {
      const last = ranges.at(-1);
      if (last?.[1] === start) last[1] = end;
      else ranges.push([start, end]);
    };
    this.each((start, length, first, end) => {
      if (start < (used.at(-1)?.[1] ?? 0)) throw damaged(`two files claim the data at byte ${start}`);
      extend(used, start, start + length);
      let isSummed = false;
      for (let index = first; index < end; index++) isSummed ||= this.field(index, SUMMED) === 1;
      if (isSummed) extend(summed, start, start + length);
    });
    return { used, summed };
  }

  /** Adds each subvolume's data to its usage. Simple quotas charge an extent to its first user alone. */
  charge(usage: ReadonlyMap<number, QuotaUsage>): void {
    this.each((_, length, first, end) => {
      const roots = new Set<number>();
      for (let index = first; index < (this.hasOwners ? first + 1 : end); index++) roots.add(this.field(index, ROOT));
      for (const root of roots) {
        const charged = usage.get(root) as QuotaUsage;
        charged.referenced += length;
        if (roots.size === 1) charged.exclusive += length;
      }
    });
  }

  /** Their part of the extent tree. `before` may add the items that come before an address. */
  produce(packer: LeafPacker, before: (logical: number) => void): void {
    const ref = { type: ItemType.EXTENT_DATA_REF, root: 0n, inode: 0n, offset: 0n, count: 1 };
    // Nearly every extent has one reference, or after a conversion two. Those are filled into a ready item.
    const [single, pair] = [this.encodeItem(1, 0, [ref]), this.encodeItem(2, 0, [ref, ref])];
    const [firstRefAt, secondRefAt] = [single.length - DataRef.size, pair.length - DataRef.size];
    this.each((start, length, first, end) => {
      before(start);
      const isPair = end - first === 2 && this.field(first, ROOT) !== this.field(first + 1, ROOT);
      if (end - first > 1 && !isPair) {
        this.produceShared(packer, start, length, first, end);
        return;
      }
      const usual = isPair ? pair : single;
      const at = packer.add(start, ItemType.EXTENT_ITEM, length, usual.length);
      if (packer.isCounting) return;
      const { bytes } = packer;
      bytes.set(usual, at);
      if (this.hasOwners) address.write(bytes, at + ExtentHeader.size + 1, this.field(first, ROOT));
      const isSwapped = isPair && this.hashOf(first) < this.hashOf(first + 1);
      this.writeRef(bytes, at + firstRefAt, isSwapped ? first + 1 : first);
      if (isPair) this.writeRef(bytes, at + secondRefAt, isSwapped ? first : first + 1);
    });
  }

  private writeRef(bytes: Buffer, at: number, index: number): void {
    address.write(bytes, at + DataRef.offsetOf.root, this.field(index, ROOT));
    address.write(bytes, at + DataRef.offsetOf.inode, this.field(index, INODE));
    address.write(bytes, at + DataRef.offsetOf.offset, this.field(index, OFFSET));
  }

  private hashOf(index: number): bigint {
    const [root, inode] = [BigInt(this.field(index, ROOT)), BigInt(this.field(index, INODE))];
    return dataRefHash(root, inode, BigInt(this.field(index, OFFSET)));
  }

  private field(index: number, column: number): number {
    return this.refs.get(this.order[index] as number, column);
  }

  private each(visit: ExtentVisitor): void {
    for (let first = 0, end = 1; first < this.order.length; first = end++) {
      const start = this.field(first, START);
      const length = this.field(first, LENGTH);
      while (end < this.order.length && this.field(end, START) === start && this.field(end, LENGTH) === length) end++;
      visit(start, length, first, end);
    }
  }

  private encodeItem(refs: number, owner: number, inlineRefs: ExtentRef[]): Buffer {
    const header = { refs: BigInt(refs), generation: BUILD_GENERATION, flags: ExtentFlag.DATA };
    return encodeExtentItem({ ...header, owner: this.hasOwners ? BigInt(owner) : undefined, inlineRefs });
  }

  private distinctRefs(first: number, end: number): ExtentRef[] {
    const refs = new Map<string, ExtentRef>();
    for (let index = first; index < end; index++) {
      const [root, inode] = [BigInt(this.field(index, ROOT)), BigInt(this.field(index, INODE))];
      const offset = BigInt.asUintN(64, BigInt(this.field(index, OFFSET)));
      const name = `${root} ${inode} ${offset}`;
      refs.set(name, { type: ItemType.EXTENT_DATA_REF, root, inode, offset, count: (refs.get(name)?.count ?? 0) + 1 });
    }
    return [...refs.values()];
  }

  private produceShared(packer: LeafPacker, start: number, length: number, first: number, end: number): void {
    const refs = this.distinctRefs(first, end);
    // The kernel's own bound on an extent item, with room for an owner.
    const room = ((this.settings.nodeSize - BlockHeader.size) >> 4) - LeafSlot.size - ExtentHeader.size;
    const areInline = (refs.length + 1) * inlineRefSize(ItemType.EXTENT_DATA_REF) < room;
    const item = this.encodeItem(end - first, this.field(first, ROOT), areInline ? refs.sort(compareInlineRefs) : []);
    packer.put(makeKey(start, ItemType.EXTENT_ITEM, length), item);
    if (areInline) return;
    const keyed = refs.map((ref) => ({ ref, hash: refKeyOffset(ref) })).sort((a, b) => Number(a.hash - b.hash));
    let offset = -1n;
    for (const { ref, hash } of keyed) {
      offset = maxBigint(hash, offset + 1n);
      packer.put(makeKey(start, ref.type, offset), encodeKeyedRef(ref));
    }
  }
}
