import type { BalanceFilter } from "@btrfs-toolbox/balance";
import * as engine from "@btrfs-toolbox/balance";
import * as read from "./arguments.ts";

/** Reads what follows `-d` or `-m` of `btrfs balance start`, such as "usage=10..50,limit=3". */
export function parseBalanceFilter(text: string): BalanceFilter {
  return engine.parseBalanceFilter(read.text(text, "text"));
}

const whole: read.Reader<unknown> = (value, what) => (typeof value === "bigint" ? value : read.size(value, what));
const range = read.fields({ min: whole, max: whole });
const amount: read.Reader<unknown> = (value, what) => (typeof value === "number" ? whole : range)(value, what);

const conditions = read.fields({
  profiles: read.listOf(read.text),
  usage: amount,
  devid: whole,
  drange: range,
  vrange: range,
  limit: amount,
  stripes: range,
  convert: read.text,
  soft: read.flag,
} satisfies Record<keyof BalanceFilter, read.Reader<unknown>>);

/** What `parseBalanceFilter` reads back. */
export function formatBalanceFilter(filter: BalanceFilter): string {
  if (filter === undefined) throw read.invalid("filter must be an object");
  conditions(filter, "filter");
  const text = engine.formatBalanceFilter(filter);
  engine.parseBalanceFilter(text);
  return text;
}
