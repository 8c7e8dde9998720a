// What the trees really use of the disk, and which file extents cannot be believed.
import {
  BlockGroupFlag,
  type DiskExtent,
  extentLength,
  findExtentItem,
  hasFlag,
  ItemType,
  type Key,
  DiskExtent as Layout,
  storedChecksums,
  type TreeBlock,
  TreeId,
} from "@btrfs-toolbox/core";
import { Column, RangeTable, readNumber } from "../in-place.ts";
import { type Inspection, ifReadable } from "../inspection.ts";
import { recordedRefs } from "../rules/references.ts";
import { dataAddressAt, showRef } from "../walk/pointers.ts";
import type { Root } from "../walk/roots.ts";
import { Walker } from "../walk/walker.ts";

export interface Span {
  readonly start: number;
  readonly length: number;
}

/** Every block, and every range that a file extent points to. They may overlap. */
export class Usage {
  private readonly starts = new Column();
  /** 0 for a tree block. */
  private readonly lengths = new Column();

  constructor(
    private readonly inspection: Inspection,
    roots: readonly Root[],
  ) {
    const walker = new Walker(inspection, { isShared: () => false, block: (block) => this.add(block) });
    for (const root of roots) walker.walk(root);
  }

  /** By address, without repeats. */
  *spans(): Generator<Span & { readonly isBlock: boolean }, void> {
    const { starts, lengths } = this;
    const compare = (a: number, b: number): number => starts.at(a) - starts.at(b) || lengths.at(a) - lengths.at(b);
    const order = Uint32Array.from({ length: starts.length }, (_, index) => index).sort(compare);
    for (const [position, index] of order.entries()) {
      if (position > 0 && compare(order[position - 1] as number, index) === 0) continue;
      const length = lengths.at(index);
      yield { start: starts.at(index), length: length || this.inspection.filesystem.nodeSize, isBlock: length === 0 };
    }
  }

  private add(block: TreeBlock): void {
    this.starts.push(block.bytenr);
    this.lengths.push(0);
    for (let slot = 0; block.level === 0 && slot < block.count; slot++) {
      const start = dataAddressAt(block, slot);
      const length = start && readNumber(block.bytes, block.dataStart(slot) + Layout.offsetOf.diskNumBytes);
      if (length === 0) continue;
      this.starts.push(start);
      this.lengths.push(length);
    }
  }
}

const overlap = (a: Span, b: Span): boolean => a.start < b.start + b.length && b.start < a.start + a.length;

function hasChecksums({ filesystem }: Inspection, { start, length }: Span): boolean {
  return (
    ifReadable(
      () => filesystem.findTree(TreeId.CSUM_TREE) && !storedChecksums(filesystem, start, length).next().done,
    ) ?? false
  );
}

/** Decides which data extents exist. The old extent tree is no more than a witness. */
export class DataPlan {
  /** Tree blocks and the data extents that stay. */
  private readonly kept = new RangeTable();
  private readonly blocks = new RangeTable();
  /** Recorded extents that nothing points to, by each of their references. */
  private readonly abandoned = new Map<string, Span>();
  /** The same, by the leaf that a shared reference names. */
  private readonly abandonedByLeaf = new Map<number, Span[]>();

  constructor(
    private readonly inspection: Inspection,
    usage: Usage,
    disputed: readonly number[],
  ) {
    let cluster: (Span & { readonly isBlock: boolean })[] = [];
    let end = 0;
    for (const span of usage.spans()) {
      if (span.isBlock) this.blocks.push(span.start, span.start + span.length);
      else if (!this.isPossible(span)) continue;
      if (span.start >= end) {
        this.settle(cluster);
        cluster = [];
      }
      cluster.push(span);
      end = Math.max(end, span.start + span.length);
    }
    this.settle(cluster);
    for (const start of new Set(disputed)) {
      const span = this.recordedAt(start);
      if (!span || !this.isPossible(span)) continue;
      if (!this.isKept(span) && this.kept.covered(start, start + span.length) > 0) continue;
      for (const ref of recordedRefs(inspection, start)) {
        if (ref.type === ItemType.EXTENT_DATA_REF) this.abandoned.set(showRef(ref), span);
        if (ref.type !== ItemType.SHARED_DATA_REF) continue;
        this.abandonedByLeaf.set(ref.parent, [...(this.abandonedByLeaf.get(ref.parent) ?? []), span]);
      }
    }
  }

  /** Extents that nothing points to now, but that `correction` may point a file to. */
  get reclaimable(): Span[] {
    return [...this.abandoned.values(), ...[...this.abandonedByLeaf.values()].flat()];
  }

  private isKept({ start, length }: Span): boolean {
    const index = this.kept.indexOf(start);
    return index >= 0 && this.kept.end(index) === start + length && this.blocks.indexOf(start) < 0;
  }

  /** The extent that a file extent item should point to, where that is not the one that it does. */
  correction({ owner, bytenr }: TreeBlock, key: Key, extent: DiskExtent): DiskExtent | "none" | undefined {
    const span = { start: extent.diskBytenr, length: extent.diskNumBytes };
    const isKept = this.isKept(span);
    if (isKept && this.abandoned.size === 0) return undefined;
    const offset = BigInt.asUintN(64, key.offset - extent.offset);
    // A shared reference does not say which item it is for, but one of the two fields is likely to be intact.
    const [alike, another] = (this.abandonedByLeaf.get(bytenr) ?? []).filter(
      ({ start, length }) => start === span.start || length === span.length,
    );
    const meant =
      this.abandoned.get(
        showRef({ type: ItemType.EXTENT_DATA_REF, root: owner, inode: key.objectid, offset, count: 1 }),
      ) ?? (isKept || another ? undefined : alike);
    const movedTo = ({ start, length }: Span, from: bigint): DiskExtent => {
      const ramBytes = extent.compression ? extent.ramBytes : BigInt(length);
      return { ...extent, diskBytenr: start, diskNumBytes: length, offset: from, ramBytes };
    };
    // Checksums side with the right one of the two.
    if (meant && (meant.start !== span.start || meant.length !== span.length)) {
      if (!isKept || (hasChecksums(this.inspection, meant) && !hasChecksums(this.inspection, span)))
        return movedTo(meant, extent.offset);
    }
    if (isKept) return undefined;
    const shown = span.start + Number(extent.offset);
    const index = this.kept.firstAfter(shown);
    const around = { start: this.kept.start(index), length: this.kept.end(index) - this.kept.start(index) };
    if (index === this.kept.count || !this.isKept(around) || around.start > shown) return "none";
    if (!extent.compression) return movedTo(around, BigInt(shown - around.start));
    return around.start === span.start ? movedTo(around, extent.offset) : "none";
  }

  private recordedAt(start: number): Span | undefined {
    return ifReadable(() => {
      const key = start < 2 ** 53 ? findExtentItem(this.inspection, start)?.key : undefined;
      return key && { start, length: extentLength(key, this.inspection.filesystem.nodeSize) };
    });
  }

  private isPossible({ start, length }: Span): boolean {
    const { volume, sectorSize } = this.inspection.filesystem;
    const chunk = volume.findChunk(start);
    if (!chunk || !hasFlag(chunk.type, BlockGroupFlag.DATA) || start + length > chunk.start + chunk.length)
      return false;
    return length > 0 && start % sectorSize === 0 && length % sectorSize === 0;
  }

  /** Among ranges that overlap, blocks come first, then recorded extents, then the shorter. */
  private settle(cluster: readonly (Span & { readonly isBlock: boolean })[]): void {
    const rank = (span: (typeof cluster)[number]): number =>
      cluster.length === 1 || span.isBlock ? 0 : this.recordedAt(span.start)?.length === span.length ? 1 : 2;
    const ranked = cluster.map((span) => ({ ...span, rank: rank(span) }));
    const chosen: Span[] = [];
    for (const span of ranked.sort((a, b) => a.rank - b.rank || a.length - b.length)) {
      if (!chosen.some((other) => overlap(span, other))) chosen.push(span);
    }
    for (const { start, length } of chosen.sort((a, b) => a.start - b.start)) this.kept.push(start, start + length);
  }
}
