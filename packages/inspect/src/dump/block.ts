// One tree block as text or as JSON. It trusts nothing in the block.
import {
  BlockHeader,
  HeaderFlag,
  itemShapeProblem,
  LeafSlot,
  maxChildren,
  NodeSlot,
  TreeBlock,
} from "@btrfs-toolbox/core";
import { DEVICE_ITEMS } from "./device-items.ts";
import { FILE_ITEMS, type ShowItem } from "./file-items.ts";
import { count, type DumpStyle, type Format, flags, hex, objectid, type Subject, shown, subjectOf } from "./formats.ts";
import type { Printer } from "./printer.ts";
import { SPACE_ITEMS } from "./space-items.ts";
import { collect, type Fields, itemView, listed, NO_LAYOUT, printing, type Show, view } from "./view.ts";

const ITEMS: Readonly<Record<number, ShowItem>> = { ...FILE_ITEMS, ...SPACE_ITEMS, ...DEVICE_ITEMS };

/** The slots that the block claims and has room for. */
export function slotCount(block: TreeBlock): number {
  return Math.min(block.count, Math.floor((block.bytes.length - BlockHeader.size) / block.slotSize));
}

/** Bytes in a leaf, slots in a node. */
function freeSpace({ bytes }: Subject): number {
  const block = new TreeBlock(bytes);
  if (block.level > 0) return maxChildren(bytes.length) - block.count;
  const slots = slotCount(block);
  return (slots === 0 ? bytes.length : block.dataStart(slots - 1)) - block.slotStart(slots);
}

const REVISION_SHIFT = 56n;
const { WRITTEN, RELOC } = HeaderFlag;
const headerFlags = flags({ WRITTEN, RELOC }, (names, value) => {
  const plain = BigInt.asUintN(Number(REVISION_SHIFT), value);
  return `0x${hex(plain)}(${names.join("|")}) backref revision ${value >> REVISION_SHIFT}`;
});
const checksum: Format = shown(
  ({ bytes, style }) => (style.checksumHeaders ? bytes.toString("hex", 0, style.checksumSize) : undefined),
  (sum) => (sum === undefined ? "" : ` csum 0x${sum}`),
);

function header(kind: string, level: string): ReturnType<typeof view> {
  const lines = [
    `${kind} {bytenr} ${level}items {count} free space {freeSpace} generation {generation} owner {owner}`,
    `${kind} {bytenr} flags {flags}{checksum}`,
    "fs uuid {fsid}",
    "chunk uuid {chunkTreeUuid}",
  ];
  return view(BlockHeader, lines, { freeSpace: shown(freeSpace), owner: objectid, flags: headerFlags, checksum });
}

const leafHeader = header("leaf", "");
const nodeHeader = header("node", "level {level} ");
const pointer = listed("children", view(NodeSlot, ["\tkey {key} block {child} gen {generation}"]));
const itemHeader = view(LeafSlot, ["\titem {slot} key {key} itemoff {offset} itemsize {size}"], {
  slot: count((_, at) => (at - BlockHeader.size) / LeafSlot.size),
});

function showNode(node: TreeBlock, show: Show): void {
  show(nodeHeader, 0);
  for (let slot = 0; slot < slotCount(node); slot++) show(pointer, node.slotStart(slot));
}

/** Of a malformed item, the bytes are all that can be shown. They may hold names. */
function showMalformed(problem: string, item: Subject, show: Show): void {
  const bytes = item.style.hideNames ? "HIDDEN" : item.bytes.toString("hex", item.start, item.end);
  const formats = { damage: shown(() => problem), bytes: shown(() => bytes) };
  show(itemView(NO_LAYOUT, ["damaged: the item {damage}", ...(bytes ? ["bytes {bytes}"] : [])], formats), item.start);
}

function showContents(leaf: TreeBlock, slot: number, item: Subject, show: Show): void {
  item.keyAt = leaf.slotStart(slot);
  item.start = leaf.dataStart(slot);
  item.end = item.start + leaf.dataSize(slot);
  const problem = item.end > leaf.bytes.length ? "reaches past the end of its block" : itemShapeProblem(leaf, slot);
  if (problem) showMalformed(problem, item, show);
  else ITEMS[leaf.typeAt(slot)]?.(item, show);
}

export function blockPrinter(out: Printer, style: DumpStyle): (block: TreeBlock) => void {
  const subject = subjectOf(Buffer.alloc(0), style);
  const show = printing(out, subject);
  return (block) => {
    subject.bytes = block.bytes;
    if (block.level > 0) {
      showNode(block, show);
      return;
    }
    show(leafHeader, 0);
    for (let slot = 0, slots = slotCount(block); slot < slots; slot++) {
      show(itemHeader, block.slotStart(slot));
      showContents(block, slot, subject, show);
    }
  };
}

export function blockFields(block: TreeBlock, style: DumpStyle): Fields {
  const subject = subjectOf(block.bytes, style);
  if (block.level > 0) return collect(subject, (show) => showNode(block, show));
  const items = Array.from({ length: slotCount(block) }, (_, slot) => ({
    ...collect(subject, (show) => show(itemHeader, block.slotStart(slot))),
    data: collect(subject, (show) => showContents(block, slot, subject, show)),
  }));
  return { ...collect(subject, (show) => show(leafHeader, 0)), level: 0, items };
}
