// Reading the extent tree.
import { type Filesystem, firstItem, keysOf, type TreeReader } from "../btree/index.ts";
import {
  DiskExtent,
  decodeExtentItem,
  decodeKeyedRef,
  type ExtentItem,
  type ExtentRef,
  FileExtentType,
  type Item,
  ItemType,
  isKeyedRef,
  type Key,
  makeKey,
  type TreeBlock,
  TreeId,
  toAddress,
} from "../format/index.ts";

export interface Extent {
  readonly start: number;
  readonly length: number;
  readonly key: Key;
  readonly item: ExtentItem;
}

export function isExtentKey({ type }: Key): boolean {
  return type === ItemType.EXTENT_ITEM || type === ItemType.METADATA_ITEM;
}

export function extentLength(key: Key, nodeSize: number): number {
  return key.type === ItemType.METADATA_ITEM ? nodeSize : toAddress(key.offset);
}

function decodeExtent(item: Item, nodeSize: number): Extent {
  const { key } = item;
  return { start: toAddress(key.objectid), length: extentLength(key, nodeSize), key, item: decodeExtentItem(item) };
}

/** The item of the extent that starts exactly here. */
export function findExtentItem(reader: TreeReader, start: number): Item | undefined {
  return firstItem(reader, TreeId.EXTENT_TREE, keysOf(BigInt(start), ItemType.EXTENT_ITEM, ItemType.METADATA_ITEM));
}

export function findExtent(filesystem: Filesystem, start: number): Extent | undefined {
  const item = findExtentItem(filesystem, start);
  return item && decodeExtent(item, filesystem.nodeSize);
}

/** The extent that holds the byte at `logical`. */
export function extentAround(filesystem: Filesystem, logical: number): Extent | undefined {
  const tree = filesystem.tree(TreeId.EXTENT_TREE);
  // Keyed references and block group items lie between the extents.
  for (let at = BigInt(logical); at >= 0n; at--) {
    const before = tree.atOrBefore(keysOf(at).max);
    if (!before) break;
    at = before.key.objectid;
    const extent = findExtent(filesystem, toAddress(at));
    if (extent) return logical < extent.start + extent.length ? extent : undefined;
  }
  return undefined;
}

/** The extents that start within a range of addresses. */
export function* extentsIn(filesystem: Filesystem, start = 0, end = Number.MAX_SAFE_INTEGER): Generator<Extent, void> {
  for (const item of filesystem.items(TreeId.EXTENT_TREE, { min: makeKey(start, 0), max: makeKey(end, 0) })) {
    if (isExtentKey(item.key)) yield decodeExtent(item, filesystem.nodeSize);
  }
}

/** Inline and keyed. */
export function* refsOf(filesystem: Filesystem, { key, item }: Extent): Generator<ExtentRef, void> {
  yield* item.inlineRefs;
  if (item.inlineRefs.reduce((count, ref) => count + BigInt(ref.count), 0n) === item.refs) return;
  for (const keyed of filesystem.items(
    TreeId.EXTENT_TREE,
    keysOf(key.objectid, ItemType.TREE_BLOCK_REF, ItemType.SHARED_DATA_REF),
  )) {
    if (isKeyedRef(keyed.key.type)) yield decodeKeyedRef(keyed);
  }
}

/** Whether two references differ at most in their counts. */
export function isSameRef(a: ExtentRef, b: ExtentRef): boolean {
  if (a.type === ItemType.EXTENT_DATA_REF) {
    return b.type === a.type && a.root === b.root && a.inode === b.inode && a.offset === b.offset;
  }
  return a.type === ItemType.TREE_BLOCK_REF
    ? b.type === a.type && a.root === b.root
    : b.type === a.type && a.parent === b.parent;
}

/** The address of the data extent that a leaf's item points to, or 0. */
export function dataExtentAt(leaf: TreeBlock, slot: number): number {
  if (leaf.typeAt(slot) !== ItemType.EXTENT_DATA) return 0;
  const at = leaf.dataStart(slot);
  return DiskExtent.get.type(leaf.bytes, at) === FileExtentType.INLINE ? 0 : DiskExtent.get.diskBytenr(leaf.bytes, at);
}

/** Who holds what a block points to: a tree by its id, or the block itself by its address. */
export type Holder = { readonly root: bigint } | { readonly parent: number };

export function blockRef(holder: Holder, count = 1): ExtentRef {
  return "root" in holder
    ? { type: ItemType.TREE_BLOCK_REF, root: holder.root, count }
    : { type: ItemType.SHARED_BLOCK_REF, parent: holder.parent, count };
}

/** The reference for a file extent item at `key` that shows its extent from `extentOffset` on. */
export function dataRef(holder: Holder, key: Key, extentOffset: bigint, count = 1): ExtentRef {
  if (!("root" in holder)) return { type: ItemType.SHARED_DATA_REF, parent: holder.parent, count };
  const offset = BigInt.asUintN(64, key.offset - extentOffset);
  return { type: ItemType.EXTENT_DATA_REF, root: holder.root, inode: key.objectid, offset, count };
}
