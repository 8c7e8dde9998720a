// The public library: see Documentation/library.md. Every export is for ever, so none is a class of the engine.
export type { BalanceFilter } from "@btrfs-toolbox/balance";
export type { FindingKind } from "@btrfs-toolbox/check";
export { BtrfsError, type ErrorCode, type Progress } from "@btrfs-toolbox/core";
export { formatBalanceFilter, parseBalanceFilter } from "./library/balance-filter.ts";
export { convert, makeFilesystem, rollBack } from "./library/filesystems.ts";
export { open } from "./library/image.ts";
export { memoryDevice } from "./library/memory-device.ts";
export { nameBytes } from "./library/names.ts";
export type {
  CheckResult,
  ConvertOptions,
  Device,
  FileInfo,
  FilesystemInfo,
  Finding,
  Image,
  JobOptions,
  MakeOptions,
  OpenOptions,
  SendOptions,
  SubvolumeInfo,
  Transaction,
} from "./library/types.ts";
