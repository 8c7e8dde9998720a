import {
  COMPRESSION_NAMES,
  COMPRESSION_XATTR,
  Compression,
  type CompressionSetting,
  FileReader,
  type Filesystem,
  FileWriter,
  InodeFlag,
  type InodeId,
  type InodeItem,
  MiB,
  Mode,
  modeType,
  readInode,
  readXattrs,
  removeXattr,
  SystemError,
  setXattr,
  type Transaction,
  updateInode,
  type Xattr,
} from "@btrfs-toolbox/core";
import { FallocateMode } from "@btrfs-toolbox/linux";
import { ENCODINGS, encodingNumber } from "../codec/encoding.ts";
import { type Operation, PUNCH_HOLE } from "../codec/format.ts";
import type { OpenInode, SourceFile, Times } from "./destination.ts";

export class ImageSource implements SourceFile {
  constructor(
    private readonly filesystem: Filesystem,
    readonly id: InodeId,
  ) {
    if (modeType(readInode(filesystem, id).mode) !== Mode.FILE) throw new SystemError("EINVAL", "");
  }

  read(into: Buffer, offset: bigint): boolean {
    if (offset + BigInt(into.length) > readInode(this.filesystem, this.id).size) return false;
    new FileReader(this.filesystem, this.id).read(into, offset);
    return true;
  }

  close(): void {}
}

/** Adjacent writes are gathered up to this, which is therefore the length of a large file's extents. */
export const GATHERED_BYTES = 32 * MiB;

const KNOWN_XATTR = /^((user|trusted|security)\.[\s\S]|system\.posix_acl_(access|default)$|btrfs\.compression$)/;
const { KEEP_SIZE, ZERO_RANGE } = FallocateMode;

function compressionNamed(value: Buffer | undefined): CompressionSetting | undefined {
  const type = Object.values(Compression).find((type) => value?.toString().startsWith(COMPRESSION_NAMES[type]));
  return type ? { type, level: 0 } : undefined;
}

export class ImageInode implements OpenInode<ImageSource> {
  private writer?: FileWriter;
  private gatheredAt = 0n;
  private gathered = 0;
  /** Stored together, when the inode is closed. */
  private readonly changes: Partial<InodeItem> = {};

  constructor(
    private readonly transaction: Transaction,
    private readonly id: InodeId,
    private readonly attributes: Pick<InodeItem, "mode" | "flags">,
    private readonly buffer: Buffer,
  ) {}

  write(data: Buffer, offset: bigint): void {
    this.beforeDataChange();
    if (offset !== this.gatheredAt + BigInt(this.gathered)) this.writeGathered();
    if (this.gathered === 0) this.gatheredAt = offset;
    for (let done = 0; done < data.length; ) {
      const count = data.copy(this.buffer, this.gathered, done);
      done += count;
      this.gathered += count;
      if (this.gathered === this.buffer.length) this.writeGathered();
    }
  }

  writeEncoded(operation: Operation<"encoded_write">): void {
    const { data, offset, length, decodedLength, decodedOffset } = operation;
    const compression = ENCODINGS[operation.compression]?.compression;
    const fits =
      compression && encodingNumber(compression, this.transaction.filesystem.sectorSize) === operation.compression;
    // What would be inline in the source is better written plainly, which makes it inline here.
    const saves =
      data.length > 0 && data.length < decodedLength && decodedLength > this.transaction.filesystem.sectorSize;
    if (!fits || !saves) throw new SystemError("EINVAL", "");
    const view = { ramBytes: decodedLength, offset: decodedOffset, numBytes: length };
    this.contents().writeEncoded({ compression, bytes: data }, view, offset);
  }

  clone(source: ImageSource, sourceOffset: bigint, offset: bigint, length: bigint): void {
    // If the clone is refused, the source is read, and it may be this file.
    this.settleContents();
    this.contents().clone(source.id, sourceOffset, offset, length);
  }

  truncate(size: bigint): void {
    this.contents().setSize(size);
  }

  fallocate(mode: number, offset: bigint, length: bigint): void {
    const kind = mode & ~KEEP_SIZE;
    if (mode !== PUNCH_HOLE && kind !== 0 && kind !== ZERO_RANGE) throw new SystemError("ENOTSUP", "");
    if (length === 0n) throw new SystemError("EINVAL", "");
    if (kind !== 0) this.contents().punchHole(offset, length);
    if (mode !== PUNCH_HOLE) this.contents().preallocate(offset, length, { keepSize: mode !== kind });
  }

  setXattr(xattr: Xattr): void {
    const name = xattr.name.toString("latin1");
    if (!KNOWN_XATTR.test(name)) throw new SystemError("ENOTSUP", "");
    setXattr(this.transaction, this.id, xattr);
    if (name !== COMPRESSION_XATTR) return;
    this.setCompressionFlag(compressionNamed(xattr.value) ? InodeFlag.COMPRESS : InodeFlag.NOCOMPRESS);
  }

  removeXattr(name: Buffer): void {
    if (!removeXattr(this.transaction, this.id, name)) throw new SystemError("ENODATA", "");
    if (name.toString() === COMPRESSION_XATTR) this.setCompressionFlag(0n);
  }

  setOwner(uid: number, gid: number): void {
    this.changes.uid = uid;
    this.changes.gid = gid;
  }

  setPermissions(permissions: number): void {
    const type = modeType(this.attributes.mode);
    if (type === Mode.SYMLINK) throw new SystemError("ENOTSUP", "");
    this.changes.mode = type | permissions;
  }

  setTimes({ atime, mtime }: Times): void {
    this.changes.atime = atime;
    this.changes.mtime = mtime;
  }

  close(): void {
    this.writeGathered();
    if (this.writer) this.writer.finish(this.changes);
    else updateInode(this.transaction, this.id, this.changes);
  }

  /** The kernel keeps these flags in step with the property. A file that is overwritten in place has neither. */
  private setCompressionFlag(flag: bigint): void {
    this.settleContents();
    const { flags } = readInode(this.transaction.filesystem, this.id);
    if (flags & (InodeFlag.NODATACOW | InodeFlag.NODATASUM)) return;
    this.attributes.flags = (flags & ~(InodeFlag.COMPRESS | InodeFlag.NOCOMPRESS)) | flag;
    updateInode(this.transaction, this.id, { flags: this.attributes.flags });
  }

  private beforeDataChange(): void {
    if (modeType(this.attributes.mode) !== Mode.FILE) throw new SystemError("EINVAL", "");
    this.changes.mtime = this.transaction.clock.now();
  }

  private contents(): FileWriter {
    this.beforeDataChange();
    this.writeGathered();
    return this.openWriter();
  }

  private openWriter(): FileWriter {
    if (this.writer) return this.writer;
    const { transaction, id } = this;
    const xattrs = this.attributes.flags & InodeFlag.COMPRESS ? readXattrs(transaction.filesystem, id) : [];
    const property = xattrs.find(({ name }) => name.toString() === COMPRESSION_XATTR);
    this.writer = new FileWriter(transaction, id, compressionNamed(property?.value));
    return this.writer;
  }

  private writeGathered(): void {
    const { gathered, gatheredAt } = this;
    if (gathered === 0) return;
    this.gathered = 0;
    this.gatheredAt += BigInt(gathered);
    this.openWriter().write(this.buffer.subarray(0, gathered), gatheredAt);
    this.transaction.breathe();
  }

  private settleContents(): void {
    this.writeGathered();
    this.writer?.finish({});
    this.writer = undefined;
  }
}
