// What each operation means, for any destination.
import { type JobOptions, Mode, modeType, SystemError } from "@btrfs-toolbox/core";
import type { Operation } from "../codec/format.ts";
import { cloneOrCopy, writeEncoded } from "./contents.ts";
import type { Destination, Draft, NewInode, OpenInode, SourceFile, Start, Times } from "./destination.ts";
import { Paths, plain, Refusal } from "./paths.ts";
import { Sources } from "./sources.ts";

export type Change = Exclude<Operation, Start | { op: "end" }>;

export interface ReplayOptions extends JobOptions {
  /** Writes compressed data as plain data, which the destination may then compress in its own way. */
  readonly forceDecompress?: boolean;
}

const MAX_OFFSET = 2n ** 63n - 1n;
const NODE_TYPES: readonly number[] = [Mode.CHRDEV, Mode.BLKDEV, Mode.FIFO, Mode.SOCK];

function requireRange(offset: bigint, length: bigint | number = 0): void {
  if (offset + BigInt(length) > MAX_OFFSET) throw new Refusal("it reaches past the largest possible file");
}

function toId(id: bigint): number {
  if (id >= 0xffff_ffffn) throw new Refusal(`${id} is no user or group id`);
  return Number(id);
}

function withoutZero(text: Buffer): Buffer {
  if (text.length === 0 || text.includes(0)) throw new Refusal("a name or target is empty or holds a zero byte");
  return text;
}

/** The receiving of one subvolume. */
export class Replay<Directory, Source extends SourceFile> {
  readonly draft: Draft<Directory, Source>;
  private readonly paths: Paths<Directory, Source>;
  private readonly sources: Sources<Directory, Source>;
  /** Operations on one inode come together, so it stays open. */
  private current?: { path: Buffer; readonly inode: OpenInode<Source>; readonly isNew: boolean };
  private topTimes: Times;
  private lacksData = false;

  constructor(
    destination: Destination<Directory, Source>,
    readonly start: Start,
    private readonly options: ReplayOptions,
  ) {
    plain(start.path);
    this.sources = new Sources(destination, options);
    try {
      const parent = start.op === "snapshot" ? this.sources.find(start.parentUuid, "parent") : undefined;
      this.draft = destination.begin(start, parent?.subvolume.top);
    } catch (error) {
      this.sources.close();
      throw error;
    }
    this.paths = new Paths(this.draft);
    this.topTimes = this.draft.topTimes;
  }

  apply(change: Change): void {
    const { draft, paths } = this;
    const { path } = change;
    paths.trim();
    switch (change.op) {
      case "mkfile":
        this.create(path, { mode: Mode.FILE | 0o600 });
        break;
      case "mkdir":
        this.create(path, { mode: Mode.DIR | 0o700 });
        break;
      case "mkfifo":
        this.create(path, { mode: Mode.FIFO | 0o600 });
        break;
      case "mksock":
        this.create(path, { mode: Mode.SOCK | 0o600 });
        break;
      case "symlink":
        this.create(path, { mode: Mode.SYMLINK | 0o777, target: withoutZero(change.target) });
        break;
      case "mknod": {
        const type = modeType(Number(change.mode & 0xffffn));
        if (!NODE_TYPES.includes(type) || change.device > 0xffff_ffffn) throw new SystemError("EINVAL", "");
        this.create(path, { mode: type | 0o600, device: change.device });
        break;
      }
      case "rename":
        this.rename(path, change.to);
        break;
      case "link":
        this.release();
        draft.link(paths.namedEntry(change.existing), paths.namedEntry(path));
        break;
      case "unlink":
      case "rmdir":
        this.release();
        draft.remove(paths.namedEntry(path), change.op === "rmdir");
        paths.forget(path);
        break;
      case "write":
        requireRange(change.offset, change.data.length);
        this.open(path).write(change.data, change.offset);
        break;
      case "encoded_write":
        requireRange(change.offset, change.length);
        writeEncoded(this.open(path), change, this.options.forceDecompress);
        break;
      case "clone":
        this.clone(change);
        break;
      case "truncate":
        requireRange(change.size);
        this.open(path).truncate(change.size);
        break;
      case "fallocate":
        requireRange(change.offset, change.length);
        this.open(path).fallocate(change.mode, change.offset, change.length);
        break;
      case "set_xattr":
        this.open(path).setXattr({ name: withoutZero(change.name), value: change.value });
        break;
      case "remove_xattr":
        this.open(path).removeXattr(withoutZero(change.name));
        break;
      case "chmod":
        this.open(path).setPermissions(Number(change.mode & 0o7777n));
        break;
      case "chown":
        this.open(path).setOwner(toId(change.uid), toId(change.gid));
        break;
      case "utimes":
        this.setTimes(path, change);
        break;
      case "update_extent":
        if (!this.lacksData) this.options.onWarning?.("this stream was sent with --no-data: files lack their contents");
        this.lacksData = true;
        break;
      case "fileattr":
        // Linux sends a change of flags but not a new file's, and an immutable copy would refuse the next stream.
        break;
    }
  }

  finish(isFaithful: boolean): void {
    // Senders park files in the top directory, and do not always put its times back afterwards.
    this.open(Buffer.alloc(0)).setTimes(this.topTimes);
    this.release();
    this.draft.finish(isFaithful);
  }

  close(): void {
    try {
      this.release();
    } catch {
      // An inode is still open only after a failure, and that is the one to report.
    }
    this.sources.close();
    this.paths.close();
  }

  private open(path: Buffer): OpenInode<Source> {
    if (this.current?.path.equals(path)) return this.current.inode;
    this.release();
    this.current = { path: Buffer.from(path), inode: this.draft.open(this.paths.entry(path)), isNew: false };
    return this.current.inode;
  }

  private release(): void {
    const { current } = this;
    this.current = undefined;
    current?.inode.close();
  }

  private create(path: Buffer, wanted: NewInode): void {
    this.release();
    const inode = this.draft.create(this.paths.namedEntry(path), wanted);
    if (inode) this.current = { path: Buffer.from(path), inode, isNew: true };
  }

  private rename(from: Buffer, to: Buffer): void {
    const { paths, current } = this;
    const isNewFile = current?.isNew && current.path.equals(from);
    if (!isNewFile) this.release();
    this.draft.rename(paths.namedEntry(from), paths.namedEntry(to));
    if (isNewFile) current.path = Buffer.from(to);
    else for (const path of [from, to]) paths.forget(path);
  }

  private clone(change: Operation<"clone">): void {
    requireRange(change.offset, change.length);
    requireRange(change.fromOffset, change.length);
    const inode = this.open(change.path);
    const paths = change.uuid === this.start.uuid ? this.paths : this.sources.find(change.uuid, "clone source");
    paths.trim();
    const source = paths.subvolume.openSource(paths.entry(change.from));
    try {
      cloneOrCopy(inode, source, change);
    } finally {
      source.close();
    }
  }

  private setTimes(path: Buffer, { atime, mtime }: Times): void {
    if (Math.max(atime.nanoseconds, mtime.nanoseconds) >= 1e9) throw new SystemError("EINVAL", "");
    if (path.length === 0) this.topTimes = { atime, mtime };
    else this.open(path).setTimes({ atime, mtime });
  }
}
