import { fixedBytes, struct, type Uuid, u64, uuid } from "@btrfs-toolbox/core";
import { iowr } from "../ioctl.ts";
import { KernelTime } from "./arguments.ts";
import { btrfsIoctl, kernelStruct } from "./declare.ts";
import type { BtrfsHandle } from "./open.ts";

const ReceivedArguments = kernelStruct(
  "btrfs_ioctl_received_subvol_args",
  struct({
    uuid,
    stransid: u64,
    rtransid: u64,
    stime: KernelTime,
    rtime: KernelTime,
    flags: u64,
    reserved: fixedBytes(128),
  }),
);
const SET_RECEIVED_SUBVOL = btrfsIoctl("SET_RECEIVED_SUBVOL", iowr, 37, ReceivedArguments);

/** Records what a writable subvolume is a copy of. `NIL_UUID` takes the record away. */
export function markReceived(subvolume: BtrfsHandle, sentUuid: Uuid, sentTransid: bigint): void {
  const argument = ReceivedArguments.encode({ uuid: sentUuid, stransid: sentTransid });
  SET_RECEIVED_SUBVOL.call(subvolume.fd, argument, `cannot set the received UUID of '${subvolume.name}'`);
}
