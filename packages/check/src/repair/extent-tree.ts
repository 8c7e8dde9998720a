// Fills an empty extent tree with the references that the trees call for.
import {
  compareInlineRefs,
  decodeExtentItem,
  type Extent,
  ExtentFlag,
  findExtentItem,
  HeaderFlag,
  hasFlag,
  Incompat,
  ItemType,
  isFileTree,
  MIN_KEY,
  makeKey,
  minBigint,
  parentIn,
  type Transaction,
  updateExtent,
} from "@btrfs-toolbox/core";
import { type Inspection, ifReadable } from "../inspection.ts";
import { collectPointers, mergeRefs, type NamesByAddress, type Pointer } from "../walk/pointers.ts";
import { isLiveFileTree, type Root } from "../walk/roots.ts";

/** The trees are walked once for this many extents, which bounds the memory that their references take. */
const EXTENTS_A_PASS = 400_000;

/** A block names its children by its owner only while that tree still holds it. */
function decideNaming(
  { filesystem }: Inspection,
  roots: readonly Root[],
): [NamesByAddress, ReadonlyMap<number, boolean>] {
  const live = new Set(roots.filter(isLiveFileTree).map(({ id }) => id));
  const decided = new Map<number, boolean>();
  const byAddress: NamesByAddress = (block, tree) => {
    if (!isFileTree(tree)) return false;
    const { bytenr, owner } = block;
    let answer = decided.get(bytenr);
    if (answer !== undefined) return answer;
    answer = hasFlag(block.flags, HeaderFlag.RELOC);
    if (!answer && owner === tree) return false;
    answer ||= !live.has(owner) || !parentIn(filesystem.tree(owner), block);
    decided.set(bytenr, answer);
    return answer;
  };
  return [byAddress, decided];
}

function blockExtent({ filesystem }: Transaction, start: number, pointer: Pointer, byAddress: boolean): Extent {
  const { length, level = 0, generation } = pointer;
  const isSkinny = filesystem.hasIncompat(Incompat.SKINNY_METADATA);
  const key = isSkinny ? makeKey(start, ItemType.METADATA_ITEM, level) : makeKey(start, ItemType.EXTENT_ITEM, length);
  const flags = ExtentFlag.TREE_BLOCK | (byAddress ? ExtentFlag.FULL_BACKREF : 0n);
  const blockInfo = isSkinny ? undefined : { key: MIN_KEY, level };
  return { start, length, key, item: { refs: 0n, generation, flags, blockInfo, inlineRefs: [] } };
}

/** When it was made, and whom simple quotas charge, is known only to the old item. */
function dataExtent(transaction: Transaction, before: Inspection, start: number, pointer: Pointer): Extent {
  const { quota, committed } = transaction;
  const { length, tree } = pointer;
  const now = committed.superblock.generation;
  const found = findExtentItem(before, start);
  const old = found && ifReadable(() => decodeExtentItem(found));
  const generation =
    old?.generation && old.generation <= now ? old.generation : minBigint(pointer.generation || now, now);
  const isCharged = quota.isSimple && generation >= (quota.status?.enableGeneration ?? 0n);
  const oldOwner = committed.hasIncompat(Incompat.SIMPLE_QUOTA) ? old?.owner : undefined;
  const owner = oldOwner ?? (isCharged && !old ? tree : undefined);
  const item = { refs: 0n, generation, flags: ExtentFlag.DATA, inlineRefs: [], owner };
  return { start, length, key: makeKey(start, ItemType.EXTENT_ITEM, length), item };
}

/** `addresses` are those of every block and data extent that `after` has, in ascending order. */
export function fillExtentTree(
  transaction: Transaction,
  before: Inspection,
  after: Inspection,
  roots: readonly Root[],
  addresses: readonly number[],
): void {
  const [byAddress, decided] = decideNaming(after, roots);
  for (let first = 0; first < addresses.length; first += EXTENTS_A_PASS) {
    const wanted = new Set(addresses.slice(first, first + EXTENTS_A_PASS));
    for (const [start, pointers] of collectPointers(after, roots, byAddress, wanted)) {
      const pointer = pointers[0] as Pointer;
      const extent = pointer.key
        ? dataExtent(transaction, before, start, pointer)
        : blockExtent(transaction, start, pointer, decided.get(start) === true);
      updateExtent(
        transaction,
        extent,
        [...mergeRefs(pointers.map(({ ref }) => ref)).values()].sort(compareInlineRefs),
      );
    }
    // The queued references have to wait until every extent is there.
    transaction.blocks.writeDirty();
  }
}
