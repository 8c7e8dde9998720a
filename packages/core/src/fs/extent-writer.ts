import { Compression, type CompressionSetting, MAX_COMPRESSED_EXTENT } from "../compression/index.ts";
import {
  type DiskExtent,
  encodeFileExtent,
  type FileExtent,
  FileExtentType,
  fileExtentLength,
  hasFlag,
  Incompat,
  InodeFlag,
  type InodeItem,
  ItemType,
  type Key,
  MAX_EXTENT_SIZE,
  makeKey,
} from "../format/index.ts";
import { addChecksums, dataRef, requireOverwritable, type Transaction } from "../transaction/index.ts";
import { compressionFeature, type Encoded, encodeInline, encodeSectors, isCompressing } from "./extent-encoding.ts";
import { fileExtents } from "./file-reader.ts";
import { type InodeId, readInode } from "./inode.ts";
import { requireWritableSubvolume, updateInode } from "./inode-writer.ts";

const PLAIN = { compression: Compression.NONE, encryption: 0, otherEncoding: 0 };

/** Which part of a compressed extent's decoded bytes a file shows. */
export type ExtentView = Pick<DiskExtent, "ramBytes" | "offset" | "numBytes">;

/** Edits the extent items of one file, and keeps references and `nbytes` in step. Offsets are whole sectors. */
export class ExtentWriter {
  /** `finish` stores its size, byte count and flags. */
  readonly inode: InodeItem;
  readonly sector: bigint;

  constructor(
    readonly transaction: Transaction,
    readonly id: InodeId,
  ) {
    requireWritableSubvolume(transaction, id.tree);
    this.inode = readInode(transaction.filesystem, id);
    this.sector = BigInt(transaction.filesystem.sectorSize);
  }

  roundDown(offset: bigint): bigint {
    return offset - (offset % this.sector);
  }

  roundUp(offset: bigint): bigint {
    return this.roundDown(offset + this.sector - 1n);
  }

  /** Into a range that has no item. */
  insert(start: bigint, extent: FileExtent): void {
    this.transaction.put(this.id.tree, this.keyAt(start), encodeFileExtent(extent));
    this.transaction.filesystem.superblock.incompatFlags |= compressionFeature(extent.compression);
    this.account(start, extent, 1);
  }

  /** Leaves no item in a range. An inline extent goes whole. */
  clear(from: bigint, to: bigint): void {
    for (const { start, end, extent } of fileExtents(this.transaction.filesystem, this.id, from, to)) {
      this.transaction.remove(this.id.tree, this.keyAt(start));
      this.account(start, extent, -1);
      if (extent.inline) continue;
      if (start < from) this.insert(start, { ...extent, numBytes: from - start });
      const offset = extent.diskBytenr === 0 ? 0n : extent.offset + to - start;
      if (end > to) this.insert(to, { ...extent, offset, numBytes: end - to });
      this.transaction.breathe();
    }
  }

  /** The parts of a range that have no item, or a hole's. */
  gaps(from: bigint, to: bigint, holesToo = false): [bigint, bigint][] {
    const gaps: [bigint, bigint][] = [];
    let covered = from;
    for (const { start, end, extent } of fileExtents(this.transaction.filesystem, this.id, from, to)) {
      if (holesToo && !extent.inline && extent.diskBytenr === 0) continue;
      if (start > covered) gaps.push([covered, start]);
      covered = this.roundUp(end);
    }
    return covered < to ? [...gaps, [covered, to]] : gaps;
  }

  /** Without the no-holes feature, every byte within a file's size needs an item. */
  fillHoles(from: bigint, to: bigint): void {
    if (this.transaction.filesystem.hasIncompat(Incompat.NO_HOLES)) return;
    for (const [start, end] of this.gaps(from, to)) this.insertWhole(start, FileExtentType.REGULAR, 0, end - start);
  }

  insertInline(data: Buffer, setting?: CompressionSetting): void {
    const { generation, filesystem } = this.transaction;
    const { compression, bytes } = encodeInline(data, this.allowed(setting), filesystem.sectorSize);
    this.insert(0n, {
      ...PLAIN,
      generation,
      type: FileExtentType.INLINE,
      ramBytes: BigInt(data.length),
      compression,
      inline: bytes,
    });
  }

  /** Stores whole sectors in a range that has no item. */
  insertData(start: bigint, data: Buffer, wanted?: CompressionSetting): void {
    const setting = this.allowed(wanted);
    let rawFrom = 0;
    for (let at = 0; setting && at < data.length; at += MAX_COMPRESSED_EXTENT) {
      const piece = data.subarray(at, at + MAX_COMPRESSED_EXTENT);
      const encoded = encodeSectors(piece, setting, Number(this.sector));
      if (encoded.compression === Compression.NONE) continue;
      this.insertRaw(start + BigInt(rawFrom), data.subarray(rawFrom, at));
      const length = BigInt(piece.length);
      this.insertEncoded(start + BigInt(at), encoded, { ramBytes: length, offset: 0n, numBytes: length });
      rawFrom = at + piece.length;
    }
    this.insertRaw(start + BigInt(rawFrom), data.subarray(rawFrom));
  }

  /** `bytes` is whole sectors. */
  insertEncoded(start: bigint, { compression, bytes }: Encoded, view: ExtentView): void {
    const [diskBytenr] = this.allocate(bytes.length, bytes.length);
    this.store(diskBytenr, bytes);
    const { generation } = this.transaction;
    this.insert(start, {
      ...PLAIN,
      ...view,
      generation,
      compression,
      type: FileExtentType.REGULAR,
      diskBytenr,
      diskNumBytes: bytes.length,
    });
  }

  insertPreallocated(from: bigint, to: bigint): void {
    requireOverwritable(this.transaction.filesystem, "filling preallocated space");
    for (let start = from; start < to; ) {
      const [diskBytenr, length] = this.allocate(Math.min(Number(to - start), MAX_EXTENT_SIZE));
      this.insertWhole(start, FileExtentType.PREALLOC, diskBytenr, BigInt(length));
      start += BigInt(length);
    }
    this.inode.flags |= InodeFlag.PREALLOC;
  }

  finish(changes: Partial<InodeItem> = { mtime: this.transaction.clock.now() }): void {
    const { size, nbytes, flags } = this.inode;
    updateInode(this.transaction, this.id, { size, nbytes, flags, ...changes });
    this.transaction.breathe();
  }

  /** Compressed data cannot do without checksums, or be overwritten in place. */
  private allowed(setting: CompressionSetting | undefined): CompressionSetting | undefined {
    const forbidden = InodeFlag.NODATASUM | InodeFlag.NODATACOW | InodeFlag.NOCOMPRESS;
    return isCompressing(setting) && !hasFlag(this.inode.flags, forbidden) ? setting : undefined;
  }

  private insertRaw(start: bigint, data: Buffer): void {
    for (let done = 0; done < data.length; ) {
      const [diskBytenr, length] = this.allocate(Math.min(data.length - done, MAX_EXTENT_SIZE));
      this.store(diskBytenr, data.subarray(done, done + length));
      this.insertWhole(start + BigInt(done), FileExtentType.REGULAR, diskBytenr, BigInt(length));
      done += length;
    }
  }

  private insertWhole(start: bigint, type: number, diskBytenr: number, length: bigint): void {
    const disk = { diskBytenr, diskNumBytes: diskBytenr === 0 ? 0 : Number(length) };
    this.insert(start, {
      ...PLAIN,
      ...disk,
      generation: this.transaction.generation,
      type,
      ramBytes: length,
      offset: 0n,
      numBytes: length,
    });
  }

  private allocate(wanted: number, least = Number(this.sector)): [start: number, length: number] {
    const { space, refs, quota } = this.transaction;
    const [start, end] = space.reserve("DATA", wanted, least);
    refs.createData(start, end - start, this.id.tree);
    quota.enforcesLimits = true;
    return [start, end - start];
  }

  private store(logical: number, data: Buffer): void {
    const { volume, checksum, sectorSize } = this.transaction.filesystem;
    volume.write(data, logical);
    if (!hasFlag(this.inode.flags, InodeFlag.NODATASUM))
      addChecksums(this.transaction, logical, checksum.ofSectors(data, sectorSize));
  }

  private keyAt(start: bigint): Key {
    return makeKey(this.id.inode, ItemType.EXTENT_DATA, start);
  }

  private account(start: bigint, extent: FileExtent, sign: 1 | -1): void {
    if (!extent.inline && extent.diskBytenr === 0) return;
    this.inode.nbytes += BigInt(sign) * fileExtentLength(extent);
    if (extent.inline) return;
    this.transaction.refs.change(
      extent.diskBytenr,
      dataRef({ root: this.id.tree }, this.keyAt(start), extent.offset, sign),
    );
  }
}
