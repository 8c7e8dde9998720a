// An extent is one zlib stream. Whatever follows its end is padding.
import { createRequire } from "node:module";
import type * as Zlib from "node:zlib";
import { damaged } from "../errors.ts";
import { MAX_COMPRESSED_EXTENT } from "./setting.ts";

let library: typeof Zlib | undefined;

function zlib(): typeof Zlib {
  library ??= createRequire(import.meta.url)("node:zlib") as typeof Zlib;
  return library;
}

/** Room to spare, so that the output is made in one piece. */
const chunkSizeFor = (length: number): number => length + 128;

export function compressZlib(data: Uint8Array, level: number): Uint8Array {
  return zlib().deflateSync(data, { level, chunkSize: chunkSizeFor(data.length) });
}

export function decompressZlib(data: Uint8Array, expectedLength: number): Uint8Array {
  const { inflateSync } = zlib();
  try {
    return inflateSync(data, { chunkSize: chunkSizeFor(expectedLength), maxOutputLength: MAX_COMPRESSED_EXTENT });
  } catch (error) {
    const reason = error instanceof RangeError ? "it holds more than 128 KiB" : (error as Error).message;
    throw damaged(`zlib data does not decode: ${reason}`);
  }
}
