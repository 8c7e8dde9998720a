// How single fields are shown. None refuses a value: an address is any 64-bit number here.
import { formatTime } from "@btrfs-toolbox/command";
import {
  flagNames,
  ItemType,
  i64,
  itemTypeText,
  Key,
  keyText,
  MAX_NAME_LENGTH,
  objectidText,
  readU32,
  Timestamp,
  u8,
  u16,
  u64,
  unknownFlags,
  uuid,
} from "@btrfs-toolbox/core";
import { type Literal, literal, type Printer } from "./printer.ts";

export interface DumpStyle {
  readonly hideNames?: boolean;
  readonly checksumItems?: boolean;
  readonly checksumHeaders?: boolean;
  readonly sectorSize: number;
  readonly checksumSize: number;
}

/** The bytes being shown. For an item, also where its key lies and where its data starts and ends. */
export interface Subject {
  bytes: Buffer;
  keyAt: number;
  start: number;
  end: number;
  readonly style: DumpStyle;
}

export function subjectOf(bytes: Buffer, style: DumpStyle): Subject {
  return { bytes, keyAt: 0, start: 0, end: bytes.length, style };
}

export interface Format {
  /** For JSON. */
  value(subject: Subject, at: number): unknown;
  print(out: Printer, subject: Subject, at: number): void;
}

export type Read<T> = (subject: Subject, at: number) => T;

export function shown<T>(value: Read<T>, text: (value: T) => string = String): Format {
  return { value, print: (out, subject, at) => out.text(text(value(subject, at))) };
}

export const read8: Read<number> = ({ bytes }, at) => u8.read(bytes, at);
export const read32: Read<number> = ({ bytes }, at) => readU32(bytes, at);
export const read64: Read<bigint> = ({ bytes }, at) => u64.read(bytes, at);
export const ownKey = ({ bytes, keyAt }: Subject): Key => Key.read(bytes, keyAt);

export function count(value: Read<number>): Format {
  return { value, print: (out, subject, at) => out.decimal(value(subject, at)) };
}

/** A 64-bit field that is nearly always small, and is then printed without making a bigint. */
function mostlySmall(text: (value: bigint) => string, least = 0): Format {
  return {
    value: read64,
    print(out, { bytes }, at) {
      const low = readU32(bytes, at);
      if (low >= least && readU32(bytes, at + 4) === 0) out.decimal(low);
      else out.text(text(u64.read(bytes, at)));
    },
  };
}

const FIRST_UNNAMED_ID = 256;
const decimal64 = mostlySmall(String);
export const objectid = mostlySmall(objectidText, FIRST_UNNAMED_ID);

export function integer(width: number): Format {
  if (width === 8) return decimal64;
  return count(width === 4 ? read32 : width === 2 ? ({ bytes }, at) => u16.read(bytes, at) : read8);
}

export const hex = (value: number | bigint): string => value.toString(16);
export const uuidFormat = shown(({ bytes }, at) => uuid.read(bytes, at));

/** Up to this type, and for two more, a key is two plain numbers unless its id is small or huge. */
function hasPlainKey(type: number): boolean {
  return type <= ItemType.EXTENT_DATA || type === ItemType.EXTENT_ITEM || type === ItemType.METADATA_ITEM;
}

const SPACED_TYPES = Array.from({ length: 256 }, (_, type) => literal(` ${itemTypeText(type)} `));

export const key: Format = {
  value({ bytes }, at) {
    const value = Key.read(bytes, at);
    return { ...value, typeName: itemTypeText(value.type) };
  },
  print(out, { bytes }, at) {
    const [id, type] = [readU32(bytes, at), bytes[at + 8] as number];
    if (id < FIRST_UNNAMED_ID || !hasPlainKey(type) || readU32(bytes, at + 4) + readU32(bytes, at + 13) > 0) {
      out.text(keyText(Key.read(bytes, at)));
      return;
    }
    out.text("(");
    out.decimal(id);
    out.literal(SPACED_TYPES[type] as Literal);
    out.decimal(readU32(bytes, at + 9));
    out.text(")");
  },
};

export const dateText = (seconds: bigint): string => ` (${formatTime(seconds, "%F %T")})`;

const MAX_REMEMBERED_DATES = 4096;
const dates = new Map<number | bigint, Literal>();

export const time: Format = {
  value: ({ bytes }, at) => Timestamp.read(bytes, at),
  print(out, subject, at) {
    const { bytes } = subject;
    const seconds = readU32(bytes, at + 4) === 0 ? readU32(bytes, at) : i64.read(bytes, at);
    let date = dates.get(seconds);
    if (!date) {
      if (dates.size >= MAX_REMEMBERED_DATES) dates.clear();
      date = literal(dateText(BigInt(seconds)));
      dates.set(seconds, date);
    }
    decimal64.print(out, subject, at);
    out.text(".");
    out.decimal(readU32(bytes, at + i64.size));
    out.literal(date);
  },
};

type FlagTable = Readonly<Record<string, bigint>>;

/** A 64-bit set of flags: in JSON its value and the names, as text whatever `text` makes of them. */
export function flags(table: FlagTable, text: (names: string[], value: bigint, unknown: bigint) => string): Format {
  let latest = { value: -1n, text: "" };
  return {
    value: (subject, at) => ({ value: read64(subject, at), names: flagNames(table, read64(subject, at)) }),
    print(out, subject, at) {
      const value = read64(subject, at);
      if (value !== latest.value)
        latest = { value, text: text(flagNames(table, value), value, unknownFlags(table, value)) };
      out.text(latest.text);
    },
  };
}

/** `0x3(NODATASUM|NODATACOW)` */
export function hexFlags(table: FlagTable): Format {
  return flags(table, (names, value, unknown) => {
    const all = unknown === 0n ? names : [...names, `UNKNOWN: 0x${hex(unknown)}`];
    return `0x${hex(value)}(${all.join("|") || "none"})`;
  });
}

/** A name or an attribute's value, from `start` bytes into the structure. Text has its first 255 bytes, JSON all. */
export function tail(start: Read<number>, length: Read<number>): Format {
  return {
    value(subject, at) {
      const from = at + start(subject, at);
      return subject.style.hideNames ? undefined : subject.bytes.subarray(from, from + length(subject, at));
    },
    print(out, subject, at) {
      const from = at + start(subject, at);
      if (subject.style.hideNames) out.text("HIDDEN");
      else out.escaped(subject.bytes, from, from + Math.min(length(subject, at), MAX_NAME_LENGTH));
    },
  };
}
