import { parseUuid, showName, U64_MAX } from "@btrfs-toolbox/core";
import { usageError } from "./failure.ts";

/** How the bytes of an operand, or of an option's value, become a value. */
export interface ValueType<T> {
  /** Stands for an option's value in help. */
  readonly placeholder: string;
  readonly choices?: readonly string[];
  /** `subject` names the option or operand, for errors. */
  parse(bytes: Buffer, subject: string): T;
}

/** A type with its own parser, which gives undefined for text that is not `expected`, or throws its own error. */
export function custom<T>(placeholder: string, expected: string, read: (text: string) => T | undefined): ValueType<T> {
  return {
    placeholder,
    parse(bytes, subject) {
      const value = read(bytes.toString());
      if (value === undefined)
        throw usageError(`invalid value '${showName(bytes)}' for ${subject}: expected ${expected}`);
      return value;
    },
  };
}

export const path: ValueType<Buffer> = { placeholder: "PATH", parse: (bytes) => bytes };
export const name: ValueType<Buffer> = { placeholder: "NAME", parse: (bytes) => bytes };
export const text: ValueType<string> = { placeholder: "TEXT", parse: (bytes) => bytes.toString() };

/** `4096`, `16k`, `1G`, `2TiB`: powers of 1024, below 2^64. */
export function parseSize(written: string): bigint | undefined {
  const [, digits, unit = "b"] = /^\+?(\d+)(?:b|([kmgtpe])(?:ib)?)?$/.exec(written.toLowerCase()) ?? [];
  if (digits === undefined) return undefined;
  const bytes = BigInt(digits) << BigInt(10 * "bkmgtpe".indexOf(unit));
  return bytes <= U64_MAX ? bytes : undefined;
}

/** As C's `strtoull` reads it: decimal, `0x` hexadecimal or `0` octal. */
export function parseU64(written: string): bigint | undefined {
  if (!/^\+?([1-9]\d*|0[0-7]*|0x[\da-f]+)$/i.test(written)) return undefined;
  const value = BigInt(written.replace(/^\+/, "").replace(/^0(?=\d)/, "0o"));
  return value <= U64_MAX ? value : undefined;
}

function exactNumber(value: bigint | undefined): number | undefined {
  return value !== undefined && value <= Number.MAX_SAFE_INTEGER ? Number(value) : undefined;
}

const SIZE_FORM = "a whole number of bytes, or of K, M, G, T, P or E";

export const bigSize = custom("SIZE", `${SIZE_FORM}, below 16E`, parseSize);
export const size = custom("SIZE", `${SIZE_FORM}, below 8P`, (written) => exactNumber(parseSize(written)));

/** An id, a generation or another unsigned 64-bit number. */
export const unsigned64 = custom("NUMBER", "a whole number below 2^64", parseU64);

/** A logical or physical address. */
export const address = custom("ADDRESS", "a whole number below 2^53", (written) => exactNumber(parseU64(written)));

export function integer(min: number, max: number = Number.MAX_SAFE_INTEGER): ValueType<number> {
  const range = max === Number.MAX_SAFE_INTEGER ? `of at least ${min}` : `from ${min} to ${max}`;
  return custom("NUMBER", `a whole number ${range}`, (written) => {
    const value = Number(written);
    return /^[+-]?\d+$/.test(written) && value >= min && value <= max ? value : undefined;
  });
}

export const uuidValue = custom("UUID", "a UUID, as 8-4-4-4-12 hexadecimal digits", parseUuid);

/** One of some words, in any letter case. A record gives each word a value. */
export function choice<const Word extends string>(words: readonly Word[]): ValueType<Word>;
export function choice<const T>(meanings: Readonly<Record<string, T>>): ValueType<T>;
export function choice(source: readonly string[] | Readonly<Record<string, unknown>>): ValueType<unknown> {
  const entries: [string, unknown][] = Array.isArray(source)
    ? source.map((word) => [word, word])
    : Object.entries(source);
  const choices = entries.map(([word]) => word);
  const find = (written: string): unknown =>
    entries.find(([word]) => word.toLowerCase() === written.toLowerCase())?.[1];
  return { ...custom(choices.length > 3 ? "TYPE" : choices.join("|"), `one of ${choices.join(", ")}`, find), choices };
}

/** The same type under another placeholder: `shownAs("DIR", path)`. */
export function shownAs<T>(placeholder: string, type: ValueType<T>): ValueType<T> {
  return { ...type, placeholder };
}
