import { BtrfsError } from "../errors.ts";
import { showName } from "../escape.ts";

/** The values of a file extent's `compression` field. */
export const Compression = { NONE: 0, ZLIB: 1, LZO: 2, ZSTD: 3 } as const;
export type Compression = (typeof Compression)[keyof typeof Compression];

/** By type. */
export const COMPRESSION_NAMES = ["none", "zlib", "lzo", "zstd"] as const;

/** The most data that one compressed extent holds. */
export const MAX_COMPRESSED_EXTENT = 128 * 1024;

export interface CompressionSetting {
  readonly type: Compression;
  /** 0 stands for the default. */
  readonly level: number;
  /** Stands in for the built-in zstd. It gives one frame, in memory that it may use again. */
  readonly encoder?: (data: Uint8Array, level: number) => Uint8Array;
}

export const DEFAULT_COMPRESSION_LEVEL = 3;

const LEVELS: Partial<Record<Compression, readonly [number, number]>> = {
  [Compression.ZLIB]: [1, 9],
  [Compression.ZSTD]: [-15, 15],
};

/** Reads "zlib", "lzo", "zstd", "no" or "none" in any letter case, with ":LEVEL" where the method has levels. */
export function parseCompression(text: string): CompressionSetting {
  const invalid = (reason: string): BtrfsError =>
    new BtrfsError("invalid-argument", `invalid compression '${showName(text)}': ${reason}`);
  const [name = "", ...rest] = text.toLowerCase().split(":");
  const type = Object.values(Compression).find((type) => COMPRESSION_NAMES[type] === (name === "no" ? "none" : name));
  if (type === undefined) throw invalid("use zlib, lzo, zstd or no");
  const range = LEVELS[type];
  if (rest.length === 0) return { type, level: range ? DEFAULT_COMPRESSION_LEVEL : 0 };
  if (!range) throw invalid(`${name} has no levels`);
  const digits = rest.join(":");
  const level = Number(digits) || DEFAULT_COMPRESSION_LEVEL;
  if (!/^[+-]?\d+$/.test(digits) || level < range[0] || level > range[1]) {
    throw invalid(`the level of ${name} is a whole number from ${range[0]} to ${range[1]}`);
  }
  return { type, level };
}
