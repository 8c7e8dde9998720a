import type { JobOptions, ProfileName } from "@btrfs-toolbox/core";

type Path = Buffer | string;

/** Paths of rules are relative to the top of the source. */
export interface SubvolumeRule {
  readonly path: Path;
  readonly readOnly?: boolean;
  /** It is what gets mounted when no subvolume is named. */
  readonly isDefault?: boolean;
}

export interface InodeFlagsRule {
  readonly path: Path;
  readonly flags: readonly ("nodatacow" | "nodatasum")[];
}

/** Each is the like-named option of `mkfs.btrfs`. */
export interface MkfsOptions extends JobOptions {
  readonly data?: ProfileName;
  readonly metadata?: ProfileName;
  readonly mixed?: boolean;
  readonly checksum?: string;
  readonly nodeSize?: number;
  readonly sectorSize?: number;
  /** Such as "quota" and "^no-holes". */
  readonly features?: readonly string[];
  readonly label?: Buffer | string;
  readonly uuid?: string;
  readonly deviceUuid?: string;
  readonly byteCount?: number;

  readonly rootdir?: Path;
  /** A file, or the archive's bytes in pieces. A piece must stay as it is until the next is asked for. */
  readonly tar?: Path | Iterable<Uint8Array>;
  /** Such as "zstd" or "zlib:9". */
  readonly compress?: string;
  readonly subvolumes?: readonly SubvolumeRule[];
  readonly inodeFlags?: readonly InodeFlagsRule[];
  readonly owner?: { readonly uid: number; readonly gid: number };
  readonly reflink?: boolean;
  readonly dedupe?: boolean;
  readonly shrink?: boolean;
  readonly slack?: number;
  /** Seconds. By default the value of SOURCE_DATE_EPOCH. */
  readonly sourceDateEpoch?: bigint;

  /** True by default. */
  readonly discard?: boolean;
  /** Called before a block device is discarded, which can take long. A zoned one has its zones reset, always. */
  readonly onDiscard?: (device: string, size: number, zoneSize?: number) => void;
  /** Called when a zoned device turns the zoned feature on. */
  readonly onZoned?: (device: string) => void;
  readonly force?: boolean;
  readonly dryRun?: boolean;
}
