export { BtrfsError, type ErrorCode } from "@btrfs-toolbox/core";
