import { BtrfsError, damaged } from "../errors.ts";
import { alignUp } from "../numbers.ts";
import { compressLzo, decompressLzo } from "./lzo.ts";
import { looksLikeNoise } from "./noise.ts";
import { Compression, type CompressionSetting, DEFAULT_COMPRESSION_LEVEL, MAX_COMPRESSED_EXTENT } from "./setting.ts";
import { compressZlib, decompressZlib } from "./zlib.ts";
import { compressZstd, decompressZstd } from "./zstd.ts";

// A codec may give a view of memory that it uses again. What leaves this module is the caller's own.

function encode({ type, level, encoder }: CompressionSetting, data: Uint8Array, sectorSize: number): Uint8Array {
  switch (type) {
    case Compression.NONE:
      return data;
    case Compression.ZLIB:
      return compressZlib(data, level || DEFAULT_COMPRESSION_LEVEL);
    case Compression.LZO:
      return compressLzo(data, sectorSize);
    case Compression.ZSTD:
      return (encoder ?? compressZstd)(data, level || DEFAULT_COMPRESSION_LEVEL);
  }
}

function decode(type: number, data: Uint8Array, decodedLength: number, sectorSize: number): Uint8Array {
  switch (type) {
    case Compression.NONE:
      return data;
    case Compression.ZLIB:
      return decompressZlib(data, decodedLength);
    case Compression.LZO:
      return decompressLzo(data, decodedLength, sectorSize);
    case Compression.ZSTD:
      return decompressZstd(data);
    default:
      throw damaged(`compression type ${type} is unknown`);
  }
}

/**
 * The bytes of one extent, for at most 128 KiB of data, or undefined when they would not be fewer.
 * They are padded with zeros to a multiple of `unit`, which for an extent that is not inline is a sector.
 */
export function compress(
  setting: CompressionSetting,
  data: Uint8Array,
  sectorSize: number,
  unit = 1,
): Buffer | undefined {
  if (data.length > MAX_COMPRESSED_EXTENT) {
    throw new BtrfsError("invalid-argument", `cannot compress ${data.length} bytes into one extent of 128 KiB`);
  }
  if (looksLikeNoise(data)) return undefined;
  const encoded = encode(setting, data, sectorSize);
  const length = alignUp(encoded.length, unit);
  return length < data.length ? Buffer.concat([encoded], length) : undefined;
}

/**
 * Exactly `decodedLength` bytes of an extent, inline or padded: what it lacks is zeros, and what is over is dropped.
 * Throws a "damaged" error for anything that does not decode, and never decodes much more than 128 KiB.
 */
export function decompress(type: number, data: Uint8Array, decodedLength: number, sectorSize: number): Buffer {
  if (decodedLength > MAX_COMPRESSED_EXTENT) {
    throw damaged(`a compressed extent claims to hold ${decodedLength} bytes, past the limit of 128 KiB`);
  }
  const decoded = decode(type, data, decodedLength, sectorSize).subarray(0, decodedLength);
  const result = Buffer.allocUnsafe(decodedLength);
  result.set(decoded);
  return result.fill(0, decoded.length);
}
