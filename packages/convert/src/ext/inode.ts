import {
  type FileAttributes,
  fixedBytes,
  isDevice,
  Mode,
  modeType,
  rawCrc32c,
  readU32,
  struct,
  type Timestamp,
  u16,
  u32,
} from "@btrfs-toolbox/core";
import { splitDeviceNumber, translateFlags } from "../source/attributes.ts";
import type { Blocks } from "../source/blocks.ts";
import { crcOfNumber, ExtIncompat, type ExtSuperblock } from "./superblock.ts";

export interface ExtVolume {
  readonly superblock: ExtSuperblock;
  readonly blocks: Blocks;
  readonly inodeTables: readonly number[];
}

const MAP_SIZE = 60;

/** The fields from `extraSize` on are there only as far as it says. */
const Layout = struct({
  mode: u16,
  uidLow: u16,
  sizeLow: u32,
  atime: u32,
  ctime: u32,
  mtime: u32,
  deletionTime: u32,
  gidLow: u16,
  links: u16,
  sectorsLow: u32,
  flags: u32,
  version: u32,
  map: fixedBytes(MAP_SIZE),
  generation: u32,
  xattrBlockLow: u32,
  sizeHigh: u32,
  fragment: u32,
  sectorsHigh: u16,
  xattrBlockHigh: u16,
  uidHigh: u16,
  gidHigh: u16,
  checksumLow: u16,
  reserved: u16,
  extraSize: u16,
  checksumHigh: u16,
  ctimeExtra: u32,
  mtimeExtra: u32,
  atimeExtra: u32,
  creationTime: u32,
  creationTimeExtra: u32,
});
const { get, offsetOf } = Layout;

export const ExtFlag = { EXTENTS: 0x80000, XATTR_VALUE: 0x200000, INLINE_DATA: 0x10000000 } as const;

/** An inode that is in use. */
export class ExtInode {
  readonly mode: number;
  readonly flags: number;
  readonly links: number;
  readonly size: number;
  /** What the checksums of its blocks start from. */
  readonly seed?: number;
  private readonly bytes: Buffer;
  private readonly fieldsEnd: number;

  constructor(
    readonly volume: ExtVolume,
    readonly number: number,
  ) {
    const { superblock, blocks, inodeTables } = volume;
    const { inodesPerGroup, inodeSize, blockSize } = superblock;
    const table = inodeTables[Math.floor((number - 1) / inodesPerGroup)];
    if (table === undefined) throw this.damage("does not exist");
    const position = ((number - 1) % inodesPerGroup) * inodeSize;
    const at = position % blockSize;
    const bytes = blocks.read(table + Math.floor(position / blockSize)).subarray(at, at + inodeSize);
    this.bytes = bytes;
    this.mode = get.mode(bytes);
    this.flags = get.flags(bytes);
    this.links = get.links(bytes);
    const hasLargeSize = modeType(this.mode) === Mode.FILE || superblock.incompat & ExtIncompat.LARGEDIR;
    this.size = get.sizeLow(bytes) + (hasLargeSize ? get.sizeHigh(bytes) * 2 ** 32 : 0);
    this.fieldsEnd = offsetOf.extraSize + (inodeSize > offsetOf.extraSize ? get.extraSize(bytes) : 0);
    if (this.links === 0) throw this.damage("has a name but is deleted");
    if (this.fieldsEnd > inodeSize || !Number.isSafeInteger(this.size)) throw this.damage("has an impossible size");
    if (superblock.seed === undefined) return;
    this.seed = crcOfNumber(crcOfNumber(superblock.seed, number), get.generation(bytes));
    if (!this.matchesChecksum(this.seed)) throw this.damage("has a wrong checksum");
  }

  damage(what: string): Error {
    return this.volume.blocks.damage(`inode ${this.number} ${what}`);
  }

  /** Block numbers, the root of an extent tree, a device number, a link's target or inline data. */
  get map(): Buffer {
    return this.bytes.subarray(offsetOf.map, offsetOf.map + MAP_SIZE);
  }

  /** The room after the fields, for extended attributes. */
  get spare(): Buffer {
    return this.bytes.subarray(this.fieldsEnd);
  }

  get xattrBlock(): number {
    const isWide = this.volume.superblock.incompat & ExtIncompat.BIT64;
    return get.xattrBlockLow(this.bytes) + (isWide ? get.xattrBlockHigh(this.bytes) * 2 ** 32 : 0);
  }

  attributes(): FileAttributes {
    const { bytes, mode } = this;
    const hasCreationTime = this.fieldsEnd >= offsetOf.creationTimeExtra;
    return {
      mode,
      uid: get.uidLow(bytes) + get.uidHigh(bytes) * 2 ** 16,
      gid: get.gidLow(bytes) + get.gidHigh(bytes) * 2 ** 16,
      size: BigInt(this.size),
      device: isDevice(mode) ? splitDeviceNumber(readU32(this.map, 0) & 0xffff || readU32(this.map, 4)) : undefined,
      atime: this.time(offsetOf.atime, offsetOf.atimeExtra),
      mtime: this.time(offsetOf.mtime, offsetOf.mtimeExtra),
      ctime: this.time(offsetOf.ctime, offsetOf.ctimeExtra),
      otime: hasCreationTime ? this.time(offsetOf.creationTime, offsetOf.creationTimeExtra) : undefined,
      flags: translateFlags(this.flags),
    };
  }

  /** Signed seconds. The extra field holds nanoseconds above two bits that count spans of 2^32 seconds. */
  private time(at: number, extraAt: number): Timestamp {
    const extra = extraAt + 4 <= this.fieldsEnd ? readU32(this.bytes, extraAt) : 0;
    const seconds = (readU32(this.bytes, at) | 0) + (extra & 3) * 2 ** 32;
    return { seconds: BigInt(seconds), nanoseconds: Math.min(extra >>> 2, 999_999_999) };
  }

  /** The sum is taken with its own fields zeroed. They are put back, since the block is cached. */
  private matchesChecksum(seed: number): boolean {
    const { bytes } = this;
    const hasHigh = this.fieldsEnd >= offsetOf.ctimeExtra;
    const [low, high] = [get.checksumLow(bytes), hasHigh ? get.checksumHigh(bytes) : 0];
    const store = (lowHalf: number, highHalf: number): void => {
      Layout.set.checksumLow(bytes, 0, lowHalf);
      if (hasHigh) Layout.set.checksumHigh(bytes, 0, highHalf);
    };
    store(0, 0);
    const sum = rawCrc32c(seed, bytes);
    store(low, high);
    return (sum & 0xffff) === low && (!hasHigh || sum >>> 16 === high);
  }
}
