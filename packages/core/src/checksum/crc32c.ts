import { createRequire } from "node:module";
import type * as Native from "@node-rs/crc32";

let native: typeof Native.crc32c | undefined;

/** CRC-32C as usually defined. `previous` continues the sum of earlier bytes. */
export function crc32c(data: Uint8Array, previous = 0): number {
  native ??= (createRequire(import.meta.url)("@node-rs/crc32") as typeof Native).crc32c;
  return native(data, previous);
}

const TABLE = Int32Array.from({ length: 256 }, (_, byte) => {
  let value = byte;
  for (let bit = 0; bit < 8; bit++) value = (value >>> 1) ^ (value & 1 ? 0x82f63b78 : 0);
  return value;
});

/** Below this, a loop here is quicker than the call into native code. */
const NATIVE_FROM = 128;

/** The kernel's `crc32c(seed, ...)`, which inverts neither the seed nor the result. */
export function rawCrc32c(seed: number, bytes: Uint8Array, start = 0, end = bytes.length): number {
  if (end - start >= NATIVE_FROM) return ~crc32c(bytes.subarray(start, end), ~seed >>> 0) >>> 0;
  let crc = seed | 0;
  for (let at = start; at < end; at++) crc = (TABLE[(crc ^ (bytes[at] as number)) & 0xff] as number) ^ (crc >>> 8);
  return crc >>> 0;
}

const carryTables = new Map<number, Int32Array>();

/** What each value of each byte of a sum becomes when `length` more bytes follow. */
function carryTable(length: number): Int32Array {
  let table = carryTables.get(length);
  if (table) return table;
  const zeros = new Uint8Array(length);
  const base = crc32c(zeros);
  table = Int32Array.from({ length: 1024 }, (_, at) => crc32c(zeros, ((at & 0xff) << (8 * (at >> 8))) >>> 0) ^ base);
  carryTables.set(length, table);
  return table;
}

/** The CRC-32C of pieces of one length together, from the sums of each, end to end. */
export function joinCrc32c(sums: Buffer, pieceLength: number): number {
  const table = carryTable(pieceLength);
  let joined = 0;
  for (let at = 0; at < sums.length; at += 4) {
    let next = sums.readInt32LE(at);
    for (let byte = 0; byte < 4; byte++) next ^= table[256 * byte + ((joined >>> (8 * byte)) & 0xff)] as number;
    joined = next;
  }
  return joined >>> 0;
}
