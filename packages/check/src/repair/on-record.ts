// A pointer that is wrong or gone is made again from the extent tree, which records the block that it was for.
import {
  BlockHeader,
  type BlockPointer,
  compareKeys,
  decodeExtentItem,
  decodeKeyedRef,
  ExtentFlag,
  type ExtentRef,
  hasFlag,
  InodeFlag,
  InodeItem,
  ItemType,
  inodeKey,
  isExtentKey,
  isKeyedRef,
  isSubvolumeId,
  itemsFlaw,
  type Key,
  layoutFlaw,
  Mode,
  makeKey,
  NodeSlot,
  ObjectId,
  RootItem,
  showBlock,
  showKey,
  showTree,
  Tree,
  TreeBlock,
  TreeId,
  toAddress,
} from "@btrfs-toolbox/core";
import { type Inspection, ifReadable } from "../inspection.ts";
import { isKnownTree } from "../rules/items.ts";
import { distinctCopies, type Edge } from "../walk/copies.ts";
import type { Root } from "../walk/roots.ts";
import { mayOwn } from "../walk/salvage.ts";
import { Walker } from "../walk/walker.ts";
import type { Workshop } from "./step.ts";

type Pointer = Required<BlockPointer>;
type Say = Workshop["say"];

/** Each reference to each tree block, as the extent tree has them. */
function* recordedBlocks(inspection: Inspection): Generator<[Pointer, ExtentRef], void> {
  let block: Pointer | undefined;
  for (const item of inspection.items(TreeId.EXTENT_TREE)) {
    const { key } = item;
    const refs = ifReadable(() => {
      if (isKeyedRef(key.type)) return block?.bytenr === Number(key.objectid) ? [decodeKeyedRef(item)] : [];
      if (!isExtentKey(key)) return [];
      const { flags, generation, blockInfo, inlineRefs } = decodeExtentItem(item);
      const level = blockInfo?.level ?? Number(key.offset);
      block = hasFlag(flags, ExtentFlag.TREE_BLOCK)
        ? { bytenr: toAddress(key.objectid), level, generation }
        : undefined;
      return inlineRefs;
    });
    for (const ref of refs ?? []) if (block) yield [block, ref];
  }
}

/** For each tree on record, the blocks of the highest level that it refers to. A tree's root is alone there. */
function recordedTops(inspection: Inspection): Map<bigint, Pointer[]> {
  const tops = new Map<bigint, Pointer[]>();
  for (const [block, ref] of recordedBlocks(inspection)) {
    if (ref.type !== ItemType.TREE_BLOCK_REF) continue;
    const known = tops.get(ref.root) ?? [];
    const level = known[0]?.level ?? -1;
    if (block.level > level) tops.set(ref.root, [block]);
    else if (block.level === level) known.push(block);
  }
  return tops;
}

function isRootOf({ filesystem }: Inspection, id: bigint, pointer: BlockPointer): boolean {
  const block = ifReadable(() => filesystem.blocks.read(pointer, id));
  return block?.owner === id && block.generation === pointer.generation && block.level === pointer.level;
}

function newRoot(inspection: Inspection, id: bigint, pointer: Pointer): Root {
  const { filesystem } = inspection;
  const stub = { generation: 1n, nlink: 1, mode: Mode.DIR | 0o755, flags: InodeFlag.ROOT_ITEM_INIT };
  // Any of its blocks may be shared.
  const lastSnapshot = isSubvolumeId(id) ? filesystem.superblock.generation : 0n;
  const rootDirId = isSubvolumeId(id) ? ObjectId.ROOT_DIR : 0n;
  const fields = { inode: InodeItem.read(InodeItem.encode(stub)), refs: 1, lastSnapshot, rootDirId };
  const item = RootItem.read(RootItem.encode({ ...fields, ...pointer, generationV2: pointer.generation }));
  return { id, pointer, key: makeKey(id, ItemType.ROOT_ITEM), item };
}

/** The other trees are made anew, here or by the kernel. */
const isWorthFinding = (id: bigint): boolean =>
  isSubvolumeId(id) || id === TreeId.CSUM_TREE || id === TreeId.QUOTA_TREE;

export interface SettledRoots {
  /** One for each tree, also for those that have no root item. */
  readonly roots: Root[];
  /** Trees on record that have no root item, and whose root is not known. */
  readonly hidden: bigint[];
}

/** Decides where each tree starts, and has `inspection` read it from there. */
export function settleRoots(inspection: Inspection, listed: readonly Root[], say: Say): SettledRoots {
  const { filesystem } = inspection;
  const tops = recordedTops(inspection);
  const isOnTop = ({ id, pointer }: Root): boolean =>
    tops.get(id)?.some((top) => top.bytenr === pointer.bytenr) ?? false;
  const soleTop = (id: bigint): Pointer | undefined => {
    const [top, second] = tops.get(id) ?? [];
    return top && !second && isRootOf(inspection, id, top) ? top : undefined;
  };
  const chosen = new Map<bigint, Root>();
  for (const root of listed) {
    const rival = chosen.get(root.id);
    if (!rival || (rival.key && !isOnTop(rival))) chosen.set(root.id, root);
  }
  const roots = listed.flatMap((root): Root[] => {
    const { id, key, pointer } = root;
    if (!key) return [root];
    // The kernel would merge old blocks back over mended ones, and relies on marks that no count can restore.
    if (id === TreeId.TREE_RELOC) {
      say(`dropped the relocation tree of ${showTree(key.offset)}; a balance can do that work again`);
      return [];
    }
    if (chosen.get(id) !== root || !isKnownTree(id) || id === TreeId.TREE_LOG) {
      say(`removed the stray root item ${showKey(key)}`);
      return [];
    }
    const top = soleTop(id);
    if (!top || top.bytenr === pointer.bytenr) return [root];
    // No block is newer than the root above it, and so one that is cannot be a mere part of the tree.
    const isNewer = top.generation > (pointer.generation ?? 0n);
    const isMeant = top.generation === pointer.generation && top.level === pointer.level;
    if (!isNewer && !(isMeant && !isRootOf(inspection, id, pointer))) return [root];
    say(`found the root of ${showTree(id)} at ${top.bytenr}, not ${pointer.bytenr}`);
    return [{ ...root, pointer: top }];
  });
  const hidden: bigint[] = [];
  for (const id of tops.keys()) {
    if (chosen.has(id) || !isWorthFinding(id)) continue;
    const top = soleTop(id);
    const topKey = top && filesystem.blocks.read(top).keyAt(0);
    if (topKey && (!isSubvolumeId(id) || compareKeys(topKey, inodeKey(ObjectId.ROOT_DIR)) === 0)) {
      roots.push(newRoot(inspection, id, top));
      say(`found ${showTree(id)} at ${top.bytenr} and gave it a new root item; its UUIDs and flags were lost`);
    } else hidden.push(id);
  }
  readFrom(inspection, roots);
  return { roots, hidden };
}

/** Has `inspection` take these roots, whatever the root tree says. */
export function readFrom({ filesystem }: Inspection, roots: readonly Root[]): void {
  for (const { id, key, pointer } of roots) if (key) filesystem.trees.set(id, new Tree(id, filesystem.blocks, pointer));
}

/** A pointer that leads nowhere, or to a block other than the one that it describes. */
interface Astray extends Omit<Edge, "parent"> {
  readonly parent?: { readonly bytenr: number; readonly owner: bigint; readonly key: Key };
}

function isDescribed(block: TreeBlock, { generation, parent, tree }: Astray): boolean {
  if (block.generation !== generation) return false;
  return parent ? compareKeys(block.keyAt(0), parent.key) === 0 && mayOwn(block.owner, tree) : block.owner === tree;
}

function findAstray(inspection: Inspection, roots: readonly Root[]): Astray[] {
  const all: Astray[] = [];
  const walker = new Walker(inspection, {
    isShared: () => false,
    pointer(edge, target) {
      const { parent: node, slot } = edge;
      const one = { ...edge, parent: node && { bytenr: node.bytenr, owner: node.owner, key: node.keyAt(slot) } };
      if (!target || target.level !== edge.level || !isDescribed(target, one)) all.push(one);
    },
  });
  for (const root of roots) walker.walk(root);
  return all;
}

/** A block that has a good checksum and is the one described, though its header misstates its place or its level. */
function withHeaderRestored({ filesystem }: Inspection, edge: Astray): TreeBlock | undefined {
  const { volume, blocks, checksum } = filesystem;
  const { bytenr, level } = edge;
  const chunk = volume.findChunk(bytenr);
  for (const copy of chunk ? distinctCopies(chunk) : []) {
    const bytes = ifReadable(() => blocks.readCopy(bytenr, copy).bytes);
    if (!bytes || !checksum.isSealed(bytes)) continue;
    BlockHeader.write(bytes, 0, { bytenr, ...(edge.parent && { level }) });
    const block = new TreeBlock(bytes);
    if (isDescribed(block, edge) && !layoutFlaw(block) && !itemsFlaw(block)) return block;
  }
  return undefined;
}

/** Has `inspection` read mended blocks in place of those whose header or pointers are wrong. */
export function relinkBlocks(inspection: Inspection, roots: readonly Root[], say: Say): void {
  const { blocks } = inspection.filesystem;
  const wanted = new Map<string, Astray[]>();
  for (const edge of findAstray(inspection, roots)) {
    const restored = withHeaderRestored(inspection, edge);
    const kind = `${edge.level} ${edge.generation}`;
    if (restored) blocks.dirty.set(edge.bytenr, restored);
    else if (edge.parent) wanted.set(kind, [...(wanted.get(kind) ?? []), edge]);
  }
  for (const [pointer, ref] of wanted.size > 0 ? recordedBlocks(inspection) : []) {
    for (const edge of wanted.get(`${pointer.level} ${pointer.generation}`) ?? []) {
      const { parent, slot, tree } = edge;
      const isBelow = "root" in ref ? ref.root === parent?.owner : ref.parent === parent?.bytenr;
      const block = isBelow && pointer.bytenr !== edge.bytenr && ifReadable(() => blocks.read(pointer, tree));
      if (!block || !parent || !isDescribed(block, edge)) continue;
      const node = new TreeBlock(Buffer.from(blocks.read({ bytenr: parent.bytenr }, tree).bytes));
      NodeSlot.set.child(node.bytes, node.slotStart(slot), pointer.bytenr);
      blocks.dirty.set(parent.bytenr, node);
      say(`found the child of ${showBlock(parent.bytenr, tree)} at ${pointer.bytenr}, not ${edge.bytenr}`);
    }
  }
}
