import { sleep } from "@btrfs-toolbox/command";
import { BtrfsError, type JobOptions, nameIn, ReplaceState } from "@btrfs-toolbox/core";
import {
  type BtrfsHandle,
  ReplaceCommand,
  ReplaceResult,
  ReplaceStartArguments,
  ReplaceStatusArguments,
  VolumeIoctl,
} from "@btrfs-toolbox/linux";
import { supervise } from "../kernel-job.ts";

export interface ReplaceStatus {
  readonly state: keyof typeof ReplaceState;
  readonly perMille: number;
  /** Seconds since the epoch. */
  readonly timeStarted: number;
  readonly timeStopped: number;
  readonly writeErrors: number;
  readonly uncorrectableReadErrors: number;
}

export function replaceStatus(handle: BtrfsHandle): ReplaceStatus {
  const argument = ReplaceStatusArguments.encode({ cmd: ReplaceCommand.STATUS });
  const what = `replace status on '${handle.name}' failed`;
  VolumeIoctl.DEV_REPLACE.call(handle.fd, argument, what);
  const { cmd, result, unused, state, ...status } = ReplaceStatusArguments.read(argument);
  const name = nameIn<bigint>(ReplaceState, state) as ReplaceStatus["state"] | undefined;
  if (!name) throw new BtrfsError("unsupported", `${what}: unknown state ${state}`);
  return { state: name, ...status };
}

/** False when there is none to cancel. */
export function cancelReplace(handle: BtrfsHandle): boolean {
  for (;;) {
    const argument = ReplaceStatusArguments.encode({ cmd: ReplaceCommand.CANCEL });
    VolumeIoctl.DEV_REPLACE.call(handle.fd, argument, `replace cancel on '${handle.name}' failed`);
    if (ReplaceStatusArguments.get.result(argument) !== ReplaceResult.NOT_STARTED) return true;
    // The kernel also says so of one that has started, until it copies.
    if (replaceStatus(handle).state !== "STARTED") return false;
    sleep(20);
  }
}

export interface KernelReplacement {
  readonly devid: bigint;
  /** Of a device that is wiped already. */
  readonly targetName: Buffer;
  readonly avoidSource?: boolean;
}

/** Gives the ioctl's own result. */
export async function runReplace(
  handle: BtrfsHandle,
  { devid, targetName, avoidSource }: KernelReplacement,
  job: JobOptions,
): Promise<number> {
  const argument = ReplaceStartArguments.encode({
    cmd: ReplaceCommand.START,
    sourceDevid: devid,
    avoidSource: avoidSource ? 1n : 0n,
    targetName,
  });
  const what = `replacing device ${devid} of '${handle.name}' failed`;
  const code = await supervise(VolumeIoctl.DEV_REPLACE.callAsync(handle.fd, argument, what), job, {
    stop: () => void cancelReplace(handle),
    progress: () => ({ phase: "replacing", unit: "items", done: replaceStatus(handle).perMille, total: 1000 }),
  });
  const result = ReplaceStartArguments.get.result(argument);
  if (result === ReplaceResult.SCRUB_RUNNING) throw new BtrfsError("busy", `${what}: scrub is in progress`);
  if (result === ReplaceResult.ALREADY_STARTED) throw new BtrfsError("busy", `${what}: already started`);
  return code;
}
