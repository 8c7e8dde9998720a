import { fixedBytes, requireBytes, struct, u16, u32, u64, type ValueOf } from "./struct.ts";
import { Timestamp } from "./time.ts";

/** Key: (inode, INODE_ITEM, 0). */
export const InodeItem = struct({
  generation: u64,
  transid: u64,
  size: u64,
  nbytes: u64,
  blockGroup: u64,
  nlink: u32,
  uid: u32,
  gid: u32,
  mode: u32,
  rdev: u64,
  flags: u64,
  sequence: u64,
  reserved: fixedBytes(32),
  atime: Timestamp,
  ctime: Timestamp,
  mtime: Timestamp,
  otime: Timestamp,
});
export type InodeItem = ValueOf<typeof InodeItem>;

export const InodeFlag = {
  NODATASUM: 1n << 0n,
  NODATACOW: 1n << 1n,
  READONLY: 1n << 2n,
  NOCOMPRESS: 1n << 3n,
  PREALLOC: 1n << 4n,
  SYNC: 1n << 5n,
  IMMUTABLE: 1n << 6n,
  APPEND: 1n << 7n,
  NODUMP: 1n << 8n,
  NOATIME: 1n << 9n,
  DIRSYNC: 1n << 10n,
  COMPRESS: 1n << 11n,
  /** Only in a root item's inode: its flags and limit are initialised. */
  ROOT_ITEM_INIT: 1n << 31n,
  RO_VERITY: 1n << 32n,
} as const;

/** The type bits of a mode. */
export const Mode = {
  FIFO: 0o010000,
  CHRDEV: 0o020000,
  DIR: 0o040000,
  BLKDEV: 0o060000,
  FILE: 0o100000,
  SYMLINK: 0o120000,
  SOCK: 0o140000,
} as const;

export function modeType(mode: number): number {
  return mode & 0o170000;
}

export function isDevice(mode: number): boolean {
  return modeType(mode) === Mode.CHRDEV || modeType(mode) === Mode.BLKDEV;
}

/** btrfs stores the kernel's own form of a device number: 12 bits of major above 20 of minor. */
export function encodeDeviceNumber({ major, minor }: { major: number; minor: number }): bigint {
  return (BigInt(major) << 20n) | BigInt(minor);
}

export function decodeDeviceNumber(rdev: bigint): { major: number; minor: number } {
  return { major: Number((rdev >> 20n) & 0xfffn), minor: Number(rdev & 0xfffffn) };
}

export const MAX_NAME_LENGTH = 255;
export const MAX_LINKS = 65535;

/** Names of an inode in one directory, end to end. Key: (inode, INODE_REF, parent directory). The name follows. */
export const InodeRef = struct({ index: u64, nameLength: u16 });
/** Names for which the INODE_REF item has no room. Key: (inode, INODE_EXTREF, hash of parent and name). */
export const InodeExtref = struct({ parent: u64, index: u64, nameLength: u16 });

/** One name of an inode. */
export interface InodeLink {
  readonly parent: bigint;
  readonly index: bigint;
  readonly name: Buffer;
}

/** `parent` is the key's offset for an INODE_REF item, and absent for an INODE_EXTREF item. */
export function decodeInodeLinks(data: Buffer, parent?: bigint): InodeLink[] {
  const layout = parent === undefined ? InodeExtref : InodeRef;
  const links: InodeLink[] = [];
  for (let at = 0; at < data.length; ) {
    const { index, nameLength } = layout.read(data, at);
    const nameAt = at + layout.size;
    requireBytes(data, nameAt, nameLength);
    const name = data.subarray(nameAt, nameAt + nameLength);
    links.push({ parent: parent ?? InodeExtref.get.parent(data, at), index, name });
    at = nameAt + nameLength;
  }
  return links;
}

export function encodeInodeRef({ index, name }: InodeLink): Buffer {
  return InodeRef.encode({ index, nameLength: name.length }, name);
}

export function encodeInodeExtref({ parent, index, name }: InodeLink): Buffer {
  return InodeExtref.encode({ parent, index, nameLength: name.length }, name);
}
