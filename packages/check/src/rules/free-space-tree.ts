// The free space tree against the gaps between the extents.
import {
  bitmapRuns,
  type Chunk,
  CompatRo,
  FREE_SPACE_USING_BITMAPS,
  FreeSpaceInfo,
  type Item,
  ItemType,
  type Key,
  makeKey,
  TreeId,
} from "@btrfs-toolbox/core";
import { RangeTable } from "../in-place.ts";
import type { Inspection } from "../inspection.ts";

interface Group {
  readonly key: Key;
  readonly chunk: Chunk;
  readonly info: ReturnType<typeof FreeSpaceInfo.read>;
  readonly free: RangeTable;
  /** Where the last entry ended. */
  position: number;
  extentItems: number;
}

function addEntry(group: Group, { key, data }: Item, sectorSize: number): string | undefined {
  const [start, end] = [Number(key.objectid), Number(key.objectid + key.offset)];
  const isBitmap = key.type === ItemType.FREE_SPACE_BITMAP;
  if (isBitmap !== ((group.info.flags & FREE_SPACE_USING_BITMAPS) !== 0))
    return "is not in the form that its group uses";
  if (start === end || start % sectorSize !== 0 || end % sectorSize !== 0) return "is not a whole number of sectors";
  if (start < group.position || (isBitmap && start > group.position)) return "does not follow the entry before it";
  if (data.length !== (isBitmap ? Math.ceil((end - start) / sectorSize / 8) : 0)) return `has ${data.length} bytes`;
  group.position = end;
  if (!isBitmap) group.extentItems++;
  for (const [from, to] of isBitmap ? bitmapRuns(data, start, sectorSize) : [[start, end] as const]) {
    if (from < end) group.free.extend(from, Math.min(to, end));
  }
  return undefined;
}

function groupProblem({ chunk, info, free, extentItems }: Group, extents: RangeTable): string | undefined {
  for (let index = 0; index < free.count; index++) {
    const used = extents.firstAfter(free.start(index));
    if (used < extents.count && extents.start(used) < free.end(index)) {
      return `lists the extent at ${extents.start(used)} as free`;
    }
  }
  for (const [start, end] of extents.gaps(chunk.start, chunk.start + chunk.length)) {
    for (const [from, to] of free.gaps(start, end)) return `leaves out the ${to - from} free bytes at ${from}`;
  }
  if (info.flags > FREE_SPACE_USING_BITMAPS) return `has the flags 0x${info.flags.toString(16)}`;
  const count = extentItems || free.count;
  return count === info.extentCount ? undefined : `counts ${info.extentCount} free ranges, but has ${count}`;
}

export function checkFreeSpaceTree(inspection: Inspection, extents: RangeTable): void {
  const { filesystem } = inspection;
  const tree = TreeId.FREE_SPACE_TREE;
  // Without the second flag, the kernel makes the tree anew.
  if (!filesystem.hasCompatRo(CompatRo.FREE_SPACE_TREE_VALID) || !inspection.isWhole(tree, TreeId.EXTENT_TREE)) return;
  const complain = (key: Key, text?: string): void => {
    if (text) inspection.reportItem("free-space-tree", tree, key, text);
  };
  const lacking = new Set(filesystem.volume.chunks);
  let group: Group | undefined;
  let leftoverEnd = 0;
  for (const item of inspection.items(tree)) {
    const { key } = item;
    const [start, length] = [Number(key.objectid), Number(key.offset)];
    if (key.type === ItemType.FREE_SPACE_INFO) {
      if (group) complain(group.key, groupProblem(group, extents));
      const chunk = filesystem.volume.findChunk(start);
      const info = FreeSpaceInfo.read(item.data);
      const isGroup = chunk?.start === start && chunk.length === length && lacking.delete(chunk);
      if (!chunk) {
        leftoverEnd = start + length;
        const text = "is left over from a block group that is gone, as mkfs.btrfs before 6.16.1 leaves them";
        inspection.reportItem("free-space-leftover", tree, key, text);
      }
      group = isGroup ? { key, chunk, info, free: new RangeTable(), position: start, extentItems: 0 } : undefined;
    }
    if (start + length <= leftoverEnd) continue;
    if (!group || start + length > group.chunk.start + group.chunk.length) complain(key, "belongs to no block group");
    else if (key.type !== ItemType.FREE_SPACE_INFO) complain(key, addEntry(group, item, filesystem.sectorSize));
  }
  if (group) complain(group.key, groupProblem(group, extents));
  for (const { start, length } of lacking) complain(makeKey(start, ItemType.FREE_SPACE_INFO, length), "is missing");
}
