import type { CompressionSetting } from "@btrfs-toolbox/core";

export interface DefragmentSettings {
  /** The bytes of each file that are looked at: from `start` up to, not including, `end`. */
  readonly start: bigint;
  readonly end: bigint;
  /** An extent of this size or more is good as it is. */
  readonly targetSize: number;
  /** Rewrites everything in this way; the type NONE takes compression away. A level of 0 is the default. */
  readonly compression?: CompressionSetting;
  /** Writes each file out before going on to the next. */
  readonly flush: boolean;
  /** Works on this many bytes at a time, and writes them out before the next. */
  readonly step?: number;
  /** Goes into directories, but not into other subvolumes or mounts. */
  readonly recursive: boolean;
}

export interface DefragmentEvents {
  onFile(path: Buffer): void;
  /** The work goes on with the next file. */
  onFailure(error: Error): void;
}
