// What the items of one inode add up to. They may lie in many leaves, so a tally can take in the one that follows it.
import {
  alignUp,
  DirItem,
  DiskExtent,
  encodeInodeRef,
  FileExtentType,
  fileTypeOf,
  InodeExtref,
  InodeItem,
  InodeRef,
  ItemType,
  Key,
  nameHash,
  readU32,
  type TreeBlock,
  u16,
} from "@btrfs-toolbox/core";
import { KEY_OFFSET_AT, keyOffsetNumber, mix, mixField, type RangeTable, readNumber } from "../in-place.ts";

export const Seen = {
  INODE_ITEM: 1,
  ENTRIES: 2,
  EXTENTS: 4,
  COMPRESSED: 8,
  WITH_CHECKSUMS: 16,
  WITHOUT_CHECKSUMS: 32,
  OVERLAP: 64,
  OWN_PARENT: 128,
  /** An extent that is not plain and inline, as the target of a symlink is. */
  STORED: 256,
  SUMMED_PREALLOC: 512,
} as const;

const [INODE, ENTRY, EXTENT] = [InodeItem.offsetOf, DirItem.offsetOf, DiskExtent.offsetOf];
const DOT_DOT = encodeInodeRef({ parent: 256n, index: 0n, name: Buffer.from("..") });
/** Keeps apart the three lists that one sum compares. */
const Salt = { INDEXED: 1, HASHED: 2, TYPED: 3 } as const;

export const BUCKET_COUNT = 2 ** 18;
export const bucketOf = (inodeFingerprint: number): number => inodeFingerprint & (BUCKET_COUNT - 1);

function typeFingerprint(inodeFingerprint: number, fileType: number): number {
  return mix(mix(inodeFingerprint, Salt.TYPED), fileType);
}

export class InodeTally {
  seen = 0;
  mode = 0;
  nlink = 0;
  flags = 0;
  size = 0;
  nbytes = 0;
  links = 0;
  /** The directory of its last name. */
  parent = 0;
  nameBytes = 0;
  extentBytes = 0;
  extentsStart = 0;
  extentsEnd = 0;
  /** Between two extents. */
  firstGap = Infinity;
  /**
   * Fingerprints that cancel over a whole tree: each inode reference against a directory index, each index against a
   * directory item, and the type in each index against its inode's.
   */
  names = 0;

  constructor(
    readonly inode: bigint,
    readonly fingerprint: number,
    /** Also gets each part of `names`, at the `bucketOf` the inode that the name is for. */
    private readonly buckets?: Int32Array,
  ) {}

  /** What the inode's own type adds to `names`, once all its items have been seen. */
  get typed(): number {
    return Math.imul(
      typeFingerprint(this.fingerprint, fileTypeOf(this.mode)),
      this.links - (this.has(Seen.OWN_PARENT) ? 1 : 0),
    );
  }

  has(seen: number): boolean {
    return (this.seen & seen) !== 0;
  }

  copy(): InodeTally {
    return Object.assign(new InodeTally(this.inode, this.fingerprint), this);
  }

  append(next: InodeTally): void {
    if (next.has(Seen.INODE_ITEM)) {
      const { mode, nlink, flags, size, nbytes } = next;
      Object.assign(this, { mode, nlink, flags, size, nbytes });
    }
    if (next.has(Seen.EXTENTS)) this.cover(next.extentsStart, next.extentsEnd);
    this.seen |= next.seen;
    this.links += next.links;
    this.parent = next.parent || this.parent;
    this.nameBytes += next.nameBytes;
    this.extentBytes += next.extentBytes;
    this.firstGap = Math.min(this.firstGap, next.firstGap);
    this.names = (this.names + next.names) | 0;
  }

  addItem(leaf: TreeBlock, slot: number, sectorSize: number, checksums: RangeTable): void {
    const type = leaf.typeAt(slot);
    if (type === ItemType.INODE_ITEM) this.addInodeItem(leaf.bytes, leaf.dataStart(slot));
    else if (type === ItemType.INODE_REF || type === ItemType.INODE_EXTREF) this.addLinks(leaf, slot);
    else if (type === ItemType.DIR_ITEM || type === ItemType.DIR_INDEX) this.addEntries(leaf, slot);
    else if (type === ItemType.EXTENT_DATA) this.addExtent(leaf, slot, sectorSize, checksums);
  }

  addName(target: number, part: number): void {
    this.names = (this.names + part) | 0;
    if (this.buckets) this.buckets[bucketOf(target)] = (this.buckets[bucketOf(target)] as number) + part;
  }

  private addInodeItem(bytes: Buffer, at: number): void {
    this.seen |= Seen.INODE_ITEM;
    this.mode = readU32(bytes, at + INODE.mode);
    this.nlink = readU32(bytes, at + INODE.nlink);
    this.flags = readU32(bytes, at + INODE.flags);
    this.size = readNumber(bytes, at + INODE.size);
    this.nbytes = readNumber(bytes, at + INODE.nbytes);
  }

  private addLinks(leaf: TreeBlock, slot: number): void {
    const { bytes } = leaf;
    const isExtended = leaf.typeAt(slot) === ItemType.INODE_EXTREF;
    const { size, offsetOf } = isExtended ? InodeExtref : InodeRef;
    for (let at = leaf.dataStart(slot), end = at + leaf.dataSize(slot); at < end; this.links++) {
      const parentAt = isExtended ? at : leaf.slotStart(slot) + KEY_OFFSET_AT;
      const nameEnd = at + size + u16.read(bytes, at + offsetOf.nameLength);
      const parent = mixField(0, bytes, parentAt);
      this.parent = readNumber(bytes, parentAt);
      if (this.parent === 256 && this.inode === 256n && DOT_DOT.compare(bytes, at, nameEnd) === 0)
        this.seen |= Seen.OWN_PARENT;
      else {
        const name = mix(mix(parent, nameHash(bytes, at + size, nameEnd)), this.fingerprint);
        this.addName(this.fingerprint, mixField(mix(name, Salt.INDEXED), bytes, at + offsetOf.index));
      }
      at = nameEnd;
    }
  }

  private addEntries(leaf: TreeBlock, slot: number): void {
    const { bytes } = leaf;
    const isIndex = leaf.typeAt(slot) === ItemType.DIR_INDEX;
    this.seen |= Seen.ENTRIES;
    for (let at = leaf.dataStart(slot), end = at + leaf.dataSize(slot); at < end; ) {
      const nameAt = at + DirItem.size;
      const length = u16.read(bytes, at + ENTRY.nameLength);
      const target = mixField(0, bytes, at);
      const fileType = bytes[at + ENTRY.type] as number;
      const keyType = bytes[at + Key.offsetOf.type] as number;
      const name = mix(mix(this.fingerprint, nameHash(bytes, nameAt, nameAt + length)), target);
      const hashed = mix(mix(name, Salt.HASHED), fileType * 256 + keyType);
      let sum = isIndex ? hashed : -hashed;
      if (isIndex && keyType !== ItemType.ROOT_ITEM) {
        sum -= mixField(mix(name, Salt.INDEXED), bytes, leaf.slotStart(slot) + KEY_OFFSET_AT);
        sum -= typeFingerprint(target, fileType);
      }
      this.addName(target, sum);
      this.nameBytes += length;
      at = nameAt + length + u16.read(bytes, at + ENTRY.valueLength);
    }
  }

  private addExtent(leaf: TreeBlock, slot: number, sectorSize: number, checksums: RangeTable): void {
    const { bytes } = leaf;
    const at = leaf.dataStart(slot);
    const type = bytes[at + EXTENT.type];
    const start = keyOffsetNumber(leaf, slot);
    const length = readNumber(bytes, at + (type === FileExtentType.INLINE ? EXTENT.ramBytes : EXTENT.numBytes));
    // A hole can be too long for `alignUp` to be exact.
    this.cover(start, start + (length % sectorSize === 0 ? length : alignUp(length, sectorSize)));
    const address = type === FileExtentType.INLINE ? undefined : readNumber(bytes, at + EXTENT.diskBytenr);
    if (address !== 0) this.extentBytes += length;
    if (address !== undefined || bytes[at + EXTENT.compression] !== 0) this.seen |= Seen.STORED;
    if (!address) return;
    const isCompressed = bytes[at + EXTENT.compression] !== 0;
    const from = isCompressed ? address : address + readNumber(bytes, at + EXTENT.offset);
    const stored = isCompressed ? readNumber(bytes, at + EXTENT.diskNumBytes) : length;
    const covered = checksums.covered(from, from + stored);
    if (type === FileExtentType.PREALLOC) {
      if (covered > 0) this.seen |= Seen.SUMMED_PREALLOC;
      return;
    }
    if (isCompressed) this.seen |= Seen.COMPRESSED;
    if (covered > 0) this.seen |= Seen.WITH_CHECKSUMS;
    if (covered < stored) this.seen |= Seen.WITHOUT_CHECKSUMS;
  }

  private cover(start: number, end: number): void {
    if (!this.has(Seen.EXTENTS)) this.extentsStart = start;
    else if (start < this.extentsEnd) this.seen |= Seen.OVERLAP;
    else if (start > this.extentsEnd) this.firstGap = Math.min(this.firstGap, this.extentsEnd);
    this.seen |= Seen.EXTENTS;
    this.extentsEnd = end;
  }
}
