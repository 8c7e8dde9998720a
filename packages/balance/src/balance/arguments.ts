// Filters in the form that the kernel takes and gives back.
import {
  type BalanceArgs,
  hasFlag,
  PROFILE_SINGLE_BIT,
  type ProfileName,
  Profiles,
  U64_MAX,
} from "@btrfs-toolbox/core";
import { type BalanceFilter, formatRange, type Range, U32_MAX } from "./filter.ts";

const Flag = {
  PROFILES: 1n << 0n,
  USAGE: 1n << 1n,
  DEVID: 1n << 2n,
  DRANGE: 1n << 3n,
  VRANGE: 1n << 4n,
  LIMIT: 1n << 5n,
  LIMIT_RANGE: 1n << 6n,
  STRIPES_RANGE: 1n << 7n,
  CONVERT: 1n << 8n,
  SOFT: 1n << 9n,
  USAGE_RANGE: 1n << 10n,
} as const;

const profileBit = (name: ProfileName): bigint => Profiles[name].flag || PROFILE_SINGLE_BIT;
const profilesIn = (bits: bigint): ProfileName[] =>
  Object.values(Profiles).flatMap(({ name }) => (hasFlag(bits, profileBit(name)) ? [name] : []));

function pack(value: number | Range<number> = 0, top: number): bigint {
  return typeof value === "number" ? BigInt(value) : BigInt(value.min ?? 0) | (BigInt(value.max ?? top) << 32n);
}

export function encodeFilter(filter: BalanceFilter): BalanceArgs {
  const { profiles, usage, devid, drange, vrange, limit, stripes, convert, soft } = filter;
  const conditions: [unknown, bigint][] = [
    [profiles, Flag.PROFILES],
    [usage, typeof usage === "number" ? Flag.USAGE : Flag.USAGE_RANGE],
    [devid, Flag.DEVID],
    [drange, Flag.DRANGE],
    [vrange, Flag.VRANGE],
    [limit, typeof limit === "number" ? Flag.LIMIT : Flag.LIMIT_RANGE],
    [stripes, Flag.STRIPES_RANGE],
    [convert, Flag.CONVERT],
    [soft || undefined, Flag.SOFT],
  ];
  return {
    flags: conditions.reduce((flags, [value, flag]) => (value === undefined ? flags : flags | flag), 0n),
    profiles: (profiles ?? []).reduce((bits, name) => bits | profileBit(name), 0n),
    usage: pack(usage, 100),
    devid: devid ?? 0n,
    physicalStart: drange?.min ?? 0n,
    physicalEnd: drange ? (drange.max ?? U64_MAX) : 0n,
    logicalStart: vrange?.min ?? 0n,
    logicalEnd: vrange ? (vrange.max ?? U64_MAX) : 0n,
    target: convert ? profileBit(convert) : 0n,
    limit: pack(limit, U32_MAX),
    stripesMin: stripes?.min ?? 0,
    stripesMax: stripes ? (stripes.max ?? U32_MAX) : 0,
    unused: Buffer.alloc(0),
  };
}

function opened<T extends number | bigint>(min: T, max: T, top: T): Range<T> {
  return { ...((min > 0 || max === top) && { min }), ...(max !== top && { max }) };
}

export function decodeFilter(args: BalanceArgs): BalanceFilter {
  const when = <T>(flag: bigint, value: T): T | undefined => (hasFlag(args.flags, flag) ? value : undefined);
  const unpack = (both: bigint): Range<number> => opened(Number(both & 0xffff_ffffn), Number(both >> 32n), U32_MAX);
  return {
    profiles: when(Flag.PROFILES, profilesIn(args.profiles)),
    usage: when(Flag.USAGE_RANGE, unpack(args.usage)) ?? when(Flag.USAGE, Number(args.usage)),
    devid: when(Flag.DEVID, args.devid),
    drange: when(Flag.DRANGE, opened(args.physicalStart, args.physicalEnd, U64_MAX)),
    vrange: when(Flag.VRANGE, opened(args.logicalStart, args.logicalEnd, U64_MAX)),
    limit: when(Flag.LIMIT_RANGE, unpack(args.limit)) ?? when(Flag.LIMIT, Number(args.limit)),
    stripes: when(Flag.STRIPES_RANGE, opened(args.stripesMin, args.stripesMax, U32_MAX)),
    convert: when(Flag.CONVERT, profilesIn(args.target)[0]),
    soft: when(Flag.SOFT, true),
  };
}

/** One line of `-v`, after the kind: `(flags 0x2): balancing, usage=50`. */
export function dumpFilter(filter: BalanceFilter): string {
  const args = encodeFilter(filter);
  const { convert, soft, usage, devid, drange, vrange, limit, stripes } = filter;
  const counts = (value: number | Range<number>): string =>
    formatRange(typeof value === "number" ? value : { ...value, min: value.min || undefined });
  const parts = [
    convert ? `converting, target=${args.target}, soft is ${soft ? "on" : "off"}` : "balancing",
    filter.profiles && `profiles=${args.profiles}`,
    usage !== undefined && `usage=${counts(usage)}`,
    devid && `devid=${devid}`,
    drange && `drange=${args.physicalStart}..${args.physicalEnd}`,
    vrange && `vrange=${args.logicalStart}..${args.logicalEnd}`,
    limit !== undefined && `limit=${counts(limit)}`,
    stripes && `stripes=${counts(stripes)}`,
  ];
  return `(flags 0x${args.flags.toString(16)}): ${parts.filter(Boolean).join(", ")}`;
}
