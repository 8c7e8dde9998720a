// How a stream and the kernel's encoded I/O name a compression. LZO has a number for each sector size.
import { Compression, KiB } from "@btrfs-toolbox/core";

export interface Encoding {
  readonly compression: Compression;
  readonly sectorSize?: number;
}

export const ENCODINGS: readonly Encoding[] = [
  { compression: Compression.NONE },
  { compression: Compression.ZLIB },
  { compression: Compression.ZSTD },
  ...[4, 8, 16, 32, 64].map((size) => ({ compression: Compression.LZO, sectorSize: size * KiB })),
];

/** -1 where a stream has no number for it. */
export function encodingNumber(compression: number, sectorSize: number): number {
  return ENCODINGS.findIndex((one) => one.compression === compression && (one.sectorSize ?? sectorSize) === sectorSize);
}
