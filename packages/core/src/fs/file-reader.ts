import { type Filesystem, readData } from "../btree/index.ts";
import { Compression, decompress, MAX_COMPRESSED_EXTENT } from "../compression/index.ts";
import { BtrfsError, damaged } from "../errors.ts";
import {
  type DiskExtent,
  decodeFileExtent,
  type FileExtent,
  FileExtentType,
  fileExtentLength,
  hasFlag,
  InodeFlag,
  type InodeItem,
  ItemType,
  makeKey,
  showTree,
  U64_MAX,
  untilZero,
} from "../format/index.ts";
import { alignDown, alignUp, KiB, maxBigint, minBigint } from "../numbers.ts";
import type { DataRange, FileContents } from "./file-source.ts";
import { type InodeId, readInode } from "./inode.ts";

export interface PlacedExtent {
  /** In the file. */
  readonly start: bigint;
  readonly end: bigint;
  readonly extent: FileExtent;
}

/** The extent items that overlap a part of a file, holes and preallocated ones too. */
export function* fileExtents(
  filesystem: Filesystem,
  id: InodeId,
  from = 0n,
  to = U64_MAX,
): Generator<PlacedExtent, void> {
  const tree = filesystem.tree(id.tree);
  const keyAt = (offset: bigint) => makeKey(id.inode, ItemType.EXTENT_DATA, offset);
  const before = from > 0n ? tree.atOrBefore(keyAt(from))?.key : undefined;
  const min = before?.objectid === id.inode && before.type === ItemType.EXTENT_DATA ? before : keyAt(from);
  if (to <= from) return;
  for (const { key, data } of tree.items({ min, max: keyAt(to - 1n) })) {
    const extent = decodeFileExtent(data);
    const end = key.offset + fileExtentLength(extent);
    if (end > from) yield { start: key.offset, end, extent };
  }
}

/** Whether an extent holds bytes. The others read as zeros. */
export function holdsData(extent: FileExtent): boolean {
  return extent.inline !== undefined || (extent.type === FileExtentType.REGULAR && extent.diskBytenr !== 0);
}

/** Saves an allocation for each small file, whose last sector is read whole. */
const spareSectors = Buffer.allocUnsafeSlow(64 * KiB);

/** The contents of a regular file or a symlink, decompressed and verified. */
export class FileReader implements FileContents {
  /** Reads in order meet the same compressed extent several times running. */
  private lastDecoded?: { readonly bytenr: number; readonly bytes: Buffer };

  /** The extent of the range that `ranges` gave last, which is what is usually read next. */
  protected latest?: PlacedExtent;

  constructor(
    protected readonly filesystem: Filesystem,
    protected readonly id: InodeId,
    protected readonly inode: InodeItem = readInode(filesystem, id),
  ) {}

  *ranges(): Generator<DataRange, void> {
    let covered = 0n;
    for (const placed of fileExtents(this.filesystem, this.id, 0n, this.inode.size)) {
      const { start, end, extent } = placed;
      if (start < covered) throw this.damage(`overlapping extents at ${start}`);
      covered = minBigint(end, this.inode.size);
      if (!holdsData(extent) || covered === start) continue;
      this.validate(extent);
      this.latest = placed;
      yield { offset: start, length: Number(covered - start) };
    }
  }

  read(into: Buffer, offset: bigint): void {
    const to = offset + BigInt(into.length);
    const { latest } = this;
    if (latest && latest.start <= offset && to <= latest.end) {
      this.readExtent(into, latest.extent, Number(offset - latest.start));
      return;
    }
    let filled = 0;
    for (const { start, end, extent } of fileExtents(this.filesystem, this.id, offset, to)) {
      if (!holdsData(extent)) continue;
      const from = maxBigint(start, offset);
      const at = Number(from - offset);
      if (at > filled) into.fill(0, filled, at);
      filled = Number(minBigint(end, to) - offset);
      this.readExtent(into.subarray(at, filled), extent, Number(from - start));
    }
    into.fill(0, filled);
  }

  close(): void {}

  /** The sectors of an extent as they are stored, compressed or not. */
  readStored(logical: number, length: number): Buffer {
    const bytes = Buffer.allocUnsafe(length);
    this.readSectors(bytes, logical);
    return bytes;
  }

  private damage(what: string): BtrfsError {
    return damaged(`inode ${this.id.inode} of ${showTree(this.id.tree)} has ${what}`);
  }

  protected validate(extent: FileExtent): void {
    if (extent.encryption !== 0 || extent.otherEncoding !== 0) {
      throw new BtrfsError("unsupported", `inode ${this.id.inode} of ${showTree(this.id.tree)} is encrypted`);
    }
    const isCompressed = extent.compression !== Compression.NONE;
    const storedSize = extent.inline?.length ?? (extent as DiskExtent).diskNumBytes;
    if ((isCompressed || extent.inline) && Math.max(Number(extent.ramBytes), storedSize) > MAX_COMPRESSED_EXTENT) {
      throw this.damage("an extent that is too large to be compressed or inline");
    }
    if (extent.inline) return;
    const { diskBytenr, diskNumBytes, offset, numBytes, ramBytes } = extent;
    if (diskBytenr % this.filesystem.sectorSize !== 0 || diskNumBytes % this.filesystem.sectorSize !== 0) {
      throw this.damage(`an unaligned extent at ${diskBytenr}`);
    }
    if (offset + numBytes > (isCompressed ? ramBytes : diskNumBytes)) {
      throw this.damage(`a part past the end of the extent at ${diskBytenr}`);
    }
    const chunk = this.filesystem.volume.chunkAt(diskBytenr);
    if (diskBytenr + diskNumBytes > chunk.start + chunk.length)
      throw this.damage(`an extent past its chunk at ${diskBytenr}`);
  }

  private readExtent(into: Buffer, extent: FileExtent, skip: number): void {
    const { sectorSize } = this.filesystem;
    this.validate(extent);
    if (extent.inline) {
      decompress(extent.compression, extent.inline, Number(extent.ramBytes), sectorSize).copy(into, 0, skip);
      return;
    }
    const from = Number(extent.offset) + skip;
    if (extent.compression !== Compression.NONE) this.decoded(extent).copy(into, 0, from);
    else if (from % sectorSize === 0 && into.length % sectorSize === 0)
      this.readSectors(into, extent.diskBytenr + from);
    else {
      const first = alignDown(from, sectorSize);
      const length = alignUp(from + into.length, sectorSize) - first;
      const sectors = length <= spareSectors.length ? spareSectors.subarray(0, length) : Buffer.allocUnsafe(length);
      this.readSectors(sectors, extent.diskBytenr + first);
      into.set(sectors.subarray(from - first, from - first + into.length));
    }
  }

  private decoded({ diskBytenr, diskNumBytes, compression, ramBytes }: DiskExtent): Buffer {
    if (this.lastDecoded?.bytenr !== diskBytenr || this.lastDecoded.bytes.length !== Number(ramBytes)) {
      const stored = this.readStored(diskBytenr, diskNumBytes);
      this.lastDecoded = {
        bytenr: diskBytenr,
        bytes: decompress(compression, stored, Number(ramBytes), this.filesystem.sectorSize),
      };
    }
    return this.lastDecoded.bytes;
  }

  protected readSectors(into: Buffer, logical: number): void {
    if (hasFlag(this.inode.flags, InodeFlag.NODATASUM)) this.filesystem.volume.read(into, logical);
    else readData(this.filesystem, into, logical, { requireChecksums: true });
  }
}

const PATH_MAX = 4096n;

export function readLinkTarget(filesystem: Filesystem, id: InodeId, inode = readInode(filesystem, id)): Buffer {
  const target = Buffer.allocUnsafe(Number(minBigint(inode.size, PATH_MAX)));
  new FileReader(filesystem, id, inode).read(target, 0n);
  // Old converters stored the terminating zero.
  return untilZero(target);
}
