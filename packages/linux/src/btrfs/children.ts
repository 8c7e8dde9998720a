// Finding the subvolumes below one, without the tree search that only root may use.
import { array, errnoOf, fixedBytes, joinPath, struct, u8, u64 } from "@btrfs-toolbox/core";
import { iowr } from "../ioctl.ts";
import { cString } from "./arguments.ts";
import { btrfsIoctl, kernelStruct } from "./declare.ts";
import type { BtrfsHandle } from "./open.ts";

const RootRefArguments = kernelStruct(
  "btrfs_ioctl_get_subvol_rootref_args",
  struct({
    minTreeid: u64,
    rootref: array(struct({ treeid: u64, dirid: u64 }), 255),
    numItems: u8,
    padding: fixedBytes(7),
  }),
);
const LookupArguments = kernelStruct(
  "btrfs_ioctl_ino_lookup_user_args",
  struct({ dirid: u64, treeid: u64, name: cString(256), path: cString(3824) }),
);
const GET_SUBVOL_ROOTREF = btrfsIoctl("GET_SUBVOL_ROOTREF", iowr, 61, RootRefArguments);
const INO_LOOKUP_USER = btrfsIoctl("INO_LOOKUP_USER", iowr, 62, LookupArguments);

function* childReferences(handle: BtrfsHandle): Generator<{ treeid: bigint; dirid: bigint }, void> {
  const argument = RootRefArguments.encode({});
  for (let hasMore = true; hasMore; ) {
    hasMore = false;
    try {
      GET_SUBVOL_ROOTREF.call(handle.fd, argument, `cannot list the subvolumes in '${handle.name}'`);
    } catch (error) {
      // The answer is full, and the kernel has noted in it where to go on.
      if (errnoOf(error) !== "EOVERFLOW") throw error;
      hasMore = true;
    }
    const { rootref, numItems } = RootRefArguments.read(argument);
    yield* rootref.slice(0, numItems);
  }
}

/** The subvolumes directly below an open directory, by their paths from it: those that this user can reach. */
export function* childSubvolumes(directory: BtrfsHandle): Generator<{ id: bigint; path: Buffer }, void> {
  for (const reference of childReferences(directory)) {
    const argument = LookupArguments.encode(reference);
    try {
      INO_LOOKUP_USER.call(directory.fd, argument, `cannot find subvolume ${reference.treeid}`);
    } catch (error) {
      if (errnoOf(error) === "EACCES" || errnoOf(error) === "ENOENT") continue;
      throw error;
    }
    const { path, name } = LookupArguments.read(argument);
    yield { id: reference.treeid, path: joinPath(path, name) };
  }
}
