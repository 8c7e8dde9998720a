import type { Key } from "@btrfs-toolbox/core";

/** Stable: JSON and library users switch on these. Documentation/checking.md says what each means. */
export type FindingKind =
  | "superblock"
  | "superblock-copy"
  | "superblock-totals"
  | "device-missing"
  | "device-size"
  | "device-usage"
  | "device-extent"
  | "chunk"
  | "block-group"
  | "block-copy"
  | "block-parity"
  | "block-header"
  | "block-layout"
  | "block-lost"
  | "unknown-key"
  | "item"
  | "extent-item"
  | "extent-reference"
  | "free-space-tree"
  | "free-space-leftover"
  | "space-cache"
  | "inode-cache"
  | "inode-missing"
  | "inode-mode"
  | "inode-generation"
  | "inode-flags"
  | "inode-bytes"
  | "link-count"
  | "unreachable"
  | "directory-size"
  | "symlink-size"
  | "directory-links"
  | "name"
  | "file-extent"
  | "file-gap"
  | "file-overlap"
  | "file-checksums"
  | "checksum-item"
  | "checksum-stray"
  | "data-copy"
  | "data-parity"
  | "data-lost"
  | "root-item"
  | "root-missing"
  | "root-orphan"
  | "root-reference"
  | "uuid-tree"
  | "log"
  | "qgroup";

/** One thing that is wrong. */
export interface Finding {
  readonly kind: FindingKind;
  /** A plain sentence, without the path. */
  readonly message: string;
  readonly tree?: bigint;
  /** The item that is wrong or absent. */
  readonly key?: Key;
  /** The address of the tree block that is wrong, or that holds the wrong item. */
  readonly block?: number;
  /** The address and length of the data or the extent that is wrong. */
  readonly logical?: number;
  readonly length?: number;
  /** Which copy of a block, of data or of a superblock, counted from 0. */
  readonly copy?: number;
  /** The right value, where a number is wrong. */
  readonly expected?: bigint;
  /** The file's path from the top-level subvolume, where it has one. */
  readonly path?: Buffer;
}

export type Place = Omit<Finding, "kind" | "message">;

/** A finding that does not know yet where it is. */
export type Problem = readonly [kind: FindingKind, text: string];
