// The checksum tree's items, and which addresses they cover.
import { hasFlag, ItemType, ObjectId, type RangeSet, SuperFlag, type TreeBlock, TreeId } from "@btrfs-toolbox/core";
import type { Finding } from "../finding.ts";
import { keyOffsetNumber, RangeTable } from "../in-place.ts";
import type { Inspection } from "../inspection.ts";
import { type ExtentTable, Trait } from "./extent-items.ts";

export class ChecksumCheck {
  readonly covered = new RangeTable();
  bytes = 0;
  private readonly flaws: Required<Pick<Finding, "key" | "block" | "message">>[] = [];

  constructor(private readonly inspection: Inspection) {}

  addLeaf(leaf: TreeBlock): void {
    const { superblock, sectorSize, checksum } = this.inspection.filesystem;
    const isChanging = hasFlag(superblock.flags, SuperFlag.CHANGING_DATA_CSUM | SuperFlag.CHANGING_META_CSUM);
    for (let slot = 0; slot < leaf.count; slot++) {
      if (leaf.typeAt(slot) !== ItemType.EXTENT_CSUM) continue;
      const [objectid, start, size] = [leaf.objectidAt(slot), keyOffsetNumber(leaf, slot), leaf.dataSize(slot)];
      this.bytes += size;
      if (isChanging && objectid === ObjectId.CSUM_CHANGE) continue;
      let message: string | undefined;
      if (objectid !== ObjectId.EXTENT_CSUM) message = "has the wrong object id for checksums";
      else if (start % sectorSize !== 0) message = "does not start at a sector";
      else {
        if (size === 0 || size % checksum.size !== 0) message = `has ${size} bytes, not a whole number of checksums`;
        else if (start < this.covered.limit)
          message = `overlaps the item before it, which ends at ${this.covered.limit}`;
        this.covered.extend(start, start + Math.floor(size / checksum.size) * sectorSize);
      }
      if (message) this.flaws.push({ key: leaf.keyAt(slot), block: leaf.bytenr, message });
    }
  }

  finish(extents: ExtentTable, logged: RangeSet): void {
    const { inspection, covered } = this;
    const tree = TreeId.CSUM_TREE;
    for (const { key, block, message } of this.flaws)
      inspection.reportItem("checksum-item", tree, key, message, { block });
    if (!inspection.isWhole(TreeId.EXTENT_TREE)) return;
    const data = new RangeTable();
    for (let index = 0; index < extents.count; index++) {
      if (!extents.has(index, Trait.BLOCK)) data.extend(extents.start(index), extents.end(index));
    }
    for (let index = 0; index < covered.count; index++) {
      for (const [logical, end] of data.gaps(covered.start(index), covered.end(index))) {
        if (logged.covers(logical, end)) continue;
        const message = `there are checksums for the ${end - logical} bytes at ${logical}, which hold no data`;
        inspection.report("checksum-stray", message, { tree, logical, length: end - logical });
      }
    }
  }
}
