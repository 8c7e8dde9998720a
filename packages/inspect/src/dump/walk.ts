// Goes through trees for a dump: a damaged block is given as it is, as long as it is the block that was meant.
import {
  BlockError,
  BlockHeader,
  type BlockPointer,
  type BtrfsError,
  damaged,
  type Filesystem,
  type Flaw,
  ItemType,
  identityFlaw,
  isUnreadable,
  itemsFlaw,
  type Key,
  LEGACY_ROOT_ITEM_SIZE,
  layoutFlaw,
  MAX_LEVEL,
  NodeSlot,
  pointerFlaw,
  RootItem,
  showBlock,
  type TreeBlock,
  toAddress,
  u64,
} from "@btrfs-toolbox/core";
import { slotCount } from "./block.ts";

export interface RawPointer extends Omit<BlockPointer, "bytenr"> {
  readonly bytenr: number | bigint;
  /** Of a deleted subvolume's root: some blocks below it are freed already. */
  readonly isHalfDropped?: boolean;
}

export interface WalkOptions {
  readonly depthFirst?: boolean;
  /** A block is given in spite of this. */
  onFlaw(error: BtrfsError): void;
  /** A block is left out, and with it all below. */
  onUnreadable(error: BtrfsError): void;
}

function bestCopy(filesystem: Filesystem, pointer: BlockPointer, options: WalkOptions): TreeBlock {
  const { blocks, volume } = filesystem;
  const { bytenr } = pointer;
  const flawed: { block: TreeBlock; flaw: Flaw }[] = [];
  let failure: BtrfsError | undefined;
  for (let copy = 0; copy < volume.copyCount(bytenr); copy++) {
    try {
      const block = blocks.readCopy(bytenr, copy);
      const flaw =
        identityFlaw(block, bytenr, blocks.checksum, blocks.tolerance.fsid ? undefined : blocks.fsids) ??
        pointerFlaw(block, pointer) ??
        layoutFlaw(block) ??
        itemsFlaw(block);
      if (!flaw) return block;
      const isMeant = u64.read(block.bytes, BlockHeader.offsetOf.bytenr) === BigInt(bytenr) && block.level <= MAX_LEVEL;
      if (isMeant) flawed.push({ block, flaw });
      else failure = damaged("no tree block is there");
    } catch (error) {
      if (!isUnreadable(error)) throw error;
      failure ??= error;
    }
  }
  const best = flawed.find(({ flaw }) => flaw.kind !== "checksum") ?? flawed[0];
  if (!best) throw failure;
  options.onFlaw(new BlockError(undefined, bytenr, best.flaw));
  return best.block;
}

export function readAnyBlock(filesystem: Filesystem, pointer: RawPointer, options: WalkOptions): TreeBlock | undefined {
  try {
    return bestCopy(filesystem, { ...pointer, bytenr: toAddress(BigInt(pointer.bytenr)) }, options);
  } catch (error) {
    if (!isUnreadable(error)) throw error;
    options.onUnreadable(damaged(`cannot read block ${pointer.bytenr}: ${error.message}`));
    return undefined;
  }
}

function childrenOf(node: TreeBlock): RawPointer[] {
  return Array.from({ length: node.level > 0 ? slotCount(node) : 0 }, (_, slot) => ({
    bytenr: u64.read(node.bytes, node.slotStart(slot) + NodeSlot.offsetOf.child),
    level: node.level - 1,
    generation: node.childGenerationAt(slot),
  }));
}

/** Level by level, or else each node before what is below it. */
export function* walkBlocks(
  filesystem: Filesystem,
  root: RawPointer,
  options: WalkOptions,
): Generator<TreeBlock, void> {
  const seen = new Set<number>();
  const reading = root.isHalfDropped ? { ...options, onUnreadable: options.onFlaw } : options;
  function* visit(pointers: readonly RawPointer[]): Generator<TreeBlock, void> {
    const below: RawPointer[] = [];
    for (const pointer of pointers) {
      const bytenr = Number(pointer.bytenr);
      if (seen.has(bytenr)) {
        options.onUnreadable(damaged(`${showBlock(bytenr)} is in its tree more than once`));
        continue;
      }
      const block = readAnyBlock(filesystem, pointer, reading);
      if (!block) continue;
      seen.add(bytenr);
      yield block;
      // Levels must fall, or a chain of nodes could be of any length.
      if (block.level > (pointer.level ?? MAX_LEVEL)) continue;
      if (options.depthFirst) yield* visit(childrenOf(block));
      else below.push(...childrenOf(block));
    }
    if (below.length > 0) yield* visit(below);
  }
  yield* visit([root]);
}

export interface ListedTree {
  readonly key: Key;
  readonly root: RawPointer;
}

/** What the root items in a tree point to. */
export function* treesListedIn(
  filesystem: Filesystem,
  root: RawPointer,
  options: WalkOptions,
): Generator<ListedTree, void> {
  for (const leaf of walkBlocks(filesystem, root, options)) {
    for (let slot = 0; leaf.level === 0 && slot < slotCount(leaf); slot++) {
      const data = leaf.dataAt(slot);
      if (leaf.typeAt(slot) !== ItemType.ROOT_ITEM || data.length < LEGACY_ROOT_ITEM_SIZE) continue;
      const key = leaf.keyAt(slot);
      const bytenr = u64.read(data, RootItem.offsetOf.bytenr);
      const { level, generation, dropProgress } = RootItem.get;
      const isHalfDropped = dropProgress(data).objectid !== 0n;
      yield { key, root: { bytenr, level: level(data), generation: generation(data), isHalfDropped } };
    }
  }
}
