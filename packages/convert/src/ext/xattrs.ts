// Extended attributes: listed in the inode and in one block, with each value beside the list or in an inode of its own.
import {
  ACCESS_ACL,
  alignUp,
  DEFAULT_ACL,
  rawCrc32c,
  readU32,
  struct,
  u8,
  u16,
  u32,
  type Xattr,
} from "@btrfs-toolbox/core";
import { MAX_XATTR_VALUE, translateXattr } from "../source/attributes.ts";
import { mapBlocks } from "./block-map.ts";
import { ExtFlag, ExtInode } from "./inode.ts";
import { crcOfNumber } from "./superblock.ts";

const MAGIC = 0xea020000;
const BLOCK_HEADER_SIZE = 32;
const BLOCK_CHECKSUM_AT = 16;
const Entry = struct({ nameLength: u8, prefix: u8, valueAt: u16, valueInode: u32, valueSize: u32, hash: u32 });

/** Linux shows no attribute with another prefix. */
const PREFIXES: Readonly<Record<number, string>> = {
  1: "user.",
  2: ACCESS_ACL,
  3: DEFAULT_ACL,
  4: "trusted.",
  6: "security.",
};
const SYSTEM_PREFIX = 7;

interface Stored {
  readonly prefix: number;
  readonly suffix: Buffer;
  readonly value: Buffer;
}

function valueInInode(owner: ExtInode, number: number, size: number): Buffer {
  const holder = new ExtInode(owner.volume, number);
  if (!(holder.flags & ExtFlag.XATTR_VALUE) || holder.size !== size || size > MAX_XATTR_VALUE) {
    throw holder.damage(`does not hold the attribute that inode ${owner.number} says it does`);
  }
  return mapBlocks(holder).readAll();
}

/** The list starts at `first`. Values are placed from the start of `area`. */
function readList(inode: ExtInode, area: Buffer, first: number): Stored[] {
  const within = (at: number, length: number): Buffer => {
    if (at + length > area.length) throw inode.damage("has a malformed list of attributes");
    return area.subarray(at, at + length);
  };
  const list: Stored[] = [];
  for (let at = first; at + 4 <= area.length && readU32(area, at) !== 0; ) {
    const { nameLength, prefix, valueAt, valueInode, valueSize } = Entry.read(within(at, Entry.size));
    const value = valueInode ? valueInInode(inode, valueInode, valueSize) : within(valueSize && valueAt, valueSize);
    list.push({ prefix, suffix: within(at + Entry.size, nameLength), value });
    at += alignUp(Entry.size + nameLength, 4);
  }
  return list;
}

function listInInode(inode: ExtInode): Stored[] {
  const { spare } = inode;
  return spare.length >= 4 && readU32(spare, 0) === MAGIC ? readList(inode, spare.subarray(4), 0) : [];
}

function listInBlock(inode: ExtInode): Stored[] {
  const number = inode.xattrBlock;
  if (number === 0) return [];
  const block = inode.volume.blocks.read(number);
  if (readU32(block, 0) !== MAGIC) throw inode.damage("has a bad attribute block");
  const { seed } = inode.volume.superblock;
  if (seed !== undefined) {
    const head = rawCrc32c(
      crcOfNumber(crcOfNumber(seed, number), Math.floor(number / 2 ** 32)),
      block,
      0,
      BLOCK_CHECKSUM_AT,
    );
    if (rawCrc32c(crcOfNumber(head, 0), block, BLOCK_CHECKSUM_AT + 4) !== readU32(block, BLOCK_CHECKSUM_AT)) {
      throw inode.damage("has an attribute block with a wrong checksum");
    }
  }
  return readList(inode, block, BLOCK_HEADER_SIZE);
}

export function readExtXattrs(inode: ExtInode): Xattr[] {
  const xattrs: Xattr[] = [];
  for (const { prefix, suffix, value } of [...listInInode(inode), ...listInBlock(inode)]) {
    const start = PREFIXES[prefix];
    if (start === undefined) continue;
    xattrs.push(translateXattr(Buffer.concat([Buffer.from(start), suffix]), value, (what) => inode.damage(what)));
  }
  return xattrs;
}

/** The inline data that does not fit in the place of the block map. */
export function inlineRemainder(inode: ExtInode): Buffer {
  const stored = listInInode(inode).find(
    ({ prefix, suffix }) => prefix === SYSTEM_PREFIX && suffix.toString() === "data",
  );
  return stored?.value ?? Buffer.alloc(0);
}
