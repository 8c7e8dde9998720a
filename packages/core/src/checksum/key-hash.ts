// The hashes that stand in keys. They are CRC-32C whatever checksum the filesystem uses.
import { compareBigints, type ExtentRef, ItemType, u64 } from "../format/index.ts";
import { rawCrc32c } from "./crc32c.ts";

/** The key offset of a DIR_ITEM or an XATTR_ITEM. */
export function nameHash(name: Uint8Array, start = 0, end = name.length): number {
  return rawCrc32c(~1, name, start, end);
}

/** The key offset of an INODE_EXTREF. */
export function extrefHash(parent: bigint, name: Uint8Array): number {
  return rawCrc32c(Number(parent & 0xffff_ffffn), name);
}

const fields = Buffer.alloc(3 * u64.size);

/** `dataRefHash` of the reference that is stored at `at`. */
export function storedDataRefHash(bytes: Uint8Array, at: number): bigint {
  // By 31, not 32: an old slip that the format has kept.
  return (BigInt(rawCrc32c(~0, bytes, at, at + 8)) << 31n) ^ BigInt(rawCrc32c(~0, bytes, at + 8, at + 24));
}

/** The first key offset to try for an EXTENT_DATA_REF; after a collision it is the next free one. */
export function dataRefHash(root: bigint, inode: bigint, offset: bigint): bigint {
  u64.write(fields, 0, root);
  u64.write(fields, 8, inode);
  u64.write(fields, 16, offset);
  return storedDataRefHash(fields, 0);
}

/** The key offset that a reference has as an item of its own. */
export function refKeyOffset(ref: ExtentRef): bigint {
  if (ref.type === ItemType.EXTENT_DATA_REF) return dataRefHash(ref.root, ref.inode, ref.offset);
  return ref.type === ItemType.TREE_BLOCK_REF ? ref.root : BigInt(ref.parent);
}

/** The order that the kernel demands of inline references. */
export function compareInlineRefs(a: ExtentRef, b: ExtentRef): number {
  return a.type - b.type || compareBigints(refKeyOffset(b), refKeyOffset(a));
}
