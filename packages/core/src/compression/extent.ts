import { BtrfsError, damaged } from "../errors.ts";
import { compressLzo, decompressLzo } from "./lzo.ts";
import { Compression, type CompressionSetting, DEFAULT_COMPRESSION_LEVEL, MAX_COMPRESSED_EXTENT } from "./setting.ts";
import { compressZlib, decompressZlib } from "./zlib.ts";
import { compressZstd, decompressZstd } from "./zstd.ts";

// A codec may give a view of memory that it uses again. What leaves this module is the caller's own.

function encode({ type, level }: CompressionSetting, data: Uint8Array, sectorSize: number): Uint8Array {
  switch (type) {
    case Compression.NONE:
      return data;
    case Compression.ZLIB:
      return compressZlib(data, level || DEFAULT_COMPRESSION_LEVEL);
    case Compression.LZO:
      return compressLzo(data, sectorSize);
    case Compression.ZSTD:
      return compressZstd(data, level || DEFAULT_COMPRESSION_LEVEL);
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
 * They are not padded: an inline extent stores them as they are, and a regular one fills its last sector with zeros.
 */
export function compress(setting: CompressionSetting, data: Uint8Array, sectorSize: number): Buffer | undefined {
  if (data.length > MAX_COMPRESSED_EXTENT) {
    throw new BtrfsError("invalid-argument", `cannot compress ${data.length} bytes into one extent of 128 KiB`);
  }
  const encoded = encode(setting, data, sectorSize);
  return encoded.length < data.length ? Buffer.from(encoded) : undefined;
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
