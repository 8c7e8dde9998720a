// The filter language of `balance start`: `usage=10..50,profiles=raid1|single,limit=3`.
import { parseSize } from "@btrfs-toolbox/command";
import { BtrfsError, type ProfileName, Profiles, profileNamed, showName, U64_MAX } from "@btrfs-toolbox/core";

/** An absent end is open. */
export interface Range<T> {
  readonly min?: T;
  readonly max?: T;
}

/** A block group is selected when it passes every condition that is present. */
export interface BalanceFilter {
  readonly profiles?: readonly ProfileName[];
  /** Per cent in use, up to but without the maximum. A number is a maximum, and 0 selects empty groups. */
  readonly usage?: number | Range<number>;
  readonly devid?: bigint;
  /** Bytes of the device `devid`, without the maximum. */
  readonly drange?: Range<bigint>;
  /** Logical addresses, without the maximum. */
  readonly vrange?: Range<bigint>;
  /** At most this many groups; and none at all unless the minimum is reached. */
  readonly limit?: number | Range<number>;
  /** Both ends are inclusive. */
  readonly stripes?: Range<number>;
  readonly convert?: ProfileName;
  /** With `convert`: leaves alone what has that profile already. */
  readonly soft?: boolean;
}

export const U32_MAX = 2 ** 32 - 1;

class BadValue extends Error {}

function wholeNumber(text: string, max: number): number {
  if (/^\d+$/.test(text) && Number(text) <= max) return Number(text);
  throw new BadValue(`'${showName(text)}' is not a whole number from 0 to ${max}`);
}

const percentage = (text: string): number => wholeNumber(text, 100);
const count = (text: string): number => wholeNumber(text, U32_MAX);

function position(text: string): bigint {
  const bytes = parseSize(text);
  if (bytes !== undefined && bytes < U64_MAX) return bytes;
  throw new BadValue(`'${showName(text)}' is not a byte position`);
}

function profile(text: string): ProfileName {
  const found = profileNamed(text);
  if (found) return found.name;
  throw new BadValue(`'${showName(text)}' is none of ${Object.keys(Profiles).join(", ")}`);
}

function devid(text: string): bigint {
  if (/^\d+$/.test(text) && BigInt(text) > 0n && BigInt(text) <= U64_MAX) return BigInt(text);
  throw new BadValue("device ids count from 1");
}

/** Undefined for a single value. */
function range<T extends number | bigint>(text: string, read: (end: string) => T): Range<T> | undefined {
  const dots = text.indexOf("..");
  if (dots < 0) return undefined;
  if (text === "..") throw new BadValue("a range needs at least one end");
  const [min, max] = [text.slice(0, dots), text.slice(dots + 2)].map((end) => (end === "" ? undefined : read(end)));
  if (min !== undefined && max !== undefined && min > max) throw new BadValue("the range ends before it starts");
  return { ...(min !== undefined && { min }), ...(max !== undefined && { max }) };
}

function byteRange(text: string): Range<bigint> {
  const bytes = range(text, position) ?? { min: position(text), max: position(text) + 1n };
  if ((bytes.min ?? 0n) === bytes.max) throw new BadValue("the range is empty, since its end is not part of it");
  return bytes;
}

const READERS: { readonly [Name in Exclude<keyof BalanceFilter, "soft">]-?: (text: string) => BalanceFilter[Name] } = {
  profiles: (text) => text.split("|").map(profile),
  usage: (text) => range(text, percentage) ?? percentage(text),
  devid,
  drange: byteRange,
  vrange: byteRange,
  limit: (text) => range(text, count) ?? count(text),
  stripes: (text) => range(text, count) ?? { min: count(text), max: count(text) },
  convert: profile,
};

const invalid = (message: string): BtrfsError => new BtrfsError("invalid-argument", message);

function parseCondition(condition: string): BalanceFilter {
  const [, written = "", value] = /^([^=]*)(?:=(.*))?$/s.exec(condition) ?? [];
  const name = written.toLowerCase();
  if (name === "soft") {
    if (value !== undefined) throw invalid("the soft filter takes no argument");
    return { soft: true };
  }
  if (!Object.hasOwn(READERS, name)) {
    const known = [...Object.keys(READERS), "soft"].join(", ");
    throw invalid(`unrecognized balance option: '${showName(written)}'; the filters are ${known}`);
  }
  if (!value) throw invalid(`the ${name} filter requires an argument`);
  try {
    return { [name]: READERS[name as keyof typeof READERS](value) };
  } catch (error) {
    if (!(error instanceof BadValue)) throw error;
    throw invalid(`invalid ${name} argument: ${showName(value)} (${error.message})`);
  }
}

/** Of two conditions with one name the later counts, but `profiles` add up. */
export function parseBalanceFilter(text: string): BalanceFilter {
  let filter: BalanceFilter = {};
  for (const condition of text.split(",").filter(Boolean).map(parseCondition)) {
    const profiles = condition.profiles && [...new Set([...(filter.profiles ?? []), ...condition.profiles])];
    filter = { ...filter, ...condition, ...(profiles && { profiles }) };
  }
  if (filter.soft && !filter.convert) throw invalid("'soft' option can be used only when converting profiles");
  if (filter.drange && filter.devid === undefined) throw invalid("drange filter must be used with devid filter");
  return filter;
}

export function formatRange(value: number | Range<number | bigint>): string {
  return typeof value === "number" ? String(value) : `${value.min ?? ""}..${value.max ?? ""}`;
}

/** What `parseBalanceFilter` reads back. */
export function formatBalanceFilter({ profiles, devid, convert, soft, ...ranges }: BalanceFilter): string {
  const conditions = [
    convert && `convert=${convert}`,
    soft && "soft",
    profiles && `profiles=${profiles.join("|")}`,
    devid && `devid=${devid}`,
    ...Object.entries(ranges).map(([name, value]) => value !== undefined && `${name}=${formatRange(value)}`),
  ];
  return conditions.filter(Boolean).join(",");
}
