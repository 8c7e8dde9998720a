// Reads the extent tree into a table, and judges each of its items by itself.
import {
  BLOCK_GROUP_KIND_MASK,
  BlockGroupFlag,
  type Chunk,
  DataRef,
  dataRefHash,
  ExtentFlag,
  ExtentHeader,
  Incompat,
  ItemType,
  inlineRefSize,
  inlineRefsStart,
  isFileTree,
  isKeyedRef,
  type Key,
  MAX_LEVEL,
  readU32,
  storedDataRefHash,
  type TreeBlock,
  TreeBlockInfo,
  TreeId,
  u64,
} from "@btrfs-toolbox/core";
import {
  Column,
  KEY_OFFSET_AT,
  keyOffsetNumber,
  mix,
  mixField,
  mixNumber,
  RangeTable,
  readNumber,
} from "../in-place.ts";
import { type Inspection, ifReadable } from "../inspection.ts";

export const Trait = { BLOCK: 1, BY_ADDRESS: 2, SHARED: 4, REACHED: 8, HELD_BY_OWNER: 16 } as const;

export class ExtentTable extends RangeTable {
  readonly traits = new Column();
  readonly generations = new Column();
  /** The fingerprints of the recorded references, less those of the pointers met so far. */
  readonly balances = new Column();
  /** Noted in passing, since they lie scattered among the extents. */
  readonly blockGroupKeys: Key[] = [];
  bytes = 0;

  has(index: number, trait: number): boolean {
    return index >= 0 && (this.traits.at(index) & trait) !== 0;
  }

  mark(index: number, trait: number): void {
    this.traits.set(index, this.traits.at(index) | trait);
  }

  /** `size` is a block's level or the length of data, on which both sides have to agree too. */
  weigh(index: number, fingerprint: number, size: number, times: number): void {
    this.balances.set(index, (this.balances.at(index) + Math.imul(mixNumber(fingerprint, size) | 1, times)) | 0);
  }
}

const [DATA, BLOCK, FULL_BACKREF] = [ExtentFlag.DATA, ExtentFlag.TREE_BLOCK, ExtentFlag.FULL_BACKREF].map(Number) as [
  number,
  number,
  number,
];
const DATA_CHUNK = Number(BlockGroupFlag.DATA);
const FIELD = ExtentHeader.offsetOf;
/** Colliding keyed data references take the next free offsets. */
const MAX_HASH_DRIFT = 255n;

/** `compareInlineRefs`, for two references where they lie. */
function areInOrder(bytes: Buffer, first: number, second: number): boolean {
  if (bytes[first] !== bytes[second]) return (bytes[first] as number) < (bytes[second] as number);
  const keyOffset = bytes[first] === ItemType.EXTENT_DATA_REF ? storedDataRefHash : u64.read;
  return keyOffset(bytes, first + 1) >= keyOffset(bytes, second + 1);
}

class ExtentLoader {
  readonly table = new ExtentTable();
  /** The extent whose references are being read. */
  private open?: { leaf: TreeBlock; slot: number; start: number; size: number; isBlock: boolean; unlisted: number };
  private chunk?: Chunk;
  private chunkKind = 0;

  constructor(private readonly inspection: Inspection) {}

  addItem(leaf: TreeBlock, slot: number): void {
    const type = leaf.typeAt(slot);
    if (type === ItemType.BLOCK_GROUP_ITEM) this.table.blockGroupKeys.push(leaf.keyAt(slot));
    const isExtent = type === ItemType.EXTENT_ITEM || type === ItemType.METADATA_ITEM;
    const problem = isExtent ? this.addExtent(leaf, slot) : isKeyedRef(type) ? this.addKeyedRef(leaf, slot) : undefined;
    if (problem) this.complain(leaf, slot, problem);
  }

  close(): void {
    const { open } = this;
    this.open = undefined;
    if (!open || open.unlisted === 0) return;
    const stated = ExtentHeader.get.refs(open.leaf.bytes, open.leaf.dataStart(open.slot));
    this.complain(open.leaf, open.slot, `counts ${stated} references, but lists ${Number(stated) - open.unlisted}`);
  }

  private complain(leaf: TreeBlock, slot: number, text: string): void {
    this.inspection.reportItem("extent-item", TreeId.EXTENT_TREE, leaf.keyAt(slot), text);
  }

  private addExtent(leaf: TreeBlock, slot: number): string | undefined {
    this.close();
    const { table } = this;
    const { filesystem, maxGeneration } = this.inspection;
    const { bytes } = leaf;
    const at = leaf.dataStart(slot);
    const isSkinny = leaf.typeAt(slot) === ItemType.METADATA_ITEM;
    const start = readNumber(bytes, leaf.slotStart(slot));
    const length = isSkinny ? filesystem.nodeSize : keyOffsetNumber(leaf, slot);
    if (length === 0 || start % filesystem.sectorSize !== 0 || length % filesystem.sectorSize !== 0) {
      return "is not a whole number of sectors";
    }
    if (start < table.limit) return `overlaps the extent at ${table.start(table.count - 1)}`;
    const flags = readNumber(bytes, at + FIELD.flags);
    const isBlock = isSkinny || (flags & BLOCK) !== 0;
    const misplaced = this.placeProblem(start, length, isBlock);
    if (!this.chunk) return misplaced;

    const refs = readNumber(bytes, at + FIELD.refs);
    const generation = readNumber(bytes, at + FIELD.generation);
    table.push(start, start + length);
    table.bytes += length;
    table.traits.push(
      (isBlock ? Trait.BLOCK : 0) | (flags & FULL_BACKREF ? Trait.BY_ADDRESS : 0) | (refs > 1 ? Trait.SHARED : 0),
    );
    table.generations.push(generation);
    table.balances.push(0);
    const levelAt = at + ExtentHeader.size + TreeBlockInfo.offsetOf.level;
    const size = isSkinny ? keyOffsetNumber(leaf, slot) : isBlock ? (bytes[levelAt] as number) : length;
    this.open = { leaf, slot, start, size, isBlock, unlisted: refs };
    const problem = misplaced ?? this.addInlineRefs(leaf, slot);
    if (problem) return problem;

    if (isBlock ? flags !== BLOCK && flags !== BLOCK + FULL_BACKREF : flags !== DATA) {
      return `has the flags 0x${flags.toString(16)}`;
    }
    if (generation === 0 || generation > maxGeneration) {
      return `has the generation ${ExtentHeader.get.generation(bytes, at)}, but the filesystem is at ${maxGeneration - 1}`;
    }
    if (isSkinny && !filesystem.hasIncompat(Incompat.SKINNY_METADATA)) return "needs the skinny-metadata feature";
    if (isBlock && (length !== filesystem.nodeSize || size > MAX_LEVEL)) return "has a size or level that no block has";
    return refs === 0 ? "has no references" : undefined;
  }

  /** Leaves `chunk` at the chunk that holds the whole extent, if one does. */
  private placeProblem(start: number, length: number, isBlock: boolean): string | undefined {
    const previous = this.chunk;
    let chunk = previous;
    if (!chunk || start >= chunk.start + chunk.length) chunk = this.inspection.filesystem.volume.findChunk(start);
    this.chunk = chunk && start + length <= chunk.start + chunk.length ? chunk : undefined;
    if (!this.chunk) return "does not lie within a chunk";
    if (this.chunk !== previous) this.chunkKind = Number(this.chunk.type & BLOCK_GROUP_KIND_MASK);
    return this.chunkKind & (isBlock ? ~DATA_CHUNK : DATA_CHUNK)
      ? undefined
      : `lies in a chunk that is not for ${isBlock ? "metadata" : "data"}`;
  }

  private addInlineRefs(leaf: TreeBlock, slot: number): string | undefined {
    const { bytes } = leaf;
    const first = inlineRefsStart(leaf.typeAt(slot), bytes, leaf.dataStart(slot));
    const end = leaf.dataStart(slot) + leaf.dataSize(slot);
    let problem: string | undefined;
    let previous = -1;
    let isOrdered = true;
    for (let at = first; at < end; at += inlineRefSize(bytes[at] as number)) {
      const type = bytes[at] as number;
      if (type !== ItemType.EXTENT_OWNER_REF) {
        isOrdered &&= previous < 0 || areInOrder(bytes, previous, at);
        previous = at;
        const found = this.addRef(bytes, type, at + 1, at + 1 + (type === ItemType.EXTENT_DATA_REF ? 0 : u64.size));
        problem ??= found;
      } else if (at !== first || !this.inspection.filesystem.hasIncompat(Incompat.SIMPLE_QUOTA)) {
        problem ??= "has an owner reference out of place";
      }
    }
    return problem ?? (isOrdered ? undefined : "has its inline references out of order");
  }

  private addKeyedRef(leaf: TreeBlock, slot: number): string | undefined {
    const { bytes } = leaf;
    const type = leaf.typeAt(slot);
    const at = leaf.dataStart(slot);
    if (this.open?.start !== readNumber(bytes, leaf.slotStart(slot))) return "is a reference to no extent";
    const problem = this.addRef(bytes, type, leaf.slotStart(slot) + KEY_OFFSET_AT, at);
    if (problem || type !== ItemType.EXTENT_DATA_REF) return problem;
    const { root, inode, offset } = DataRef.read(bytes, at);
    const drift = leaf.offsetAt(slot) - dataRefHash(root, inode, offset);
    if (drift < 0n || drift > MAX_HASH_DRIFT) return "is not filed under its hash";
    return isFileTree(root) || root === TreeId.ROOT_TREE ? undefined : `names tree ${root}, which holds no files`;
  }

  /** A reference is a root or parent at `nameAt` and, for data, a structure at `bodyAt`. */
  private addRef(bytes: Buffer, type: number, nameAt: number, bodyAt: number): string | undefined {
    const open = this.open as NonNullable<typeof this.open>;
    let fingerprint = mix(0, type);
    let count = 1;
    if (type === ItemType.EXTENT_DATA_REF) {
      for (let field = 0; field < 3; field++) fingerprint = mixField(fingerprint, bytes, bodyAt + field * u64.size);
      count = readU32(bytes, bodyAt + DataRef.offsetOf.count);
    } else {
      fingerprint = mixField(fingerprint, bytes, nameAt);
      if (type === ItemType.SHARED_DATA_REF) count = readU32(bytes, bodyAt);
    }
    this.table.weigh(this.table.count - 1, fingerprint, open.size, count);
    open.unlisted -= count;
    const isForBlock = type === ItemType.TREE_BLOCK_REF || type === ItemType.SHARED_BLOCK_REF;
    if (isForBlock !== open.isBlock) return `has a reference that is for ${isForBlock ? "a tree block" : "data"}`;
    return count === 0 ? "has a reference with a count of 0" : undefined;
  }
}

export function loadExtents(inspection: Inspection): ExtentTable {
  const loader = new ExtentLoader(inspection);
  const tree = ifReadable(() => inspection.filesystem.findTree(TreeId.EXTENT_TREE));
  const onUnreadable = (): unknown => inspection.incomplete.add(TreeId.EXTENT_TREE);
  if (!tree) onUnreadable();
  for (const { leaf, first, end } of tree?.leaves({ onUnreadable }) ?? []) {
    for (let slot = first; slot < end; slot++) loader.addItem(leaf, slot);
  }
  loader.close();
  return loader.table;
}
