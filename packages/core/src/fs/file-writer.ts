import { type CompressionSetting, MAX_COMPRESSED_EXTENT } from "../compression/index.ts";
import { BtrfsError } from "../errors.ts";
import { FileExtentType, hasFlag, InodeFlag, Mode, modeType, U64_MAX } from "../format/index.ts";
import { alignUp, isZero, maxBigint, minBigint } from "../numbers.ts";
import { SystemError } from "../system-error.ts";
import type { Transaction } from "../transaction/index.ts";
import { type Encoded, maxInlineBytes, maxInlineFileSize } from "./extent-encoding.ts";
import { type ExtentView, ExtentWriter } from "./extent-writer.ts";
import { FileReader, fileExtents } from "./file-reader.ts";
import { type InodeId, readInode } from "./inode.ts";

/** The kernel's limit, less a sector of the largest size so that rounding up stays within it. */
const MAX_FILE_SIZE = 2n ** 63n - 65536n;

/**
 * Changes the contents of a regular file, at any offset, always by copying on write.
 * Call `finish` before anything else reads or changes the inode, and before a commit.
 */
export class FileWriter extends ExtentWriter {
  constructor(
    transaction: Transaction,
    id: InodeId,
    private readonly compression?: CompressionSetting,
  ) {
    super(transaction, id);
    if (modeType(this.inode.mode) !== Mode.FILE)
      throw new SystemError("EINVAL", `inode ${id.inode} is not a regular file`);
  }

  write(data: Buffer, offset: bigint): void {
    if (data.length === 0) return;
    const end = offset + BigInt(data.length);
    const size = maxBigint(this.inode.size, end);
    if (this.fitsInline(size)) {
      const whole = this.readPadded(0n, size);
      data.copy(whole, Number(offset));
      this.replaceWithInline(whole);
      return;
    }
    const [from, to] = [this.roundDown(offset), this.roundUp(end)];
    let sectors = data;
    if (from < offset || end < to) {
      sectors = Buffer.concat([this.readPadded(from, offset), data, this.readPadded(end, to)]);
    }
    this.replacing(from, to, size, () => this.insertData(from, sectors, this.compression));
  }

  setSize(size: bigint): void {
    if (size > this.inode.size) {
      this.replacing(this.roundUp(size), this.roundUp(size), size, () => {});
      return;
    }
    const kept =
      this.hasInline() && size > 0n && size < this.inode.size
        ? this.readPadded(0n, minBigint(size, this.sector))
        : undefined;
    if (kept && this.fitsInline(size)) this.replaceWithInline(kept);
    else if (kept) this.rewriteSector(0n);
    this.clear(this.roundUp(size), U64_MAX);
    this.inode.size = size;
  }

  /** Stores an extent that is compressed already. `view.numBytes` may end within a sector at the end of the file. */
  writeEncoded(encoded: Encoded, view: ExtentView, offset: bigint): void {
    const end = offset + view.numBytes;
    const rounded = {
      offset: view.offset,
      numBytes: this.roundUp(view.numBytes),
      ramBytes: this.roundUp(view.ramBytes),
    };
    const isTooLarge = Math.max(encoded.bytes.length, Number(view.ramBytes)) > MAX_COMPRESSED_EXTENT;
    const isSound = view.numBytes > 0n && rounded.offset + rounded.numBytes <= rounded.ramBytes && !isTooLarge;
    if (
      !isSound ||
      !this.isAligned(offset, end) ||
      view.offset % this.sector !== 0n ||
      hasFlag(this.inode.flags, InodeFlag.NODATASUM)
    ) {
      throw new SystemError("EINVAL", `cannot store an encoded extent at ${offset}`);
    }
    const bytes = Buffer.concat([encoded.bytes], alignUp(encoded.bytes.length, Number(this.sector)));
    this.replacing(offset, this.roundUp(end), end, () => this.insertEncoded(offset, { ...encoded, bytes }, rounded));
  }

  /** Shares a range of `source`, which may be this file. Like the kernel, it refuses what is not aligned with EINVAL. */
  clone(source: InodeId, sourceOffset: bigint, offset: bigint, length: bigint): void {
    const { filesystem, generation } = this.transaction;
    const isSelf = source.tree === this.id.tree && source.inode === this.id.inode;
    const original = isSelf ? this.inode : readInode(filesystem, source);
    const sourceEnd = sourceOffset + length;
    const isWhole =
      sourceOffset % this.sector === 0n &&
      (length % this.sector === 0n ? sourceEnd <= original.size : sourceEnd === original.size);
    const overlaps = isSelf && sourceOffset < offset + length && offset < sourceEnd;
    const differs =
      modeType(original.mode) !== Mode.FILE || hasFlag(original.flags ^ this.inode.flags, InodeFlag.NODATASUM);
    if (!isWhole || overlaps || differs || !this.isAligned(offset, offset + length)) {
      throw new SystemError("EINVAL", `cannot clone ${length} bytes from ${sourceOffset} to ${offset}`);
    }
    if (length === 0n) return;
    const [from, to] = [sourceOffset, this.roundUp(sourceEnd)];
    let inlined: Buffer | undefined;
    this.replacing(offset, offset + to - from, offset + length, () => {
      for (const { start, end, extent } of fileExtents(filesystem, source, from, to)) {
        if (extent.inline) {
          inlined = Buffer.allocUnsafe(Number(minBigint(end, length)));
          new FileReader(filesystem, source, original).read(inlined, 0n);
        } else if (extent.diskBytenr !== 0) {
          const first = maxBigint(start, from);
          const part = { offset: extent.offset + first - start, numBytes: minBigint(end, to) - first };
          this.insert(offset + first - from, { ...extent, ...part, generation });
          if (extent.type === FileExtentType.PREALLOC) this.inode.flags |= InodeFlag.PREALLOC;
          this.transaction.breathe();
        }
      }
    });
    if (inlined) this.write(inlined, offset);
  }

  /** Reserves space for the holes in a range. */
  preallocate(offset: bigint, length: bigint, { keepSize = false } = {}): void {
    this.requirePossible(offset + length);
    if (!keepSize && offset + length > this.inode.size) this.setSize(offset + length);
    for (const [from, to] of this.gaps(this.roundDown(offset), this.roundUp(offset + length), true)) {
      this.replacing(from, to, this.inode.size, () => this.insertPreallocated(from, to));
    }
  }

  /** Makes a range read as zeros. The size stays. */
  punchHole(offset: bigint, length: bigint): void {
    const end = offset + length;
    const [from, to] = [this.roundUp(offset), maxBigint(this.roundUp(offset), this.roundDown(end))];
    for (const [start, stop] of [[offset, minBigint(from, end)] as const, [to, end] as const]) {
      const within = minBigint(stop, this.inode.size);
      if (start < within && !isZero(this.readPadded(start, within)))
        this.write(Buffer.alloc(Number(within - start)), start);
    }
    if (from < to) this.replacing(from, to, this.inode.size, () => {});
  }

  /** Empties whole sectors, lets `fill` put extents there, and grows the file to `size` if it is smaller. */
  private replacing(from: bigint, to: bigint, size: bigint, fill: () => void): void {
    this.requirePossible(size);
    const oldSize = this.inode.size;
    const tail = this.roundDown(oldSize);
    // Only a file that is all inline has an inline extent.
    if (from > 0n && this.hasInline()) this.rewriteSector(0n);
    // A truncation leaves old bytes in the last sector, which growing would show.
    if (size > oldSize && tail < from && tail < oldSize && !isZero(this.readRaw(oldSize, this.roundUp(oldSize))))
      this.rewriteSector(tail);
    this.clear(from, to);
    fill();
    this.inode.size = maxBigint(oldSize, size);
    this.fillHoles(minBigint(from, this.roundUp(oldSize)), minBigint(to, this.roundUp(this.inode.size)));
  }

  private rewriteSector(start: bigint): void {
    const bytes = this.readPadded(start, start + this.sector);
    this.clear(start, start + this.sector);
    this.insertData(start, bytes);
  }

  private replaceWithInline(contents: Buffer): void {
    this.clear(0n, this.sector);
    this.insertInline(contents, this.compression);
    this.inode.size = BigInt(contents.length);
  }

  private hasInline(): boolean {
    const [first] = fileExtents(this.transaction.filesystem, this.id, 0n, 1n);
    return first?.extent.inline !== undefined;
  }

  private fitsInline(size: bigint): boolean {
    const { filesystem } = this.transaction;
    if (size > maxInlineFileSize(filesystem.nodeSize, filesystem.sectorSize)) return false;
    const [beyond] = fileExtents(filesystem, this.id, this.sector);
    return beyond === undefined;
  }

  /** A range may end within a sector only where the file will end. */
  private isAligned(offset: bigint, end: bigint): boolean {
    return offset % this.sector === 0n && (end % this.sector === 0n || end >= this.inode.size);
  }

  private requirePossible(size: bigint): void {
    if (size > MAX_FILE_SIZE) throw new SystemError("EFBIG", `cannot make a file of ${size} bytes`);
  }

  private readRaw(from: bigint, to: bigint): Buffer {
    const bytes = Buffer.allocUnsafe(Number(to - from));
    new FileReader(this.transaction.filesystem, this.id, this.inode).read(bytes, from);
    return bytes;
  }

  /** With zeros past the end of the file. */
  private readPadded(from: bigint, to: bigint): Buffer {
    const within = minBigint(to, this.inode.size);
    return Buffer.concat(from < within ? [this.readRaw(from, within)] : [Buffer.alloc(0)], Number(to - from));
  }
}

/** Gives a new symlink its target. */
export function writeLinkTarget(transaction: Transaction, id: InodeId, target: Buffer): void {
  const limit = Math.min(4095, maxInlineBytes(transaction.filesystem.nodeSize));
  if (target.length === 0 || target.length > limit) {
    throw new BtrfsError(
      "invalid-argument",
      `a symlink's target has ${target.length} bytes, and may have from 1 to ${limit} here`,
    );
  }
  const writer = new ExtentWriter(transaction, id);
  writer.insertInline(target);
  writer.inode.size = BigInt(target.length);
  writer.finish();
}
