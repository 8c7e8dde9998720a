// Callers may be plain JavaScript, so every argument is read through one of these.
import { types } from "node:util";
import { BtrfsError, type JobOptions, type Progress, showName } from "@btrfs-toolbox/core";
import { nameBytes } from "./names.ts";

/** Gives the value as the engine wants it, or throws an error that calls it `what`. */
export type Reader<T> = (value: unknown, what: string) => T;

export const invalid = (message: string): BtrfsError => new BtrfsError("invalid-argument", message);

function expecting<T>(kind: string, fits: (value: unknown) => boolean): Reader<T> {
  return (value, what) => {
    if (fits(value)) return value as T;
    throw invalid(`${what} must be ${kind}`);
  };
}

export const flag = expecting<boolean>("true or false", (value) => typeof value === "boolean");
export const text = expecting<string>("a string", (value) => typeof value === "string");
const record = expecting<Record<string, unknown>>(
  "an object",
  (value) => typeof value === "object" && value !== null && !Array.isArray(value),
);

export function callback<A extends unknown[]>(value: unknown, what: string): (...args: A) => unknown {
  return expecting<(...args: A) => unknown>("a function", (one) => typeof one === "function")(value, what);
}

export function integer(min: number, max = Number.MAX_SAFE_INTEGER): Reader<number> {
  return expecting(
    `a whole number from ${min} to ${max}`,
    (value) => Number.isInteger(value) && Number(value) >= min && Number(value) <= max,
  );
}

export const size = integer(0);

export function oneOf<const T extends string | number>(...choices: T[]): Reader<T> {
  return expecting(`one of ${choices.join(", ")}`, (value) => choices.includes(value as T));
}

export function listOf<T>(element: Reader<T>): Reader<T[]> {
  return (value, what) =>
    Array.from(expecting<unknown[]>("an array", Array.isArray)(value, what), (one, at) =>
      element(one, `${what}[${at}]`),
    );
}

export const isText = (value: unknown): value is string | Uint8Array =>
  typeof value === "string" || types.isUint8Array(value);

export const contents: Reader<Buffer> = (value, what) => {
  if (!isText(value)) throw invalid(`${what} must be a string or a Uint8Array`);
  return typeof value === "string" ? Buffer.from(value) : Buffer.from(value.buffer, value.byteOffset, value.length);
};

export const name: Reader<Buffer> = (value, what) => {
  const bytes = typeof value === "string" ? nameBytes(value) : Buffer.from(contents(value, what));
  if (bytes.includes(0)) throw invalid(`${what} must not hold a zero byte`);
  return bytes;
};

export const path: Reader<Buffer> = (value, what) => {
  const bytes = name(value, what);
  if (bytes.length === 0) throw invalid(`${what} must not be empty`);
  return bytes;
};

type Readers = Record<string, Reader<unknown>>;
type Fields<R extends Readers> = { [Key in keyof R]: ReturnType<R[Key]> };

/** An object with only these keys. A misspelt one is refused, since ignoring `dryrun` would do harm. */
export function fields<R extends Readers, Needed extends keyof R & string = never>(
  readers: R,
  ...needed: Needed[]
): Reader<Partial<Fields<R>> & Pick<Fields<R>, Needed>> {
  return (value, what) => {
    const given = record(value === undefined && needed.length === 0 ? {} : value, what);
    const stranger = Object.keys(given).find((key) => !Object.hasOwn(readers, key));
    if (stranger !== undefined) {
      throw invalid(`${what} has the unknown key '${showName(stranger)}'; it takes ${Object.keys(readers).join(", ")}`);
    }
    const present = Object.entries(readers).filter(
      ([key]) => given[key] !== undefined || needed.includes(key as Needed),
    );
    return Object.fromEntries(present.map(([key, read]) => [key, read(given[key], `${what}.${key}`)])) as Fields<R>;
  };
}

const id = integer(0, 2 ** 32 - 2);
export const owner = fields({ uid: id, gid: id }, "uid", "gid");

/** What it returns is dropped: a promise would be waited for, and might itself be waiting for the image. */
function listener<T>(value: unknown, what: string): (event: T) => void {
  const listen = callback<[T]>(value, what);
  return (event) => void listen(event);
}

export const JOB = {
  onProgress: listener<Progress>,
  onWarning: listener<string>,
  signal: expecting<AbortSignal>("an AbortSignal", (value) => value instanceof AbortSignal),
} satisfies Record<keyof JobOptions, Reader<unknown>>;

export const PLACEMENT = { partition: integer(1), offset: size };
