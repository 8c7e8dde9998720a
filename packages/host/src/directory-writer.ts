// Writes the files of any `FileSource` below a path of this machine.
//
// Nothing is written outside that path: every directory on the way was made or seen to be one here, a directory is never
// replaced, and every other file is made anew, so that no symlink or hard link that is already there is written through.

import {
  closeSync,
  constants,
  ftruncateSync,
  linkSync,
  lstatSync,
  mkdirSync,
  openSync,
  renameSync,
  symlinkSync,
  unlinkSync,
  writeSync,
} from "node:fs";
import {
  attempt,
  BtrfsError,
  below,
  checkpoint,
  damaged,
  errnoOf,
  type FileSource,
  isPlainName,
  type JobOptions,
  MiB,
  Mode,
  modeType,
  readInPieces,
  SystemError,
  showName,
} from "@btrfs-toolbox/core";
import { mknod } from "@btrfs-toolbox/linux";
import { AttributeSetter, type Preserved } from "./attribute-setter.ts";
import { FileQueue, MAX_QUEUED_FILE } from "./file-queue.ts";
import { sharesBytes } from "./footprint.ts";
import { PATH_LIMIT, withShortPath } from "./long-path.ts";
import { threadCount } from "./threads.ts";

export interface DirectoryWriterOptions extends Preserved, JobOptions {
  readonly overwrite: boolean;
  /** The images that are being read, which nothing replaces. */
  readonly sources?: readonly Buffer[];
  /** Allows a second thread, and hears of a file that it failed to make after `write` had returned. */
  readonly onLateFailure?: (error: BtrfsError, size: number) => void;
}

const { O_CREAT, O_EXCL, O_WRONLY } = constants;
const SLASH = 0x2f;
const OWNER_SEARCH = 0o100;
/** Fewer small files do not repay starting a thread. */
const FILES_BEFORE_THREAD = 1000;

const parentOf = (path: Buffer): Buffer => path.subarray(0, path.lastIndexOf(SLASH) + 1);

/** Whether `create` made the file; it has not if one was there. */
function madeAnew(create: () => void): boolean {
  try {
    create();
    return true;
  } catch (error) {
    if (errnoOf(error) === "EEXIST") return false;
    throw error;
  }
}

function removingOnFailure(path: Buffer, action: () => void): void {
  try {
    action();
  } catch (error) {
    if (lstatSync(path, { throwIfNoEntry: false })) unlinkSync(path);
    throw error;
  }
}

/** Call `write` and `leave` as `walkSource` calls `enter` and `leave`, and then `finish`, even after a failure. */
export class DirectoryWriter {
  private bytesWritten = 0;
  private readonly setter: AttributeSetter;
  private readonly buffer = Buffer.allocUnsafeSlow(MiB);
  /** By link id, where the first name of a file was written. */
  private readonly firstNames = new Map<string, Buffer>();
  /** The destination's parent, and the directories from there to the current file. */
  private readonly open: { isNew: boolean; handsDownAcl: boolean }[];
  private queue?: FileQueue;
  private smallFiles = 0;
  /** Directories whose mode would keep a later hard link from reaching into them. */
  private readonly closedLast: { path: Buffer; source: FileSource }[] = [];

  /** A symlink at `destination` itself is followed only if the path ends in "/.". */
  constructor(
    private readonly destination: Buffer,
    private readonly options: DirectoryWriterOptions,
  ) {
    this.setter = new AttributeSetter(options);
    this.open = [
      { isNew: false, handsDownAcl: this.setter.handsDownAcl(below(parentOf(destination), Buffer.from("."))) },
    ];
  }

  /** False if a file is there and stays. A file that fails half way is removed, and one that it was to replace stays. */
  write(relative: Buffer, source: FileSource): boolean {
    const name = relative.subarray(relative.lastIndexOf(SLASH) + 1);
    if (relative.length > 0 && !isPlainName(name)) throw damaged("no file can have this name");
    this.reportLateFailures();
    if (this.enqueue(relative, source)) return true;
    return this.at(relative, (path) => {
      if (modeType(source.attributes.mode) === Mode.DIR) this.makeDirectory(path);
      else if (!madeAnew(() => this.create(path, source))) {
        if (!this.options.overwrite) return false;
        this.replace(path, source);
      }
      if (source.linkId !== undefined && !this.firstNames.has(source.linkId))
        this.firstNames.set(source.linkId, relative);
      return true;
    });
  }

  leave(relative: Buffer, source: FileSource): void {
    this.open.pop();
    if (source.attributes.mode & OWNER_SEARCH) this.at(relative, (path) => this.setter.apply(path, source));
    else this.closedLast.push({ path: relative, source });
  }

  /** Warns, once, of all that could not be set. */
  finish(): void {
    this.queue?.close();
    for (const { path, source } of this.closedLast) this.at(path, (short) => this.setter.apply(short, source));
    const { shortfall } = this.setter;
    if (shortfall) this.options.onWarning?.(shortfall);
    this.reportLateFailures();
  }

  private reportLateFailures(): void {
    for (const { path, size, errno } of this.queue?.failures.splice(0) ?? []) {
      this.options.onLateFailure?.(new SystemError(errno, `cannot write ${showName(path)}`), size);
    }
  }

  /** Only a file that needs nothing but its bytes, in a directory where nothing was, can be made out of turn. */
  private enqueue(relative: Buffer, source: FileSource): boolean {
    const { metadata, xattrs, onLateFailure } = this.options;
    const { mode, size } = source.attributes;
    if (metadata || xattrs || !onLateFailure || !this.open.at(-1)?.isNew) return false;
    if (modeType(mode) !== Mode.FILE || size > MAX_QUEUED_FILE || source.linkId !== undefined) return false;
    const path = below(this.destination, relative);
    if (path.length > PATH_LIMIT || ++this.smallFiles <= FILES_BEFORE_THREAD) return false;
    if (!this.queue && threadCount() < 2) return false;
    const contents = source.contents();
    this.queue ??= new FileQueue();
    try {
      this.queue.add(path, Number(size), (data) => {
        data.fill(0);
        for (const { offset, length } of contents.ranges())
          contents.read(data.subarray(Number(offset), Number(offset) + length), offset);
      });
    } finally {
      contents.close();
    }
    this.advance(Number(size));
    return true;
  }

  private advance(bytes: number): void {
    this.bytesWritten += bytes;
    checkpoint(this.options, { phase: "copying files", unit: "bytes", done: this.bytesWritten });
  }

  private at<T>(relative: Buffer, action: (path: Buffer) => T): T {
    const path = below(this.destination, relative);
    return attempt(
      () => `cannot write ${showName(path)}`,
      () => withShortPath(path, action),
    );
  }

  private makeDirectory(path: Buffer): void {
    // Others stay out until the mode is set.
    const isNew = madeAnew(() => mkdirSync(path, this.options.metadata ? 0o700 : 0o755));
    if (!isNew && !lstatSync(path).isDirectory()) throw new SystemError("ENOTDIR", "it is there");
    if (isNew) this.dropInherited(path);
    this.open.push({ isNew, handsDownAcl: !isNew && this.setter.handsDownAcl(path) });
  }

  private dropInherited(file: Buffer | number): void {
    if (this.open.at(-1)?.handsDownAcl) this.setter.dropAcls(file);
  }

  private replace(path: Buffer, source: FileSource): void {
    const old = lstatSync(path);
    if (old.isDirectory()) throw new SystemError("EISDIR", "it is there");
    if (!old.isSymbolicLink() && this.options.sources?.some((image) => sharesBytes(image, path))) {
      throw new BtrfsError("busy", `${showName(path)} is the image itself, and is not replaced`);
    }
    const temporary = below(parentOf(path), Buffer.from(`.btrfs-${Math.random().toString(36).slice(2)}`));
    if (!this.create(temporary, source)) return;
    removingOnFailure(temporary, () => renameSync(temporary, path));
    // Renaming does nothing when both are names of one file.
    if (source.linkId !== undefined && lstatSync(temporary, { throwIfNoEntry: false })) unlinkSync(temporary);
  }

  /** False for a special file that may not be made here. */
  private create(path: Buffer, source: FileSource): boolean {
    if (this.link(path, source)) return true;
    const type = modeType(source.attributes.mode);
    if (type === Mode.FILE) {
      const fd = openSync(path, O_WRONLY | O_CREAT | O_EXCL, this.options.metadata ? 0o600 : 0o644);
      try {
        removingOnFailure(path, () => this.fill(fd, source));
      } finally {
        closeSync(fd);
      }
      return true;
    }
    if (type === Mode.SYMLINK) {
      const target = source.linkTarget();
      if (target.length === 0) throw damaged("the symlink has no target");
      symlinkSync(target, path);
    } else if (!this.makeSpecial(path, source)) return false;
    this.dropInherited(path);
    this.setter.apply(path, source);
    return true;
  }

  private makeSpecial(path: Buffer, { attributes }: FileSource): boolean {
    if (lstatSync(path, { throwIfNoEntry: false })) throw new SystemError("EEXIST", "it is there");
    return this.setter.tolerating("special file", () =>
      mknod(path, modeType(attributes.mode) | 0o600, attributes.device),
    );
  }

  /** Where the filesystem has no hard links, or not that many, the file is copied again. */
  private link(path: Buffer, { linkId }: FileSource): boolean {
    const first = linkId === undefined ? undefined : this.firstNames.get(linkId);
    if (linkId === undefined || !first) return false;
    try {
      this.at(first, (existing) => linkSync(existing, path));
      return true;
    } catch (error) {
      if (errnoOf(error) === "EEXIST") throw error;
      this.firstNames.delete(linkId);
      return false;
    }
  }

  private fill(fd: number, source: FileSource): void {
    const { size } = source.attributes;
    // Node takes a file position that is not a safe integer for "wherever the file is now".
    if (size > Number.MAX_SAFE_INTEGER)
      throw new BtrfsError("unsupported", `the size ${size} is past the limit of 8 PiB`);
    const contents = source.contents();
    let end = 0;
    try {
      for (const range of contents.ranges()) {
        readInPieces(contents, range, this.buffer, (piece, offset) => {
          for (let done = 0; done < piece.length; )
            done += writeSync(fd, piece, done, piece.length - done, Number(offset) + done);
          end = Number(offset) + piece.length;
          this.advance(piece.length);
        });
      }
    } finally {
      contents.close();
    }
    if (end < size) ftruncateSync(fd, Number(size));
    this.dropInherited(fd);
    this.setter.apply(fd, source);
  }
}
