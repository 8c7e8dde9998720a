// The version 1 space cache: a file in the root tree for each block group.
import {
  bitmapRuns,
  type Chunk,
  crc32c,
  FileReader,
  FreeSpaceEntry,
  FreeSpaceEntryType,
  FreeSpaceHeader,
  InodeItem,
  inodeKey,
  keysOf,
  ObjectId,
  type Range,
  readU32,
  TreeId,
  u32,
  u64,
} from "@btrfs-toolbox/core";
import type { RangeTable } from "../in-place.ts";
import { type Inspection, ifReadable } from "../inspection.ts";

type Header = ReturnType<typeof FreeSpaceHeader.read>;

/**
 * The file starts with a CRC for each page and the generation. Entries follow, none across two pages, and then a page
 * for each bitmap. Gives nothing for a file that the kernel would not believe.
 */
function decodeCache(file: Buffer, header: Header, pageSize: number): Range[] | undefined {
  const crcBytes = (file.length / pageSize) * u32.size;
  const isSealed = (page: number): boolean =>
    (page + 1) * pageSize <= file.length &&
    crc32c(file.subarray(page === 0 ? crcBytes : page * pageSize, (page + 1) * pageSize)) ===
      readU32(file, page * u32.size);
  if (!isSealed(0) || u64.read(file, crcBytes) !== header.generation) return undefined;
  const ranges: Range[] = [];
  const bitmaps: number[] = [];
  let [page, at] = [0, crcBytes + u64.size];
  for (let left = header.entryCount; left > 0n; left--, at += FreeSpaceEntry.size) {
    if (at + FreeSpaceEntry.size > (page + 1) * pageSize) {
      if (!isSealed(++page)) return undefined;
      at = page * pageSize;
    }
    const { offset, length, type } = FreeSpaceEntry.read(file, at);
    if (type === FreeSpaceEntryType.EXTENT) ranges.push([Number(offset), Number(offset + length)]);
    else bitmaps.push(Number(offset));
  }
  for (const start of bitmaps) {
    if (!isSealed(++page)) return undefined;
    for (const run of bitmapRuns(file.subarray(page * pageSize, (page + 1) * pageSize), start, pageSize))
      ranges.push(run);
  }
  return ranges;
}

function readCache({ filesystem }: Inspection, header: Header, inode: InodeItem): Range[] | undefined {
  const { sectorSize } = filesystem;
  const size = Number(inode.size);
  if (size % sectorSize !== 0 || (size / sectorSize) * u32.size + u64.size > sectorSize) return undefined;
  const file = Buffer.alloc(size);
  const id = { tree: TreeId.ROOT_TREE, inode: header.location.objectid };
  return ifReadable(() => {
    new FileReader(filesystem, id, inode).read(file, 0n);
    return decodeCache(file, header, sectorSize);
  });
}

function rangeProblem([start, end]: Range, chunk: Chunk, extents: RangeTable): string | undefined {
  if (start < chunk.start || end > chunk.start + chunk.length) return `lists ${start}, outside its block group`;
  return extents.covered(start, end) > 0 ? `lists used space at ${start} as free` : undefined;
}

/** A cache that is stale, torn or short of free space is no damage: a crash leaves such, and the kernel sees it. */
export function checkSpaceCache(inspection: Inspection, extents: RangeTable): void {
  const { superblock, volume } = inspection.filesystem;
  if (superblock.cacheGeneration !== superblock.generation || inspection.isMetadataOnly) return;
  for (const { key, data } of inspection.items(TreeId.ROOT_TREE, keysOf(ObjectId.FREE_SPACE, 0))) {
    const chunk = volume.findChunk(Number(key.offset));
    if (chunk?.start !== Number(key.offset) || data.length < FreeSpaceHeader.size) continue;
    const header = FreeSpaceHeader.read(data);
    const item = inspection.get(TreeId.ROOT_TREE, inodeKey(header.location.objectid));
    const inode = item && InodeItem.read(item);
    if (inode?.generation !== header.generation || header.generation === 0n || header.entryCount === 0n) continue;
    const subject = `the space cache of the block group at ${chunk.start}`;
    const ranges = readCache(inspection, header, inode);
    if (!ranges) inspection.warn(`${subject} cannot be read; the kernel will make it anew`);
    const problem = ranges?.map((range) => rangeProblem(range, chunk, extents)).find(Boolean);
    if (problem) inspection.report("space-cache", `${subject} ${problem}`, { tree: TreeId.ROOT_TREE, key });
  }
}
