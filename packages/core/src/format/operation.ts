// What the kernel records of a balance or a device replacement, to resume it at the next mount.
import { fixedBytes, struct, u32, u64, type ValueOf } from "./struct.ts";

/** `usage` and `limit` hold one value, or with their range flag a 32-bit minimum below a 32-bit maximum. */
export const BalanceArgs = struct({
  profiles: u64,
  usage: u64,
  devid: u64,
  physicalStart: u64,
  physicalEnd: u64,
  logicalStart: u64,
  logicalEnd: u64,
  target: u64,
  flags: u64,
  limit: u64,
  stripesMin: u32,
  stripesMax: u32,
  unused: fixedBytes(48),
});
export type BalanceArgs = ValueOf<typeof BalanceArgs>;

/** Root tree. Key: (BALANCE, TEMPORARY_ITEM, 0). */
export const BalanceItem = struct({
  flags: u64,
  data: BalanceArgs,
  metadata: BalanceArgs,
  system: BalanceArgs,
  unused: fixedBytes(32),
});

export const ReplaceState = { NEVER_STARTED: 0n, STARTED: 1n, FINISHED: 2n, CANCELED: 3n, SUSPENDED: 4n } as const;

/** Device tree. Key: (0, DEV_REPLACE, 0). */
export const DevReplaceItem = struct({
  sourceDevid: u64,
  cursorLeft: u64,
  cursorRight: u64,
  readFromSourceMode: u64,
  state: u64,
  timeStarted: u64,
  timeStopped: u64,
  writeErrors: u64,
  uncorrectableReadErrors: u64,
});
