import { Key } from "./key.ts";
import { struct, u8, u32, u64 } from "./struct.ts";

/**
 * Free space tree. Key: (block group start, FREE_SPACE_INFO, length). The group's free space follows, as empty items
 * (start, FREE_SPACE_EXTENT, length) or as bitmaps (start, FREE_SPACE_BITMAP, length) with a set bit per free sector.
 */
export const FreeSpaceInfo = struct({ extentCount: u32, flags: u32 });
export const FREE_SPACE_USING_BITMAPS = 1;
export const FREE_SPACE_BITMAP_BYTES = 256;

/** The old cache, in the root tree: names the inode that holds a group's entries. Key: (FREE_SPACE, 0, group start). */
export const FreeSpaceHeader = struct({ location: Key, generation: u64, entryCount: u64, bitmapCount: u64 });
export const FreeSpaceEntry = struct({ offset: u64, length: u64, type: u8 });
export const FreeSpaceEntryType = { EXTENT: 1, BITMAP: 2 } as const;

/** The runs of set bits in a bitmap whose first bit stands for `start`, as [start, end) in bytes. */
export function* bitmapRuns(bitmap: Uint8Array, start: number, sectorSize: number): Generator<[number, number]> {
  const isSet = (bit: number): boolean => (((bitmap[bit >> 3] ?? 0) >> (bit & 7)) & 1) === 1;
  for (let bit = 0; bit < bitmap.length * 8; bit++) {
    if (!isSet(bit)) continue;
    const first = bit;
    while (isSet(bit)) bit++;
    yield [start + first * sectorSize, start + bit * sectorSize];
  }
}
