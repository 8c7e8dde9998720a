import { command, path, unsigned64 } from "@btrfs-toolbox/command";
import { showName } from "@btrfs-toolbox/core";
import { REPORTS, viewing } from "../cli/reading.ts";
import { report } from "../cli/report.ts";
import { findNewExtents, type NewExtent } from "../find-new.ts";
import { requireSubvolume } from "../subvolumes.ts";

function* describeExtents(extents: Iterable<NewExtent>, marker: bigint): Generator<string, void> {
  for (const { inode, fileOffset, length, diskStart, extentOffset, generation, flags, path } of extents) {
    const place = `file offset ${fileOffset} len ${length} disk start ${diskStart} offset ${extentOffset}`;
    yield `inode ${inode} ${place} gen ${generation} flags ${flags.join("|") || "NONE"} ${path ? showName(path) : "(null)"}`;
  }
  yield `transid marker was ${marker}`;
}

export const findNew = command({
  name: "find-new",
  summary: "List the file data that was written since a generation",
  description: "The last line gives the subvolume's own generation, to start from next time.",
  supports: REPORTS,
  operands: { path, lastgen: unsigned64 },
  run: ({ path, lastgen }, context) =>
    viewing(context, path, (view) => {
      requireSubvolume(view);
      view.sync();
      const found = { transidMarker: view.subvolume().generation, extents: findNewExtents(view, lastgen) };
      report(context, found, ({ extents, transidMarker }) => describeExtents(extents, transidMarker));
    }),
});
