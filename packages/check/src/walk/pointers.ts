// The references that the trees call for: what really points to each extent.
import {
  DiskExtent,
  type ExtentRef,
  FileExtentType,
  HeaderFlag,
  hasFlag,
  ItemType,
  type Key,
  type TreeBlock,
  TreeId,
} from "@btrfs-toolbox/core";
import { readNumber } from "../in-place.ts";
import { Inspection } from "../inspection.ts";
import type { Edge } from "./copies.ts";
import type { Root } from "./roots.ts";
import { Walker } from "./walker.ts";

/** Whether what a block points to names it by address, rather than by its owner. */
export type NamesByAddress = (block: TreeBlock, tree: bigint) => boolean;

/** For a block whose extent item is not there to say. */
export function likelyNamesByAddress(block: TreeBlock, tree: bigint): boolean {
  return hasFlag(block.flags, HeaderFlag.RELOC) || block.owner !== tree;
}

export function blockRef({ parent, tree, bytenr }: Edge, byAddress: NamesByAddress): ExtentRef {
  // The root of a relocation tree names itself.
  const holder = parent ? byAddress(parent, tree) && parent.bytenr : tree === TreeId.TREE_RELOC && bytenr;
  if (holder) return { type: ItemType.SHARED_BLOCK_REF, parent: holder, count: 1 };
  return { type: ItemType.TREE_BLOCK_REF, root: parent?.owner ?? tree, count: 1 };
}

const FIELD = DiskExtent.offsetOf;

/** The address of the extent that an item points to, or 0. */
export function dataAddressAt(leaf: TreeBlock, slot: number): number {
  if (leaf.typeAt(slot) !== ItemType.EXTENT_DATA) return 0;
  const at = leaf.dataStart(slot);
  return leaf.bytes[at + FIELD.type] === FileExtentType.INLINE ? 0 : readNumber(leaf.bytes, at + FIELD.diskBytenr);
}

/** The bytes on disk that reading a file extent takes, and that need checksums. */
export function storedRange({
  compression,
  diskBytenr,
  diskNumBytes,
  offset,
  numBytes,
}: DiskExtent): [start: number, length: number] {
  return compression ? [diskBytenr, diskNumBytes] : [diskBytenr + Number(offset), Number(numBytes)];
}

function dataRef(leaf: TreeBlock, slot: number, byAddress: boolean): ExtentRef {
  if (byAddress) return { type: ItemType.SHARED_DATA_REF, parent: leaf.bytenr, count: 1 };
  const offset = BigInt.asUintN(64, leaf.offsetAt(slot) - DiskExtent.get.offset(leaf.bytes, leaf.dataStart(slot)));
  return { type: ItemType.EXTENT_DATA_REF, root: leaf.owner, inode: leaf.objectidAt(slot), offset, count: 1 };
}

export interface Pointer {
  readonly ref: ExtentRef;
  readonly length: number;
  /** The first tree in which it was met. */
  readonly tree: bigint;
  /** Of the block, or of the file extent item. */
  readonly generation: bigint;
  /** For a pointer to a tree block. */
  readonly level?: number;
  /** For a pointer to data: the file extent item. */
  readonly key?: Key;
}

/** Walks the trees again, silently, and gives the pointers to the wanted addresses. */
export function collectPointers(
  { filesystem, job }: Inspection,
  roots: readonly Root[],
  byAddress: NamesByAddress,
  wanted: ReadonlySet<number>,
): Map<number, Pointer[]> {
  const found = new Map([...wanted].map((address) => [address, [] as Pointer[]]));
  const walker = new Walker(new Inspection(filesystem, job), {
    isShared: () => false,
    pointer(edge, target) {
      const [length, level] = [filesystem.nodeSize, target?.level ?? edge.level];
      const generation = target?.generation ?? 0n;
      found.get(edge.bytenr)?.push({ ref: blockRef(edge, byAddress), generation, length, tree: edge.tree, level });
    },
    block(block, tree) {
      const isByAddress = byAddress(block, tree);
      for (let slot = 0; block.level === 0 && slot < block.count; slot++) {
        const address = dataAddressAt(block, slot);
        if (address === 0 || !found.has(address)) continue;
        const length = readNumber(block.bytes, block.dataStart(slot) + FIELD.diskNumBytes);
        found.get(address)?.push({
          ref: dataRef(block, slot, isByAddress),
          generation: DiskExtent.get.generation(block.bytes, block.dataStart(slot)),
          length,
          tree,
          key: block.keyAt(slot),
        });
      }
    },
  });
  for (const root of roots) walker.walk(root);
  return found;
}

/** For messages; also tells references apart. */
export function showRef(ref: ExtentRef): string {
  if (ref.type === ItemType.TREE_BLOCK_REF) return `tree ${ref.root}`;
  if (ref.type !== ItemType.EXTENT_DATA_REF) return `block ${ref.parent}`;
  return `inode ${ref.inode} of tree ${ref.root} at offset ${BigInt.asIntN(64, ref.offset)}`;
}

/** Equal references as one, with their counts added, by `showRef`. */
export function mergeRefs(refs: Iterable<ExtentRef>): Map<string, ExtentRef> {
  const merged = new Map<string, ExtentRef>();
  for (const ref of refs) {
    const name = showRef(ref);
    merged.set(name, { ...ref, count: ref.count + (merged.get(name)?.count ?? 0) });
  }
  return merged;
}
