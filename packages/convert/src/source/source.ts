import type { FileSource, RangeSet, Uuid } from "@btrfs-toolbox/core";

export interface SourceSummary {
  /** `ext2` stands for ext3 and ext4 too. */
  readonly type: "ext2" | "reiserfs";
  readonly label: Buffer;
  readonly uuid: Uuid;
  readonly blockSize: number;
  readonly blockCount: number;
  /** Zero where inodes are made as needed. */
  readonly inodeCount: number;
  readonly freeInodes: number;
}

/** A cleanly unmounted filesystem of another kind, for reading. */
export interface SourceFilesystem {
  readonly summary: SourceSummary;
  /** The bytes of every block in use: files, metadata and journal. */
  readonly used: RangeSet;
  readonly root: FileSource;
}
