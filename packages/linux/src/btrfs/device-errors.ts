import { DevStatsItem, fixedBytes, struct, u64, type ValueOf } from "@btrfs-toolbox/core";
import { iowr } from "../ioctl.ts";
import { btrfsIoctl, kernelStruct } from "./declare.ts";
import type { BtrfsHandle } from "./open.ts";

const StatsArguments = kernelStruct(
  "btrfs_ioctl_get_dev_stats",
  struct({ devid: u64, nrItems: u64, flags: u64, values: DevStatsItem, unused: fixedBytes(121 * 8) }),
);
const GET_DEV_STATS = btrfsIoctl("GET_DEV_STATS", iowr, 52, StatsArguments);

/** With `reset`, the counters go back to zero once they are read. */
export function deviceErrors(handle: BtrfsHandle, devid: bigint, reset = false): ValueOf<typeof DevStatsItem> {
  const nrItems = BigInt(DevStatsItem.size / u64.size);
  const argument = StatsArguments.encode({ devid, nrItems, flags: BigInt(reset) });
  GET_DEV_STATS.call(handle.fd, argument, `cannot ${reset ? "reset" : "get"} the error counters of device ${devid}`);
  return StatsArguments.get.values(argument);
}
