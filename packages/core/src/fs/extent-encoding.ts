// How a file's bytes are stored: inline or in an extent, compressed or raw.
import { Compression, type CompressionSetting, compress } from "../compression/index.ts";
import { Incompat, InlineExtent, maxItemSize } from "../format/index.ts";

export interface Encoded {
  readonly compression: Compression;
  readonly bytes: Buffer;
}

/** The kernel's default. */
const MAX_INLINE_FILE = 2048;

/** The largest regular file that is kept in its tree. */
export function maxInlineFileSize(nodeSize: number, sectorSize: number): number {
  return Math.min(MAX_INLINE_FILE, sectorSize - 1, maxInlineBytes(nodeSize));
}

/** What an inline extent can hold, and so the longest symlink. */
export function maxInlineBytes(nodeSize: number): number {
  return maxItemSize(nodeSize) - InlineExtent.size;
}

export function isCompressing(setting: CompressionSetting | undefined): setting is CompressionSetting {
  return setting !== undefined && setting.type !== Compression.NONE;
}

export function encodeInline(data: Buffer, setting: CompressionSetting | undefined, sectorSize: number): Encoded {
  const bytes = isCompressing(setting) && compress(setting, data, sectorSize);
  return bytes ? { compression: setting.type, bytes } : { compression: Compression.NONE, bytes: data };
}

/** `data` is whole sectors, at most 128 KiB when compressing. It stays raw unless that saves a sector. */
export function encodeSectors(data: Buffer, setting: CompressionSetting | undefined, sectorSize: number): Encoded {
  const bytes = isCompressing(setting) && data.length > sectorSize && compress(setting, data, sectorSize, sectorSize);
  return bytes ? { compression: setting.type, bytes } : { compression: Compression.NONE, bytes: data };
}

/** The feature bit that a filesystem with such extents must have. */
export function compressionFeature(compression: number): bigint {
  if (compression === Compression.LZO) return Incompat.COMPRESS_LZO;
  return compression === Compression.ZSTD ? Incompat.COMPRESS_ZSTD : 0n;
}
