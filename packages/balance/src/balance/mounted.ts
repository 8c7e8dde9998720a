import { errnoOf, hasFlag, type JobOptions } from "@btrfs-toolbox/core";
import {
  BalanceArguments,
  BalanceControl,
  BalanceFlag,
  BalanceState,
  type BtrfsHandle,
  VolumeIoctl,
} from "@btrfs-toolbox/linux";
import { supervise, type Turn } from "../kernel-job.ts";
import { decodeFilter, encodeFilter } from "./arguments.ts";
import { type BalanceOutcome, type BalanceRequest, KIND_NAMES, KINDS, requestFlags } from "./request.ts";

export interface BalanceStatus {
  readonly request: BalanceRequest;
  /** The kernel's words, with `BalanceFlag` and `BalanceState`. */
  readonly flags: bigint;
  readonly state: bigint;
  readonly expected: number;
  readonly considered: number;
  readonly completed: number;
}

/** Undefined when none is running or paused. */
export function balanceStatus(handle: BtrfsHandle): BalanceStatus | undefined {
  const argument = BalanceArguments.encode({});
  try {
    VolumeIoctl.BALANCE_PROGRESS.call(handle.fd, argument, `balance status on '${handle.name}' failed`);
  } catch (error) {
    if (errnoOf(error) === "ENOTCONN") return undefined;
    throw error;
  }
  const { flags, state, expected, considered, completed, ...filters } = BalanceArguments.read(argument);
  const kinds = KIND_NAMES.filter((kind) => hasFlag(flags, KINDS[kind]));
  const request = {
    ...Object.fromEntries(kinds.map((kind) => [kind, decodeFilter(filters[kind])])),
    force: hasFlag(flags, BalanceFlag.FORCE),
  };
  return { request, flags, state, expected, considered, completed };
}

/** Returns once the balance has stopped. Fails with ENOTCONN when there is none. */
export function controlBalance(handle: BtrfsHandle, action: keyof typeof BalanceControl): void {
  VolumeIoctl.BALANCE_CTL.call(handle.fd, BalanceControl[action], `balance ${action} on '${handle.name}' failed`);
}

function callBalance(handle: BtrfsHandle, argument: Buffer, job: JobOptions): Promise<number> {
  return supervise(
    VolumeIoctl.BALANCE_V2.callAsync(handle.fd, argument, `error during balancing '${handle.name}'`),
    job,
    {
      stop: () => controlBalance(handle, "cancel"),
      progress() {
        const status = balanceStatus(handle);
        return status && { phase: "balancing chunks", unit: "items", done: status.completed, total: status.expected };
      },
    },
  );
}

async function outcomeOf(running: Promise<number>, argument: Buffer): Promise<BalanceOutcome> {
  const state = await running.then(
    () => "finished" as const,
    (error) => {
      if (errnoOf(error) !== "ECANCELED") throw error;
      return hasFlag(BalanceArguments.get.state(argument), BalanceState.PAUSE_REQUESTED) ? "paused" : "canceled";
    },
  );
  const { completed, considered } = BalanceArguments.read(argument);
  return { state, relocated: completed, considered };
}

export function startBalance(
  handle: BtrfsHandle,
  request: BalanceRequest,
  turn: Turn,
  job: JobOptions,
): Promise<BalanceOutcome> {
  const filters = Object.fromEntries(KIND_NAMES.map((kind) => [kind, encodeFilter(request[kind] ?? {})]));
  const argument = BalanceArguments.encode({ flags: requestFlags(request), ...filters });
  return outcomeOf(
    turn.take(() => callBalance(handle, argument, job)),
    argument,
  );
}

/** Fails with ENOTCONN when none is paused, and with EINPROGRESS when one is running. */
export function resumeBalance(handle: BtrfsHandle, job: JobOptions): Promise<BalanceOutcome> {
  const argument = BalanceArguments.encode({ flags: BalanceFlag.RESUME });
  return outcomeOf(callBalance(handle, argument, job), argument);
}
