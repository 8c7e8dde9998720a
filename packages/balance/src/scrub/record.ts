// How a scrub of one device went.
import { ScrubCounters } from "@btrfs-toolbox/linux";

export interface ScrubRecord {
  readonly devid: bigint;
  readonly counters: ScrubCounters;
  /** Seconds since the epoch. `resumed` is 0 for a scrub that never was. */
  readonly started: number;
  readonly resumed: number;
  readonly duration: number;
  /** It stopped before the end, on request or after a failure. */
  readonly canceled: boolean;
  /** Its process saw it end, in either way. */
  readonly finished: boolean;
}

export const COUNTER_NAMES = Object.keys(ScrubCounters.offsetOf) as (keyof ScrubCounters)[];

export const noCounts = (): ScrubCounters => ScrubCounters.read(Buffer.alloc(ScrubCounters.size));
export const nowInSeconds = (): number => Math.floor(Date.now() / 1000);

/** The position is that of the last part. */
export function addCounters(parts: readonly ScrubCounters[]): ScrubCounters {
  const total = noCounts();
  for (const part of parts) for (const name of COUNTER_NAMES) total[name] += part[name];
  return { ...total, last_physical: parts.at(-1)?.last_physical ?? 0 };
}

export const bytesScrubbed = (counters: ScrubCounters): number =>
  counters.data_bytes_scrubbed + counters.tree_bytes_scrubbed;

export const errorsFound = (counters: ScrubCounters): number =>
  counters.read_errors + counters.csum_errors + counters.verify_errors + counters.super_errors;
