import { damaged } from "../errors.ts";

/** A fixed-size little-endian value. */
export interface Field<T> {
  readonly size: number;
  read(bytes: Buffer, at: number): T;
  write(bytes: Buffer, at: number, value: T): void;
}

export type ValueOf<F> = F extends { read(bytes: Buffer, at: number): infer T } ? T : never;
type Layout = Record<string, Field<unknown>>;
type Values<L extends Layout> = { -readonly [Name in keyof L]: ValueOf<L[Name]> };

export interface Struct<T> extends Field<T> {
  readonly offsetOf: { readonly [Name in keyof T]: number };
  /** One field of the structure that starts at `at`, without decoding the rest. The caller knows that it fits. */
  readonly get: { readonly [Name in keyof T]: (bytes: Buffer, at?: number) => T[Name] };
  readonly set: { readonly [Name in keyof T]: (bytes: Buffer, at: number, value: T[Name]) => void };
  /** Throws a "damaged" error when `bytes` is too short. */
  read(bytes: Buffer, at?: number): T;
  /** Leaves the bytes of absent fields as they are. */
  write(bytes: Buffer, at: number, value: Partial<T>): void;
  /** Absent fields are zero. `tail` follows the structure. */
  encode(value: Partial<T>, ...tail: Uint8Array[]): Buffer;
}

export function readU32(bytes: Uint8Array, at: number): number {
  const low = (bytes[at] as number) | ((bytes[at + 1] as number) << 8) | ((bytes[at + 2] as number) << 16);
  return low + (bytes[at + 3] as number) * 0x1000000;
}

export function writeU32(bytes: Uint8Array, at: number, value: number): void {
  bytes[at] = value;
  bytes[at + 1] = value >>> 8;
  bytes[at + 2] = value >>> 16;
  bytes[at + 3] = value >>> 24;
}

// Going through a view makes one BigInt where Buffer's own methods make four.
const scratch = new DataView(new ArrayBuffer(8));

function loadScratch(bytes: Uint8Array, at: number): DataView {
  scratch.setUint32(0, readU32(bytes, at), true);
  scratch.setUint32(4, readU32(bytes, at + 4), true);
  return scratch;
}

function write64(bytes: Uint8Array, at: number, value: bigint): void {
  scratch.setBigUint64(0, value, true);
  writeU32(bytes, at, scratch.getUint32(0, true));
  writeU32(bytes, at + 4, scratch.getUint32(4, true));
}

/** The one conversion of a disk address or length to `number`. */
export function toAddress(value: bigint): number {
  if (value > 0x1f_ffff_ffff_ffffn) throw damaged(`disk address or length ${value} is past the limit of 8 PiB`);
  return Number(value);
}

export const u8: Field<number> = {
  size: 1,
  read: (bytes, at) => bytes[at] as number,
  write(bytes, at, value) {
    bytes[at] = value;
  },
};

export const u16: Field<number> = {
  size: 2,
  read: (bytes, at) => (bytes[at] as number) | ((bytes[at + 1] as number) << 8),
  write: (bytes, at, value) => void bytes.writeUInt16LE(value, at),
};

export const u32: Field<number> = { size: 4, read: readU32, write: writeU32 };

export const u64: Field<bigint> = {
  size: 8,
  read: (bytes, at) => loadScratch(bytes, at).getBigUint64(0, true),
  write: write64,
};

export const i64: Field<bigint> = {
  size: 8,
  read: (bytes, at) => loadScratch(bytes, at).getBigInt64(0, true),
  write: write64,
};

/** A 64-bit disk address or length. Reading one past 2^53 throws a "damaged" error. */
export const address: Field<number> = {
  size: 8,
  read(bytes, at) {
    const high = readU32(bytes, at + 4);
    return high < 0x200000 ? high * 2 ** 32 + readU32(bytes, at) : toAddress(u64.read(bytes, at));
  },
  write(bytes, at, value) {
    writeU32(bytes, at, value);
    writeU32(bytes, at + 4, Math.floor(value / 2 ** 32));
  },
};

/** Reads a copy. Writing a shorter value pads it with zeros. */
export function fixedBytes(size: number): Field<Buffer> {
  return {
    size,
    read: (bytes, at) => Buffer.from(bytes.subarray(at, at + size)),
    write: (bytes, at, value) => void bytes.fill(0, at + value.copy(bytes, at, 0, size), at + size),
  };
}

export function array<F extends Field<unknown>>(element: F, length: number): Field<ValueOf<F>[]> {
  return {
    size: element.size * length,
    read: (bytes, at) =>
      Array.from({ length }, (_, index) => element.read(bytes, at + index * element.size) as ValueOf<F>),
    write(bytes, at, values) {
      for (const [index, value] of values.entries()) element.write(bytes, at + index * element.size, value);
    },
  };
}

export function requireBytes(bytes: Buffer, at: number, length: number): void {
  if (at + length > bytes.length) {
    throw damaged(`a structure of ${length} bytes is cut off after ${Math.max(0, bytes.length - at)}`);
  }
}

/** Declares a packed layout once, and gives its size, its type, whole codecs and single-field accessors. */
export function struct<L extends Layout>(layout: L): Struct<Values<L>> {
  const members: { name: string; field: Field<unknown>; offset: number }[] = [];
  const offsetOf: Record<string, number> = {};
  const get: Record<string, (bytes: Buffer, at?: number) => unknown> = {};
  const set: Record<string, (bytes: Buffer, at: number, value: unknown) => void> = {};
  let size = 0;
  for (const [name, field] of Object.entries(layout)) {
    const offset = size;
    members.push({ name, field, offset });
    offsetOf[name] = offset;
    get[name] = (bytes, at = 0) => field.read(bytes, at + offset);
    set[name] = (bytes, at, value) => field.write(bytes, at + offset, value);
    size += field.size;
  }

  function read(bytes: Buffer, at = 0): Record<string, unknown> {
    requireBytes(bytes, at, size);
    const value: Record<string, unknown> = {};
    for (const { name, field, offset } of members) value[name] = field.read(bytes, at + offset);
    return value;
  }

  function write(bytes: Buffer, at: number, value: Record<string, unknown>): void {
    requireBytes(bytes, at, size);
    for (const { name, field, offset } of members) {
      const member = value[name];
      if (member !== undefined) field.write(bytes, at + offset, member);
    }
  }

  function encode(value: Record<string, unknown>, ...tail: Uint8Array[]): Buffer {
    const bytes = Buffer.allocUnsafe(tail.reduce((total, part) => total + part.length, size)).fill(0, 0, size);
    write(bytes, 0, value);
    let at = size;
    for (const part of tail) {
      bytes.set(part, at);
      at += part.length;
    }
    return bytes;
  }

  return { size, offsetOf, get, set, read, write, encode } as Struct<Values<L>>;
}
