// Where a chunk disagrees with its block group or its device extents, what it holds decides which of them is wrong.
import {
  BlockGroupFlag,
  ExtentFlag,
  ExtentHeader,
  extentLength,
  type Filesystem,
  hasFlag,
  type Item,
  identityFlaw,
  isExtentKey,
  makeKey,
  STRIPE_LENGTH,
  storedChecksums,
  TreeBlock,
  TreeId,
} from "@btrfs-toolbox/core";
import { type Inspection, ifReadable } from "../inspection.ts";
import { distinctCopies, tryReadCopy } from "../walk/copies.ts";

/** One for each stripe length, and so enough to meet every device of a striped chunk. */
const MAX_PROBES = 256;

/** Whether every copy at the address is what it should be. Data without checksums passes. */
function isInPlace(filesystem: Filesystem, logical: number, isBlock: boolean): boolean {
  const { volume, checksum, nodeSize, sectorSize } = filesystem;
  const bytes = Buffer.alloc(isBlock ? nodeSize : sectorSize);
  const isSummed = !isBlock && filesystem.findTree(TreeId.CSUM_TREE);
  const [run] = isSummed ? (ifReadable(() => [...storedChecksums(filesystem, logical, sectorSize)]) ?? []) : [];
  return distinctCopies(volume.chunkAt(logical)).every((copy) => {
    const failure = tryReadCopy(volume, bytes, logical, copy);
    if (failure) return failure === "absent";
    return isBlock
      ? !identityFlaw(new TreeBlock(bytes), logical, checksum)
      : !run || checksum.matches(bytes, run.sums, 0);
  });
}

/** The address of a recorded extent, among those in a range, that the chunks do not lead to. */
export function findMisplacedExtent(inspection: Inspection, start: number, length: number): number | undefined {
  const { filesystem, isMetadataOnly } = inspection;
  let [probes, next] = [0, 0];
  const isMisplaced = ({ key, data }: Item): boolean => {
    const logical = Number(key.objectid);
    const end = logical + extentLength(key, filesystem.nodeSize);
    const isBlock = hasFlag(ExtentHeader.get.flags(data), ExtentFlag.TREE_BLOCK);
    const kinds = isBlock ? BlockGroupFlag.METADATA | BlockGroupFlag.SYSTEM : BlockGroupFlag.DATA;
    const chunk = filesystem.volume.findChunk(logical);
    if (!chunk || end > chunk.start + chunk.length || !hasFlag(chunk.type, kinds)) return true;
    if (isMetadataOnly && !isBlock) return false;
    for (let at = logical; at < end && at >= next && probes < MAX_PROBES; at = next, probes++) {
      if (!isInPlace(filesystem, at, isBlock)) return true;
      next = at + STRIPE_LENGTH;
    }
    return false;
  };
  if (start + length > Number.MAX_SAFE_INTEGER) return undefined;
  const range = { min: makeKey(start, 0), max: makeKey(start + length, 0) };
  for (const item of inspection.items(TreeId.EXTENT_TREE, range)) {
    if (isExtentKey(item.key) && ifReadable(() => isMisplaced(item))) return Number(item.key.objectid);
  }
  return undefined;
}
