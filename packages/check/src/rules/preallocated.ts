// Space that is only preallocated has no checksums, unless another file has written to it.
import { DiskExtent, FileExtentType, type Range, RangeSet, TreeId } from "@btrfs-toolbox/core";
import type { RangeTable } from "../in-place.ts";
import { Inspection, ifReadable } from "../inspection.ts";
import { dataAddressAt, storedRange } from "../walk/pointers.ts";
import type { Root } from "../walk/roots.ts";
import { Walker } from "../walk/walker.ts";

function eachRange(
  { filesystem, job }: Inspection,
  roots: readonly Root[],
  type: number,
  visit: (range: Range) => void,
): void {
  const walker = new Walker(new Inspection(filesystem, job), {
    isShared: () => false,
    block(block) {
      for (let slot = 0; block.level === 0 && slot < block.count; slot++) {
        const extent =
          dataAddressAt(block, slot) === 0 ? undefined : ifReadable(() => DiskExtent.read(block.dataAt(slot)));
        if (extent?.type !== type) continue;
        const [start, length] = storedRange(extent);
        visit([start, start + length]);
      }
    },
  });
  for (const root of roots) walker.walk(root);
}

/** It walks the trees twice more, and so runs only once a preallocated range with checksums has been met. */
export function checkPreallocated(inspection: Inspection, roots: readonly Root[], summed: RangeTable): void {
  const suspects = new RangeSet();
  eachRange(inspection, roots, FileExtentType.PREALLOC, ([start, end]) => {
    if (summed.covered(start, end) === 0) return;
    suspects.add(start, end);
    for (const [from, to] of summed.gaps(start, end)) suspects.remove(from, to);
  });
  eachRange(inspection, roots, FileExtentType.REGULAR, ([start, end]) => suspects.remove(start, end));
  for (const [logical, end] of suspects) {
    const message = `there are checksums for the ${end - logical} bytes at ${logical}, which are only preallocated`;
    inspection.report("checksum-stray", message, { tree: TreeId.CSUM_TREE, logical, length: end - logical });
  }
}
