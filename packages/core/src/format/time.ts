import { i64, struct, u32, type ValueOf } from "./struct.ts";

/** Seconds may be negative; nanoseconds always count forward from them. */
export const Timestamp = struct({ seconds: i64, nanoseconds: u32 });
export type Timestamp = ValueOf<typeof Timestamp>;

const BILLION = 1_000_000_000n;

export function timestampFromNanoseconds(total: bigint): Timestamp {
  const nanoseconds = ((total % BILLION) + BILLION) % BILLION;
  return { seconds: (total - nanoseconds) / BILLION, nanoseconds: Number(nanoseconds) };
}

export function currentTimestamp(): Timestamp {
  return timestampFromNanoseconds(BigInt(Date.now()) * 1_000_000n);
}
