import type { Timestamp } from "../format/index.ts";

export interface Xattr {
  readonly name: Buffer;
  /** ACLs are in the form of Linux's `getxattr`, which is also how btrfs stores them. */
  readonly value: Buffer;
}

export interface FileAttributes {
  /** Type and permissions, as in `st_mode`. */
  readonly mode: number;
  readonly uid: number;
  readonly gid: number;
  /** Of a regular file; ignored for other types. */
  readonly size: bigint;
  readonly device?: { readonly major: number; readonly minor: number };
  readonly atime: Timestamp;
  readonly mtime: Timestamp;
  readonly ctime: Timestamp;
  /** Creation time, where the source keeps one. */
  readonly otime?: Timestamp;
  /** btrfs inode flags, where the source has their like. */
  readonly flags?: bigint;
}

/** A part of a file that is not a hole. */
export interface DataRange {
  readonly offset: bigint;
  readonly length: number;
  /** The byte position on the source's own device, where the range lies there whole and unencoded. */
  readonly physical?: number;
}

export interface FileContents {
  /** Ascending and disjoint, within the file's size. Everything else reads as zeros. */
  ranges(): Iterable<DataRange>;
  /** Fills `into` from within the file's size, holes too, or throws an error that names the file. */
  read(into: Buffer, offset: bigint): void;
  close(): void;
  /** The open host file, for a consumer that can clone from it. */
  readonly fd?: number;
}

export interface SourceEntry {
  readonly name: Buffer;
  /** Apart from the listing, so that one unreadable file does not hide its neighbours. */
  open(): FileSource;
}

/**
 * An inode and what lies below it, read on demand: a host directory, an archive, an ext4 or a btrfs tree.
 * Each method is for its own file type.
 */
export interface FileSource {
  readonly attributes: FileAttributes;
  /** Equal for the names of one file. Absent when the file has one name, and for directories. */
  readonly linkId?: string;
  xattrs(): Xattr[];
  /** Without "." and "..", in any order. */
  entries(): Iterable<SourceEntry>;
  linkTarget(): Buffer;
  contents(): FileContents;
}
