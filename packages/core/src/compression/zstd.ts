// An extent is one zstd frame. Whatever follows its end is padding.
// The library's own start-up is asynchronous, so this goes below it, to Emscripten's `instantiateWasm` hook.
// That is no part of the library's interface: package.json pins its version.
import { readFileSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join } from "node:path";
import { type BtrfsError, damaged } from "../errors.ts";
import { readU32 } from "../format/index.ts";
import { MAX_COMPRESSED_EXTENT } from "./setting.ts";

declare const WebAssembly: {
  Module: new (code: Uint8Array) => object;
  Instance: new (module: object, imports: object) => object;
};

/** Pointers are positions in `HEAPU8`, which is replaced when it grows. A negative size is an error code. */
interface Library {
  instantiateWasm?: (imports: object, receive: (instance: object) => object) => object;
  init(): void;
  readonly calledRun?: boolean;
  readonly HEAPU8: Uint8Array;
  _malloc(size: number): number;
  _ZSTD_createCCtx(): number;
  _ZSTD_createDCtx(): number;
  /** Context, destination and its size, source and its size, dictionary and its size, level. */
  _ZSTD_compress_usingDict(...args: number[]): number;
  _ZSTD_decompress_usingDict(...args: number[]): number;
}

/** More than any frame needs for a full extent, even of noise. */
const MAX_FRAME = MAX_COMPRESSED_EXTENT + 4096;
const OUTPUT_TOO_SMALL = -70;

function start() {
  const require = createRequire(import.meta.url);
  const directory = dirname(require.resolve("@bokuweb/zstd-wasm"));
  const library: Library = require(join(directory, "zstd.js")).Module;
  if (!library.calledRun) {
    const code = new WebAssembly.Module(readFileSync(join(directory, "zstd.wasm")));
    library.instantiateWasm = (imports, receive) => receive(new WebAssembly.Instance(code, imports));
    library.init();
    // Should the program start the library again for its own use, the running instance stays.
    library.instantiateWasm = () => ({});
  }
  return {
    library,
    plain: library._malloc(MAX_COMPRESSED_EXTENT),
    frame: library._malloc(MAX_FRAME),
    compressor: library._ZSTD_createCCtx(),
    decompressor: library._ZSTD_createDCtx(),
  };
}

let started: ReturnType<typeof start> | undefined;

/** The frame states its size, so its window is no larger than the data: within the kernel's 128 KiB. */
export function compressZstd(data: Uint8Array, level: number): Uint8Array {
  started ??= start();
  const { library, plain, frame, compressor } = started;
  library.HEAPU8.set(data, plain);
  const length = library._ZSTD_compress_usingDict(compressor, frame, MAX_FRAME, plain, data.length, 0, 0, level);
  if (length < 0) throw new Error(`zstd failed to compress, with code ${-length}`);
  return library.HEAPU8.subarray(frame, frame + length);
}

const undecodable = (reason: string): BtrfsError => damaged(`zstd data does not decode: ${reason}`);

const MAGIC = 0xfd2fb528;
const BLOCK_HEADER = 3;
const REPEATED_BYTE_BLOCK = 1;

/** The library takes padding for a second frame, so the end is found from the headers (RFC 8878, section 3.1.1). */
function frameLength(data: Uint8Array): number {
  const descriptor = data[4];
  if (descriptor === undefined || readU32(data, 0) !== MAGIC) throw undecodable("it does not start with a frame");
  const isSingleSegment = (descriptor & 0x20) !== 0;
  const windowBytes = isSingleSegment ? 0 : 1;
  const dictionaryBytes = (1 << (descriptor & 3)) >> 1;
  const sizeBytes = descriptor >> 6 === 0 ? Number(isSingleSegment) : 1 << (descriptor >> 6);
  const checksumBytes = descriptor & 4;
  let at = 5 + windowBytes + dictionaryBytes + sizeBytes;
  while (at + BLOCK_HEADER <= data.length) {
    const header = (data[at] as number) | ((data[at + 1] as number) << 8) | ((data[at + 2] as number) << 16);
    at += BLOCK_HEADER + (((header >> 1) & 3) === REPEATED_BYTE_BLOCK ? 1 : header >> 3);
    if (header & 1 && at + checksumBytes <= data.length) return at + checksumBytes;
  }
  throw undecodable("its frame has no end");
}

export function decompressZstd(data: Uint8Array): Uint8Array {
  const size = frameLength(data.subarray(0, MAX_FRAME));
  started ??= start();
  const { library, plain, frame, decompressor } = started;
  library.HEAPU8.set(data.subarray(0, size), frame);
  const length = library._ZSTD_decompress_usingDict(decompressor, plain, MAX_COMPRESSED_EXTENT, frame, size, 0, 0);
  if (length < 0) throw undecodable(length === OUTPUT_TOO_SMALL ? "it holds more than 128 KiB" : "it is corrupt");
  return library.HEAPU8.subarray(plain, plain + length);
}
