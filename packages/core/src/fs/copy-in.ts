// Copies a `FileSource` into a filesystem, as `cp -a` would.
import type { CompressionSetting } from "../compression/index.ts";
import { BtrfsError } from "../errors.ts";
import { showName } from "../escape.ts";
import { encodeDeviceNumber, FileType, type InodeItem, Mode, modeType } from "../format/index.ts";
import { checkpoint, type JobOptions } from "../job.ts";
import { MiB } from "../numbers.ts";
import { SystemError } from "../system-error.ts";
import type { Transaction } from "../transaction/index.ts";
import type { FileSource, SourceEntry } from "./file-source.ts";
import { FileWriter, writeLinkTarget } from "./file-writer.ts";
import { entryTarget, type InodeId, lookUp, readInode } from "./inode.ts";
import { createInode, inheritedFlags, setXattr, updateInode } from "./inode-writer.ts";
import { link, type Place, removePlaceholder, unlink } from "./link-writer.ts";
import type { Owner } from "./make-directory.ts";
import { joinPath, PLACEHOLDER_INODE } from "./path.ts";
import { findPath, isDirectory, resolvePlace } from "./place.ts";
import { requireMutable } from "./remove.ts";

export interface CopyInOptions extends JobOptions {
  readonly compression?: CompressionSetting;
  /** For everything that is copied, in place of the source's. */
  readonly owner?: Owner;
}

/** Also the length of the extents that a large file gets. */
const PIECE_SIZE = 32 * MiB;

interface OpenDirectory {
  readonly id: InodeId;
  readonly source: FileSource;
  readonly path: Buffer;
  /** Last first. */
  readonly remaining: SourceEntry[];
}

class Copy {
  private readonly linked = new Map<string, InodeId>();
  private readonly open: OpenDirectory[] = [];
  private buffer = Buffer.alloc(0);
  private copiedBytes = 0;

  constructor(
    private readonly transaction: Transaction,
    private readonly options: CopyInOptions,
  ) {}

  /** In the order of the names, so that the result does not depend on how the source lists them. */
  enter(id: InodeId, source: FileSource, path: Buffer): void {
    this.open.push({ id, source, path, remaining: [...source.entries()].sort((a, b) => b.name.compare(a.name)) });
  }

  drain(): void {
    for (let directory = this.open.at(-1); directory; directory = this.open.at(-1)) {
      const entry = directory.remaining.pop();
      if (entry)
        this.add(entry.open(), { directory: directory.id, name: entry.name }, joinPath(directory.path, entry.name));
      else {
        this.open.pop();
        naming(directory.path, () => this.setAttributes(directory.id, directory.source));
      }
      this.step(0);
    }
  }

  add(source: FileSource, place: Place, path: Buffer): void {
    const isFolder = modeType(source.attributes.mode) === Mode.DIR;
    const id = naming(path, () => this.makeWay(place, isFolder) ?? this.create(source, place));
    if (isFolder) this.enter(id, source, path);
  }

  /** Removes a file that is in the way. A directory is kept, and given. */
  private makeWay(place: Place, isFolder: boolean): InodeId | undefined {
    const { transaction } = this;
    const entry = lookUp(transaction.filesystem, place.directory, place.name);
    const existing = entry && entryTarget(transaction.filesystem, place.directory, entry);
    if (entry && (entry.type === FileType.DIR) !== isFolder) {
      throw new SystemError(isFolder ? "ENOTDIR" : "EISDIR", "what is there is of another type");
    }
    if (existing) requireMutable(transaction, existing);
    if (existing && isFolder) return existing;
    requireMutable(transaction, place.directory, !entry);
    if (existing) unlink(transaction, place);
    else if (entry) removePlaceholder(transaction, place);
    return undefined;
  }

  private create(source: FileSource, place: Place): InodeId {
    const { transaction } = this;
    const { mode, device, flags = 0n } = source.attributes;
    const { tree } = place.directory;
    // A hard link cannot cross subvolumes.
    const linkId = source.linkId && `${tree} ${source.linkId}`;
    const known = linkId && this.linked.get(linkId);
    const inherited = inheritedFlags(readInode(transaction.filesystem, place.directory).flags, mode);
    const id =
      known ||
      createInode(transaction, tree, { mode, flags: inherited | flags, rdev: device && encodeDeviceNumber(device) });
    link(transaction, id, place);
    if (known || modeType(mode) === Mode.DIR) return id;
    if (linkId) this.linked.set(linkId, id);
    if (modeType(mode) === Mode.FILE) this.copyContents(id, source);
    if (modeType(mode) === Mode.SYMLINK) writeLinkTarget(transaction, id, source.linkTarget());
    this.setAttributes(id, source);
    return id;
  }

  private copyContents(id: InodeId, source: FileSource): void {
    const { size } = source.attributes;
    if (size === 0n) return;
    const writer = new FileWriter(this.transaction, id, this.options.compression);
    const contents = source.contents();
    try {
      writer.setSize(size);
      for (const { offset, length } of contents.ranges()) {
        for (let done = 0; done < length; done += PIECE_SIZE) {
          const wanted = Math.min(PIECE_SIZE, length - done);
          if (this.buffer.length < wanted) this.buffer = Buffer.allocUnsafeSlow(Math.min(PIECE_SIZE, 2 * wanted));
          const piece = this.buffer.subarray(0, wanted);
          contents.read(piece, offset + BigInt(done));
          writer.write(piece, offset + BigInt(done));
          this.step(wanted);
        }
      }
    } finally {
      contents.close();
    }
    writer.finish();
  }

  private setAttributes(id: InodeId, source: FileSource): void {
    const { transaction, options } = this;
    const { uid, gid } = options.owner ?? source.attributes;
    const { atime, mtime } = transaction.clock.fileTimes(source.attributes);
    for (const xattr of source.xattrs().sort((a, b) => a.name.compare(b.name))) setXattr(transaction, id, xattr);
    const changes: Partial<InodeItem> = { mode: source.attributes.mode, uid, gid, atime, mtime };
    updateInode(transaction, id, changes);
  }

  private step(bytes: number): void {
    this.copiedBytes += bytes;
    this.transaction.breathe();
    checkpoint(this.options, { phase: "copying files", unit: "bytes", done: this.copiedBytes });
  }
}

function naming<T>(path: Buffer, action: () => T): T {
  try {
    return action();
  } catch (cause) {
    if (!(cause instanceof BtrfsError) || cause.code === "aborted") throw cause;
    throw new BtrfsError(cause.code, `cannot put '${showName(path)}': ${cause.message}`, { cause });
  }
}

/**
 * Makes `path` a copy of `source`. A file there is replaced, and a directory is merged with. Below `path`, symlinks
 * are never followed. It does not commit, so a copy of any size is all or nothing.
 */
export function copyIn(transaction: Transaction, source: FileSource, path: Buffer, options: CopyInOptions = {}): void {
  const { filesystem } = transaction;
  const copy = new Copy(transaction, options);
  const existing = modeType(source.attributes.mode) === Mode.DIR ? findPath(filesystem, path) : undefined;
  if (existing && existing.inode !== PLACEHOLDER_INODE && isDirectory(filesystem, existing)) {
    copy.enter(existing, source, path);
  } else copy.add(source, resolvePlace(filesystem, path), path);
  copy.drain();
}
