// Every extent's recorded references against what really points to it.
import {
  BlockHeader,
  DiskExtent,
  decodeExtentItem,
  decodeKeyedRef,
  type ExtentRef,
  HeaderFlag,
  hasFlag,
  ItemType,
  isKeyedRef,
  keysOf,
  readU32,
  showBlock,
  type TreeBlock,
  TreeId,
} from "@btrfs-toolbox/core";
import { KEY_OFFSET_AT, mix, mixField, mixNumber, readNumber } from "../in-place.ts";
import { type Inspection, ifReadable } from "../inspection.ts";
import type { Edge } from "../walk/copies.ts";
import {
  blockRef,
  collectPointers,
  dataAddressAt,
  likelyNamesByAddress,
  mergeRefs,
  type NamesByAddress,
  type Pointer,
} from "../walk/pointers.ts";
import type { Root } from "../walk/roots.ts";
import { type ExtentTable, Trait } from "./extent-items.ts";

const FIELD = DiskExtent.offsetOf;

/** Of the reference that a file extent item calls for when its leaf is named by its owner. */
function dataFingerprint(leaf: TreeBlock, slot: number): number {
  const { bytes } = leaf;
  const keyAt = leaf.slotStart(slot);
  const skipAt = leaf.dataStart(slot) + FIELD.offset;
  const low = readU32(bytes, keyAt + KEY_OFFSET_AT) - readU32(bytes, skipAt);
  const high = readU32(bytes, keyAt + KEY_OFFSET_AT + 4) - readU32(bytes, skipAt + 4) - (low < 0 ? 1 : 0);
  const root = mixField(mix(0, ItemType.EXTENT_DATA_REF), bytes, BlockHeader.offsetOf.owner);
  return mix(mix(mixField(root, bytes, keyAt), low), high);
}

export function recordedRefs(inspection: Inspection, address: number): ExtentRef[] {
  const range = keysOf(BigInt(address), ItemType.EXTENT_ITEM, ItemType.SHARED_DATA_REF);
  return [...inspection.items(TreeId.EXTENT_TREE, range)].flatMap((item) => {
    if (isKeyedRef(item.key.type)) return ifReadable(() => decodeKeyedRef(item)) ?? [];
    return item.key.type <= ItemType.METADATA_ITEM ? (ifReadable(() => decodeExtentItem(item).inlineRefs) ?? []) : [];
  });
}

export class ReferenceCheck {
  /** Addresses that something points to and the extent tree lacks. */
  private readonly unrecorded = new Set<number>();

  constructor(
    private readonly inspection: Inspection,
    private readonly extents: ExtentTable,
  ) {}

  readonly namesByAddress: NamesByAddress = (block, tree) => {
    const index = this.extents.indexOf(block.bytenr);
    return index < 0 ? likelyNamesByAddress(block, tree) : this.extents.has(index, Trait.BY_ADDRESS);
  };

  addBlockPointer(edge: Edge, target: TreeBlock | undefined): void {
    const { extents } = this;
    const index = this.find(edge.bytenr);
    if (index < 0) return;
    const ref = blockRef(edge, this.namesByAddress);
    const name = "root" in ref ? ref.root : BigInt(ref.parent);
    const fingerprint = mix(mix(mix(0, ref.type), Number(name & 0xffff_ffffn)), Number(name >> 32n));
    extents.weigh(index, fingerprint, target?.level ?? edge.level ?? 0, -1);
    extents.mark(
      index,
      Trait.REACHED | (!target || "parent" in ref || name === target.owner ? Trait.HELD_BY_OWNER : 0),
    );
  }

  addBlock(block: TreeBlock, tree: bigint): void {
    const { extents } = this;
    const { bytenr, bytes } = block;
    const own = extents.indexOf(bytenr);
    if (extents.has(own, Trait.BLOCK)) this.compareHeader(block, tree, own);
    if (block.level > 0) return;
    const byAddress = this.namesByAddress(block, tree)
      ? mixNumber(mix(0, ItemType.SHARED_DATA_REF), bytenr)
      : undefined;
    for (let slot = 0, count = block.count; slot < count; slot++) {
      const address = dataAddressAt(block, slot);
      const index = address === 0 ? -1 : this.find(address);
      if (index < 0) continue;
      const length = readNumber(bytes, block.dataStart(slot) + FIELD.diskNumBytes);
      extents.weigh(index, byAddress ?? dataFingerprint(block, slot), length, -1);
    }
  }

  /** Call when every tree has been walked. */
  finish(roots: readonly Root[]): void {
    const { extents, inspection } = this;
    if (!inspection.isWhole(TreeId.EXTENT_TREE)) return;
    const suspects = new Set(this.unrecorded);
    for (let index = 0; index < extents.count; index++) {
      const logical = extents.start(index);
      if (extents.balances.at(index) !== 0) suspects.add(logical);
      else if (extents.has(index, Trait.REACHED) && !extents.has(index, Trait.HELD_BY_OWNER | Trait.BY_ADDRESS)) {
        const message = `${showBlock(logical)} has left the tree that owns it, and is not marked as such`;
        inspection.report("extent-reference", message, { tree: TreeId.EXTENT_TREE, logical });
      }
    }
    if (suspects.size === 0) return;
    for (const [address, pointers] of collectPointers(inspection, roots, this.namesByAddress, suspects)) {
      const file = pointers.find(({ key }) => key);
      const place = { tree: file?.tree ?? TreeId.EXTENT_TREE, key: file?.key, logical: address };
      for (const text of this.differences(address, pointers)) {
        inspection.report("extent-reference", `the extent at ${address} ${text}`, place);
      }
    }
  }

  private find(address: number): number {
    const index = this.extents.indexOf(address);
    if (index < 0) this.unrecorded.add(address);
    return index;
  }

  private compareHeader(block: TreeBlock, tree: bigint, index: number): void {
    const complain = (text: string): void =>
      this.inspection.report("extent-item", `the extent item of ${showBlock(block.bytenr, tree)} ${text}`, {
        tree: TreeId.EXTENT_TREE,
        logical: block.bytenr,
      });
    const generation = this.extents.generations.at(index);
    if (generation !== readNumber(block.bytes, BlockHeader.offsetOf.generation)) {
      complain(`has the generation ${generation}, not ${block.generation}`);
    }
    if (hasFlag(block.flags, HeaderFlag.RELOC) && !this.extents.has(index, Trait.BY_ADDRESS)) {
      complain("lacks the full back reference flag that a relocated block needs");
    }
  }

  private differences(address: number, pointers: readonly Pointer[]): string[] {
    const { extents, inspection } = this;
    const real = mergeRefs(pointers.map(({ ref }) => ref));
    const index = extents.indexOf(address);
    if (index < 0) return [`is not in the extent tree, but ${[...real.keys()][0]} points to it`];
    const recorded = mergeRefs(recordedRefs(inspection, address));
    const counts = [...new Set([...real.keys(), ...recorded.keys()])]
      .map((name) => ({ name, found: real.get(name)?.count ?? 0, stated: recorded.get(name)?.count ?? 0 }))
      .filter(({ found, stated }) => found !== stated);
    if (counts.length > 0) {
      // The rest of the references may be in a block that is lost.
      return counts
        .filter(({ found, stated }) => found > stated || inspection.incomplete.size === 0)
        .map(({ name, found, stated }) => `records ${stated} references from ${name}, but there are ${found}`);
    }
    const length = extents.end(index) - address;
    const odd = pointers.find((pointer) => pointer.length !== length);
    return [
      odd ? `has ${length} bytes, but is used as one of ${odd.length}` : "is recorded with the wrong level or kind",
    ];
  }
}
