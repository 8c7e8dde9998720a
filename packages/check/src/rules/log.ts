// The log that fsync leaves: its blocks and items, and whether the data that it brings has checksums.
import {
  DiskExtent,
  decodeRootItem,
  FileExtentType,
  hasFlag,
  InodeFlag,
  InodeItem,
  ItemType,
  inodeKey,
  isSubvolumeId,
  isUnreadable,
  keysOf,
  ObjectId,
  RangeSet,
  rootPointer,
  showKey,
  showTree,
  storedChecksums,
  Tree,
  TreeId,
} from "@btrfs-toolbox/core";
import { Inspection } from "../inspection.ts";
import { storedRange } from "../walk/pointers.ts";
import { Walker } from "../walk/walker.ts";
import { checkBlock } from "./items.ts";

const SKIP_LOST = { onUnreadable: (): void => {} };

function checkLoggedData(inspection: Inspection, log: Tree, subvolume: bigint, logged: RangeSet): void {
  const { filesystem } = inspection;
  const { sectorSize, checksum } = filesystem;
  const summed = new RangeSet();
  for (const { key, data } of log.items({ ...keysOf(ObjectId.EXTENT_CSUM), ...SKIP_LOST })) {
    summed.add(Number(key.offset), Number(key.offset) + (data.length / checksum.size) * sectorSize);
  }
  for (const { key, data } of log.items(SKIP_LOST)) {
    if (key.type !== ItemType.EXTENT_DATA) continue;
    const complain = (text: string): void =>
      inspection.report("log", `item ${showKey(key)} in the log of ${showTree(subvolume)} ${text}`, {
        tree: subvolume,
        key,
      });
    const inode = log.get(inodeKey(key.objectid));
    if (!inode) complain("has no inode item");
    if (!inode || DiskExtent.get.type(data) !== FileExtentType.REGULAR) continue;
    const extent = DiskExtent.read(data);
    const { diskBytenr, diskNumBytes } = extent;
    if (diskBytenr === 0) continue;
    const [start, length] = storedRange(extent);
    logged.add(diskBytenr, diskBytenr + diskNumBytes);
    if (!filesystem.volume.findChunk(start + length - 1)) complain("points outside every chunk");
    else if (!hasFlag(InodeItem.get.flags(inode), InodeFlag.NODATASUM) && !summed.covers(start, start + length)) {
      for (const run of storedChecksums(filesystem, start, length)) summed.add(run.logical, run.logical + run.length);
      if (!summed.covers(start, start + length)) complain("has data without checksums");
    }
  }
}

/** Gives the data extents that the log points to. */
export function checkLog(outer: Inspection): RangeSet {
  // Whatever is wrong in a log has the one remedy of dropping it, so it is all of one kind.
  const inspection = new Inspection(outer.filesystem, outer.job, ({ message, kind: _, ...place }) =>
    outer.report("log", message, place),
  );
  const { filesystem } = inspection;
  const logs = filesystem.logRootTree();
  const logged = new RangeSet();
  if (!logs) return logged;
  const id = TreeId.TREE_LOG;
  const walker = new Walker(inspection, { isShared: () => false, block: (block) => checkBlock(inspection, block, id) });
  walker.walk({ id, pointer: logs.root });
  for (const { key, data } of logs.items(SKIP_LOST)) {
    try {
      const isLog = key.objectid === id && key.type === ItemType.ROOT_ITEM;
      if (!isLog || !isSubvolumeId(key.offset)) inspection.reportItem("log", id, key, "is not the log of a subvolume");
      if (!isLog) continue;
      const pointer = rootPointer(decodeRootItem(data));
      walker.walk({ id, pointer });
      if (filesystem.findTree(TreeId.CSUM_TREE))
        checkLoggedData(inspection, new Tree(id, filesystem.blocks, pointer), key.offset, logged);
    } catch (error) {
      if (!isUnreadable(error)) throw error;
      inspection.reportItem("log", id, key, `cannot be checked: ${error.message}`);
    }
  }
  return logged;
}
