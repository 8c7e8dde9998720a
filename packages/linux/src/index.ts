// The system calls that Node lacks, and what /proc and /sys say about mounts and block devices.
// Paths are bytes, and a failure is core's `SystemError`. Error 95 is named ENOTSUP, as in `node:fs`, never EOPNOTSUPP.
// The calls go through koffi, which loads on first use: see `isAvailable`. Reading /proc and /sys does not need it.
export * from "./block-devices.ts";
export * from "./btrfs/index.ts";
export * from "./device-number.ts";
export * from "./extent-map.ts";
export * from "./file-data.ts";
export * from "./filesystem.ts";
export * from "./inode.ts";
export * from "./io-priority.ts";
export * from "./ioctl.ts";
export * from "./mounts.ts";
export { addressOf, isAvailable, type Path, simulateAbsence, type What } from "./native.ts";
export * from "./pseudo-files.ts";
export * from "./relative.ts";
export * from "./status.ts";
export * from "./transfer.ts";
export * from "./xattr.ts";
export * from "./zones.ts";
export * from "./zstd.ts";
