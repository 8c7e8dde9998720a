// Takes out of a tree block what its owner may not want to pass on. The block may be damaged in any way.
import {
  decodeDirEntries,
  decodeInodeLinks,
  decodeRootLink,
  FileExtentType,
  InlineExtent,
  ItemType,
  itemShapeProblem,
  type TreeBlock,
  TreeId,
} from "@btrfs-toolbox/core";
import type { NameDisguise } from "./disguise.ts";

export interface Redaction {
  readonly keepsData: boolean;
  readonly disguise?: NameDisguise;
}

const dirNames = (data: Buffer): Buffer[] => decodeDirEntries(data).map(({ name }) => name);
const rootName = (data: Buffer): Buffer[] => [decodeRootLink(data).name];

/** Views of the names in an item, by its type. */
const NAMES: Readonly<Record<number, (data: Buffer) => Buffer[]>> = {
  [ItemType.DIR_ITEM]: dirNames,
  [ItemType.DIR_INDEX]: dirNames,
  [ItemType.INODE_REF]: (data) => decodeInodeLinks(data, 0n).map(({ name }) => name),
  [ItemType.INODE_EXTREF]: (data) => decodeInodeLinks(data).map(({ name }) => name),
  [ItemType.ROOT_REF]: rootName,
  [ItemType.ROOT_BACKREF]: rootName,
};

function redactItem(leaf: TreeBlock, slot: number, { keepsData, disguise }: Redaction): void {
  const type = leaf.typeAt(slot);
  const names = NAMES[type];
  if (type === ItemType.EXTENT_DATA && !keepsData) {
    const data = leaf.dataAt(slot);
    const isInline = InlineExtent.get.type(data) === FileExtentType.INLINE || itemShapeProblem(leaf, slot);
    if (isInline) data.subarray(InlineExtent.size).fill(0);
  }
  if (!disguise || (!names && type !== ItemType.XATTR_ITEM)) return;
  const data = leaf.dataAt(slot);
  // The root tree's own directory has only "default", which the kernel looks up by name.
  const isFixed = leaf.owner === TreeId.ROOT_TREE && type < ItemType.ROOT_ITEM;
  if (itemShapeProblem(leaf, slot)) data.fill(0);
  else if (!names) for (const { value } of decodeDirEntries(data)) value.fill(0);
  else if (!isFixed) for (const name of names(data)) disguise.apply(name);
}

/** In place. Bytes that no slot accounts for become zeros: they are left over from deleted items. */
export function redact(block: TreeBlock, redaction: Redaction): void {
  const { bytes } = block;
  const count = Math.min(block.count, Math.floor((bytes.length - block.slotStart(0)) / block.slotSize));
  const slotsEnd = block.slotStart(count);
  const original = Buffer.from(bytes);
  bytes.fill(0, slotsEnd);
  if (block.level > 0) return;
  const slots = [...Array(count).keys()].filter(
    (slot) => block.dataStart(slot) >= slotsEnd && block.dataStart(slot) + block.dataSize(slot) <= bytes.length,
  );
  for (const slot of slots)
    original.copy(bytes, block.dataStart(slot), block.dataStart(slot), block.dataStart(slot) + block.dataSize(slot));
  for (const slot of slots) redactItem(block, slot, redaction);
}
