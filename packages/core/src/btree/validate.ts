// What makes a tree block unfit to read or to write. Each function gives the first flaw that it finds.
import type { Checksum } from "../checksum/index.ts";
import { BtrfsError } from "../errors.ts";
import {
  BlockHeader,
  type BlockPointer,
  compareKeyBytes,
  itemShapeProblem,
  MAX_LEVEL,
  NodeSlot,
  readU32,
  showKey,
  showTree,
  type TreeBlock,
  type Uuid,
  u64,
} from "../format/index.ts";

export type FlawKind =
  | "checksum"
  | "address"
  | "fsid"
  | "level"
  | "generation"
  | "first-key"
  | "count"
  | "key-order"
  | "item-bounds"
  | "pointer"
  | "item-shape";

export interface Flaw {
  readonly kind: FlawKind;
  /** Follows the block's or the slot's name in a sentence. */
  readonly text: string;
  readonly slot?: number;
}

/** For messages. */
export function showBlock(bytenr: number, tree?: bigint): string {
  return `block ${bytenr}${tree === undefined ? "" : ` of ${showTree(tree)}`}`;
}

export class BlockError extends BtrfsError {
  constructor(
    readonly tree: bigint | undefined,
    readonly bytenr: number,
    readonly flaw: Flaw,
  ) {
    const block = showBlock(bytenr, tree);
    super("damaged", `${flaw.slot === undefined ? block : `slot ${flaw.slot} in ${block}`} ${flaw.text}`);
  }
}

/** Whether these bytes are a block that this filesystem wrote at this address. Any filesystem will do without `fsids`. */
export function identityFlaw(
  block: TreeBlock,
  bytenr: number,
  checksum: Checksum,
  fsids?: ReadonlySet<Uuid>,
): Flaw | undefined {
  if (!checksum.isSealed(block.bytes)) return { kind: "checksum", text: "has a wrong checksum" };
  const stated = u64.read(block.bytes, BlockHeader.offsetOf.bytenr);
  if (stated !== BigInt(bytenr)) return { kind: "address", text: `says that it belongs at ${stated}` };
  const fsid = BlockHeader.get.fsid(block.bytes);
  if (fsids && !fsids.has(fsid)) return { kind: "fsid", text: `belongs to the filesystem ${fsid}` };
  return undefined;
}

/** Whether the block is the one that its pointer means. */
export function pointerFlaw(block: TreeBlock, { level, generation }: BlockPointer): Flaw | undefined {
  if (level !== undefined && block.level !== level) {
    return { kind: "level", text: `has level ${block.level}, not ${level}` };
  }
  if (generation !== undefined && block.generation !== generation) {
    return { kind: "generation", text: `has generation ${block.generation}, not ${generation}` };
  }
  return undefined;
}

/** Whether a child's keys start at its parent's key for it, and stay below the parent's next. */
export function childKeysFlaw(child: TreeBlock, parent: TreeBlock, slot: number): Flaw | undefined {
  if (child.count === 0) return { kind: "count", text: "is empty, and is not a root" };
  if (compareKeyBytes(child.bytes, child.slotStart(0), parent.bytes, parent.slotStart(slot)) !== 0) {
    return { kind: "first-key", text: `starts with ${showKey(child.keyAt(0))}, not ${showKey(parent.keyAt(slot))}` };
  }
  const last = child.count - 1;
  if (
    slot + 1 < parent.count &&
    compareKeyBytes(child.bytes, child.slotStart(last), parent.bytes, parent.slotStart(slot + 1)) >= 0
  ) {
    return {
      kind: "key-order",
      slot: last,
      text: `has the key ${showKey(child.keyAt(last))}, which belongs in a later block`,
    };
  }
  return undefined;
}

/** Whether the slots can be searched and followed without leaving the block. */
export function layoutFlaw(block: TreeBlock): Flaw | undefined {
  const { bytes, count, level } = block;
  if (level > MAX_LEVEL) return { kind: "level", text: `has level ${level}` };
  const slotsEnd = block.slotStart(count);
  if (slotsEnd > bytes.length || (level > 0 && count === 0)) return { kind: "count", text: `has ${count} slots` };
  let dataEnd = bytes.length;
  for (let slot = 0; slot < count; slot++) {
    const at = block.slotStart(slot);
    if (slot > 0 && compareKeyBytes(bytes, at - block.slotSize, bytes, at) >= 0) {
      return {
        kind: "key-order",
        slot,
        text: `has the key ${showKey(block.keyAt(slot))} after ${showKey(block.keyAt(slot - 1))}`,
      };
    }
    if (level > 0) {
      const isAddress = readU32(bytes, at + NodeSlot.offsetOf.child + 4) < 2 ** 21 && block.childAt(slot) > 0;
      if (!isAddress) return { kind: "pointer", slot, text: "points to an impossible address" };
      continue;
    }
    const start = block.dataStart(slot);
    if (start + block.dataSize(slot) !== dataEnd || start < slotsEnd) {
      const text = `has its ${block.dataSize(slot)} bytes at ${start}, where they should end at ${dataEnd}`;
      return { kind: "item-bounds", slot, text };
    }
    dataEnd = start;
  }
  return undefined;
}

/** Whether every item of a well laid out block can be decoded. */
export function itemsFlaw(block: TreeBlock): Flaw | undefined {
  for (let slot = 0, count = block.level === 0 ? block.count : 0; slot < count; slot++) {
    const problem = itemShapeProblem(block, slot);
    if (problem) return { kind: "item-shape", slot, text: `holds ${showKey(block.keyAt(slot))}, which ${problem}` };
  }
  return undefined;
}
