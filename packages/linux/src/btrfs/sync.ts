import { u64 } from "@btrfs-toolbox/core";
import { io, ior, iow } from "../ioctl.ts";
import { btrfsIoctl } from "./declare.ts";
import type { BtrfsHandle } from "./open.ts";

const SYNC = btrfsIoctl("SYNC", io, 8);

/** Writes out and commits everything, and wakes the thread that cleans up deleted subvolumes. */
export function syncBtrfs(handle: BtrfsHandle): void {
  SYNC.call(handle.fd, 0, `cannot sync ${handle.name}`);
}

const START_SYNC = btrfsIoctl("START_SYNC", ior, 24, u64);
const WAIT_SYNC = btrfsIoctl("WAIT_SYNC", iow, 22, u64);

/** Commits the running transaction, without writing out the data that waits in memory. */
export function commitBtrfs(handle: BtrfsHandle): void {
  const transaction = Buffer.alloc(u64.size);
  for (const step of [START_SYNC, WAIT_SYNC]) step.call(handle.fd, transaction, `cannot commit ${handle.name}`);
}
