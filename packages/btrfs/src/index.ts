export { type BalanceFilter, formatBalanceFilter, parseBalanceFilter } from "@btrfs-toolbox/balance";
export { BtrfsError, type ErrorCode } from "@btrfs-toolbox/core";
