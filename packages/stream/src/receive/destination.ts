// What a mounted filesystem and an image each provide to `receiveStream`. They never see a path, only one checked
// name in an open directory, and they never follow a symlink. Failures are `SystemError`s.
import type { Subvolume, Timestamp, TreeReader, Xattr } from "@btrfs-toolbox/core";
import type { Operation } from "../codec/format.ts";

export interface Entry<Directory> {
  readonly directory: Directory;
  /** `ITSELF` for the top directory. */
  readonly name: Buffer;
}

export const ITSELF = Buffer.from(".");

/** A regular file to clone from. */
export interface SourceFile {
  /** Fills `into`, or gives false where the file ends too soon. */
  read(into: Buffer, offset: bigint): boolean;
  close(): void;
}

export interface Times {
  readonly atime: Timestamp;
  readonly mtime: Timestamp;
}

/** Each change leaves the rest as it was: a new owner or new data costs neither set-id bits nor capabilities. */
export interface OpenInode<Source> {
  write(data: Buffer, offset: bigint): void;
  writeEncoded(operation: Operation<"encoded_write">): void;
  clone(source: Source, sourceOffset: bigint, offset: bigint, length: bigint): void;
  truncate(size: bigint): void;
  fallocate(mode: number, offset: bigint, length: bigint): void;
  setXattr(xattr: Xattr): void;
  removeXattr(name: Buffer): void;
  setOwner(uid: number, gid: number): void;
  setPermissions(permissions: number): void;
  setTimes(times: Times): void;
  /** What was put off is done by now. */
  close(): void;
}

export interface OpenSubvolume<Directory, Source> {
  readonly top: Directory;
  enter(entry: Entry<Directory>): Directory;
  leave(directory: Directory): void;
  openSource(entry: Entry<Directory>): Source;
  close(): void;
}

export interface NewInode {
  readonly mode: number;
  /** A `dev_t`. */
  readonly device?: bigint;
  readonly target?: Buffer;
}

export type Start = Operation<"subvol" | "snapshot">;

/** The subvolume that is being received. One inode is open at a time. */
export interface Draft<Directory, Source> extends OpenSubvolume<Directory, Source> {
  /** Those of the top directory when the draft was made. */
  readonly topTimes: Times;
  /** A regular file comes back open, and stays so if it is renamed. */
  create(entry: Entry<Directory>, inode: NewInode): OpenInode<Source> | undefined;
  open(entry: Entry<Directory>): OpenInode<Source>;
  rename(from: Entry<Directory>, to: Entry<Directory>): void;
  link(existing: Entry<Directory>, entry: Entry<Directory>): void;
  remove(entry: Entry<Directory>, isDirectory: boolean): void;
  /** Whether work can go on after this failure. */
  survives(errno: string): boolean;
  /** Makes it durable and only then, if it is faithful, received and read-only. Without this, `close` gives it up. */
  finish(isFaithful: boolean): void;
}

export interface Destination<Directory, Source extends SourceFile> {
  readonly trees: TreeReader;
  /** Nothing, for one that cannot be reached from here. */
  openSubvolume(subvolume: Subvolume): OpenSubvolume<Directory, Source> | undefined;
  /** Makes an empty subvolume, or a snapshot of the one whose top directory is `parent`. */
  begin(start: Start, parent?: Directory): Draft<Directory, Source>;
}
