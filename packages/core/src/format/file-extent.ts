import { address, struct, u8, u16, u64, type ValueOf } from "./struct.ts";

export const FileExtentType = { INLINE: 0, REGULAR: 1, PREALLOC: 2 } as const;

export const MAX_EXTENT_SIZE = 128 * 1024 ** 2;

const header = { generation: u64, ramBytes: u64, compression: u8, encryption: u8, otherEncoding: u16, type: u8 };

/** Key: (inode, EXTENT_DATA, 0). The file's bytes follow, compressed or not; `ramBytes` is their plain length. */
export const InlineExtent = struct(header);

/**
 * Key: (inode, EXTENT_DATA, file offset). The file shows `numBytes` from `offset` within the decoded extent.
 * A `diskBytenr` of 0 is a hole.
 */
export const DiskExtent = struct({ ...header, diskBytenr: address, diskNumBytes: address, offset: u64, numBytes: u64 });
export type DiskExtent = ValueOf<typeof DiskExtent>;

export type FileExtent =
  (ValueOf<typeof InlineExtent> & { readonly inline: Buffer }) | (DiskExtent & { readonly inline?: undefined });

export function decodeFileExtent(data: Buffer): FileExtent {
  if (InlineExtent.get.type(data) !== FileExtentType.INLINE) return DiskExtent.read(data);
  return Object.assign(InlineExtent.read(data), { inline: data.subarray(InlineExtent.size) });
}

export function encodeFileExtent(extent: FileExtent): Buffer {
  return extent.inline ? InlineExtent.encode(extent, extent.inline) : DiskExtent.encode(extent);
}

/** How many bytes of the file the item covers. */
export function fileExtentLength(extent: FileExtent): bigint {
  return extent.inline ? extent.ramBytes : extent.numBytes;
}
