// The ioctls that move or verify data. Most run for as long as their work lasts.
import { address, BalanceArgs, fixedBytes, struct, u8, u16, u32, u64, type ValueOf } from "@btrfs-toolbox/core";
import { io, ior, iow, iowr } from "../ioctl.ts";
import { cString, VolumeArguments, VolumeArgumentsV2 } from "./arguments.ts";
import { btrfsIoctl, kernelStruct } from "./declare.ts";

const FilterArguments = kernelStruct("btrfs_balance_args", BalanceArgs, {
  physicalStart: "pstart",
  physicalEnd: "pend",
  logicalStart: "vstart",
  logicalEnd: "vend",
});

export const BalanceArguments = kernelStruct(
  "btrfs_ioctl_balance_args",
  struct({
    flags: u64,
    state: u64,
    data: FilterArguments,
    metadata: FilterArguments,
    system: FilterArguments,
    expected: address,
    considered: address,
    completed: address,
    unused: fixedBytes(72 * 8),
  }),
  {
    metadata: "meta",
    system: "sys",
    expected: "stat.expected",
    considered: "stat.considered",
    completed: "stat.completed",
  },
);

export const BalanceFlag = { DATA: 1n, SYSTEM: 2n, METADATA: 4n, FORCE: 8n, RESUME: 16n } as const;
export const BalanceState = { RUNNING: 1n, PAUSE_REQUESTED: 2n, CANCEL_REQUESTED: 4n } as const;
export const BalanceControl = { pause: 1, cancel: 2 } as const;

/** The fields have the names that reports and the status file give them. */
export const ScrubCounters = kernelStruct(
  "btrfs_scrub_progress",
  struct({
    data_extents_scrubbed: address,
    tree_extents_scrubbed: address,
    data_bytes_scrubbed: address,
    tree_bytes_scrubbed: address,
    read_errors: address,
    csum_errors: address,
    verify_errors: address,
    no_csum: address,
    csum_discards: address,
    super_errors: address,
    malloc_errors: address,
    uncorrectable_errors: address,
    corrected_errors: address,
    last_physical: address,
    unverified_errors: address,
  }),
);
export type ScrubCounters = ValueOf<typeof ScrubCounters>;

export const ScrubArguments = kernelStruct(
  "btrfs_ioctl_scrub_args",
  struct({
    devid: u64,
    start: address,
    end: u64,
    flags: u64,
    progress: ScrubCounters,
    unused: fixedBytes(1024 - 32 - ScrubCounters.size),
  }),
);
export const SCRUB_READ_ONLY = 1n;

/** With the command `start`. */
export const ReplaceStartArguments = kernelStruct(
  "btrfs_ioctl_dev_replace_args",
  struct({
    cmd: u64,
    result: u64,
    sourceDevid: u64,
    avoidSource: u64,
    sourceName: cString(1025),
    targetName: cString(1025),
    padding: fixedBytes(6),
    spare: fixedBytes(64 * 8),
  }),
  {
    sourceDevid: "start.srcdevid",
    avoidSource: "start.cont_reading_from_srcdev_mode",
    sourceName: "start.srcdev_name",
    targetName: "start.tgtdev_name",
  },
);

/** The same structure, with the other commands. */
export const ReplaceStatusArguments = kernelStruct(
  "btrfs_ioctl_dev_replace_args",
  struct({
    cmd: u64,
    result: u64,
    state: u64,
    perMille: address,
    timeStarted: address,
    timeStopped: address,
    writeErrors: address,
    uncorrectableReadErrors: address,
    unused: fixedBytes(ReplaceStartArguments.size - 8 * 8),
  }),
  {
    state: "status.replace_state",
    perMille: "status.progress_1000",
    timeStarted: "status.time_started",
    timeStopped: "status.time_stopped",
    writeErrors: "status.num_write_errors",
    uncorrectableReadErrors: "status.num_uncorrectable_read_errors",
  },
);

export const ReplaceCommand = { START: 0n, STATUS: 1n, CANCEL: 2n } as const;
export const ReplaceResult = { NO_ERROR: 0n, NOT_STARTED: 1n, ALREADY_STARTED: 2n, SCRUB_RUNNING: 3n } as const;

export const DefragmentArguments = kernelStruct(
  "btrfs_ioctl_defrag_range_args",
  struct({
    start: u64,
    len: u64,
    flags: u64,
    extentThresh: u32,
    compressType: u8,
    /** Signed. */
    compressLevel: u8,
    padding: u16,
    unused: fixedBytes(16),
  }),
  { compressLevel: null },
);
export const DefragmentFlag = { COMPRESS: 1n, START_IO: 2n, COMPRESS_LEVEL: 4n, NO_COMPRESS: 8n } as const;

export const VolumeIoctl = {
  RESIZE: btrfsIoctl("RESIZE", iow, 3, VolumeArguments),
  ADD_DEV: btrfsIoctl("ADD_DEV", iow, 10, VolumeArguments),
  DEFRAG_RANGE: btrfsIoctl("DEFRAG_RANGE", iow, 16, DefragmentArguments),
  SCRUB: btrfsIoctl("SCRUB", iowr, 27, ScrubArguments),
  SCRUB_CANCEL: btrfsIoctl("SCRUB_CANCEL", io, 28),
  SCRUB_PROGRESS: btrfsIoctl("SCRUB_PROGRESS", iowr, 29, ScrubArguments),
  BALANCE_V2: btrfsIoctl("BALANCE_V2", iowr, 32, BalanceArguments),
  BALANCE_CTL: btrfsIoctl("BALANCE_CTL", iow, 33, u32),
  BALANCE_PROGRESS: btrfsIoctl("BALANCE_PROGRESS", ior, 34, BalanceArguments),
  DEV_REPLACE: btrfsIoctl("DEV_REPLACE", iowr, 53, ReplaceStartArguments),
  RM_DEV_V2: btrfsIoctl("RM_DEV_V2", iow, 58, VolumeArgumentsV2),
} as const;
