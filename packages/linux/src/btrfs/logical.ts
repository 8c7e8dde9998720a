import { address, array, fixedBytes, struct, u32, u64, type ValueOf } from "@btrfs-toolbox/core";
import { iowr } from "../ioctl.ts";
import { addressOf } from "../native.ts";
import { btrfsIoctl, kernelStruct } from "./declare.ts";
import type { BtrfsHandle } from "./open.ts";

const LogicalArguments = kernelStruct(
  "btrfs_ioctl_logical_ino_args",
  struct({ logical: address, size: address, reserved: fixedBytes(24), flags: u64, inodes: u64 }),
);
/** The values follow. It counts them singly, and each user of an extent takes three. */
const Container = kernelStruct(
  "btrfs_data_container",
  struct({ bytesLeft: u32, bytesMissing: u32, elemCnt: u32, elemMissed: u32 }),
);
const User = struct({ inode: u64, offset: u64, tree: u64 });
const LOGICAL_INO_V2 = btrfsIoctl("LOGICAL_INO_V2", iowr, 59, LogicalArguments);

/** The most that the kernel fills. */
const LARGEST_CONTAINER = 16 * 1024 ** 2;

/**
 * The places in files that show the byte at `logical`, or with `wholeExtent` any part of its extent.
 * `room` is only the first guess at the answer's size. `missed` counts what even the largest answer cannot hold.
 */
export function usersOfAddress(
  handle: BtrfsHandle,
  logical: number,
  wholeExtent: boolean,
  room = 64 * 1024,
): { users: ValueOf<typeof User>[]; missed: number } {
  const size = Math.min(Math.max(room, Container.size), LARGEST_CONTAINER);
  const answer = Buffer.alloc(size);
  const argument = LogicalArguments.encode({ logical, size, flags: BigInt(wholeExtent), inodes: addressOf(answer) });
  LOGICAL_INO_V2.call(handle.fd, argument, `cannot resolve the logical address ${logical}`);
  const { bytesMissing, elemCnt, elemMissed } = Container.read(answer);
  if (elemMissed > 0 && size < LARGEST_CONTAINER) {
    return usersOfAddress(handle, logical, wholeExtent, size + bytesMissing + User.size);
  }
  return { users: array(User, elemCnt / 3).read(answer, Container.size), missed: elemMissed / 3 };
}
