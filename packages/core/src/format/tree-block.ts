import { compareKeyBytes, Key, writeKey } from "./key.ts";
import { address, fixedBytes, readU32, struct, u8, u32, u64 } from "./struct.ts";
import { CHECKSUM_FIELD_SIZE } from "./superblock.ts";
import { uuid } from "./uuid.ts";

export const MAX_LEVEL = 7;

export const HeaderFlag = {
  WRITTEN: 1n << 0n,
  RELOC: 1n << 1n,
  /** Revision 1 of back references, in the top byte. Every block since 2009 has it. */
  MIXED_BACKREF: 1n << 56n,
} as const;

export const BlockHeader = struct({
  checksum: fixedBytes(CHECKSUM_FIELD_SIZE),
  fsid: uuid,
  bytenr: address,
  flags: u64,
  chunkTreeUuid: uuid,
  generation: u64,
  owner: u64,
  count: u32,
  level: u8,
});

/** A slot of a leaf. Item data is packed against the block's end, last slot first; `offset` counts from the header's end. */
export const LeafSlot = struct({ key: Key, offset: u32, size: u32 });
/** A slot of a node: the first key below the child. */
export const NodeSlot = struct({ key: Key, child: address, generation: u64 });

export interface Item {
  readonly key: Key;
  /** May be a view of a cached block: copy it to keep it across a change, or to change it. */
  readonly data: Buffer;
}

/** What a parent, a root item or a superblock says about a block. */
export interface BlockPointer {
  readonly bytenr: number;
  readonly level?: number;
  readonly generation?: bigint;
}

export function maxItemSize(nodeSize: number): number {
  return nodeSize - BlockHeader.size - LeafSlot.size;
}

export function maxChildren(nodeSize: number): number {
  return Math.floor((nodeSize - BlockHeader.size) / NodeSlot.size);
}

const HEADER_SIZE = BlockHeader.size;
const COUNT_AT = BlockHeader.offsetOf.count;
const LEVEL_AT = BlockHeader.offsetOf.level;
const TYPE_AT = Key.offsetOf.type;
const OFFSET_AT = Key.offsetOf.offset;
const DATA_OFFSET_AT = LeafSlot.offsetOf.offset;
const DATA_SIZE_AT = LeafSlot.offsetOf.size;
const soughtKey = Buffer.alloc(Key.size);

/** A node or leaf, read in place. Slots are trusted: the reader has checked the layout. */
export class TreeBlock {
  readonly level: number;
  readonly slotSize: number;

  constructor(readonly bytes: Buffer) {
    this.level = bytes[LEVEL_AT] as number;
    this.slotSize = this.level === 0 ? LeafSlot.size : NodeSlot.size;
  }

  get count(): number {
    return readU32(this.bytes, COUNT_AT);
  }

  get bytenr(): number {
    return BlockHeader.get.bytenr(this.bytes);
  }

  get generation(): bigint {
    return BlockHeader.get.generation(this.bytes);
  }

  get owner(): bigint {
    return BlockHeader.get.owner(this.bytes);
  }

  get flags(): bigint {
    return BlockHeader.get.flags(this.bytes);
  }

  /** Where a slot, and so its key, starts in `bytes`. */
  slotStart(slot: number): number {
    return HEADER_SIZE + slot * this.slotSize;
  }

  objectidAt(slot: number): bigint {
    return u64.read(this.bytes, this.slotStart(slot));
  }

  typeAt(slot: number): number {
    return this.bytes[this.slotStart(slot) + TYPE_AT] as number;
  }

  offsetAt(slot: number): bigint {
    return u64.read(this.bytes, this.slotStart(slot) + OFFSET_AT);
  }

  keyAt(slot: number): Key {
    return { objectid: this.objectidAt(slot), type: this.typeAt(slot), offset: this.offsetAt(slot) };
  }

  /** The first slot whose key is `key`, or else `~slot` for the slot where it would go. */
  search(key: Key): number {
    writeKey(soughtKey, 0, key);
    let low = 0;
    let high = this.count;
    while (low < high) {
      const middle = (low + high) >>> 1;
      const order = compareKeyBytes(this.bytes, this.slotStart(middle), soughtKey, 0);
      if (order === 0) return middle;
      if (order < 0) low = middle + 1;
      else high = middle;
    }
    return ~low;
  }

  /** Where an item's data starts in `bytes`. */
  dataStart(slot: number): number {
    return HEADER_SIZE + readU32(this.bytes, this.slotStart(slot) + DATA_OFFSET_AT);
  }

  dataSize(slot: number): number {
    return readU32(this.bytes, this.slotStart(slot) + DATA_SIZE_AT);
  }

  dataAt(slot: number): Buffer {
    const start = this.dataStart(slot);
    return this.bytes.subarray(start, start + this.dataSize(slot));
  }

  itemAt(slot: number): Item {
    return { key: this.keyAt(slot), data: this.dataAt(slot) };
  }

  childAt(slot: number): number {
    return NodeSlot.get.child(this.bytes, this.slotStart(slot));
  }

  childGenerationAt(slot: number): bigint {
    return NodeSlot.get.generation(this.bytes, this.slotStart(slot));
  }

  /** Where the data of a leaf's last item starts. */
  get dataFloor(): number {
    return this.level > 0 || this.count === 0 ? this.bytes.length : this.dataStart(this.count - 1);
  }

  get freeBytes(): number {
    return this.dataFloor - this.slotStart(this.count);
  }
}
