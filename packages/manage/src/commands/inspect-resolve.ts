import { address, command, flag, option, path, shownAs, size, unsigned64 } from "@btrfs-toolbox/command";
import { BtrfsError, type InodeId, showName, showTree } from "@btrfs-toolbox/core";
import type { View } from "../access/view.ts";
import { filesystemPath, REPORTS, viewing } from "../cli/reading.ts";
import { report } from "../cli/report.ts";
import { type InodeName, inodeNames } from "../resolve.ts";
import { subvolumePath } from "../subvolumes.ts";

function describeName(view: View, { tree, inode }: InodeId, { path }: InodeName): string {
  if (path) return showName(path);
  return `inode ${inode} subvol ${showName(subvolumePath(view, tree))} could not be accessed: not mounted`;
}

export const inodeResolve = command({
  name: "inode-resolve",
  summary: "Show the paths of an inode in the path's subvolume",
  supports: [...REPORTS, "verbose"],
  operands: { inode: unsigned64, path: filesystemPath },
  run: ({ inode, path }, context) =>
    viewing(context, path, (view) => {
      const { tree } = view.location;
      const names = inodeNames(view, { tree, inode });
      if (names.length === 0) throw new BtrfsError("not-found", `${showTree(tree)} has no name for inode ${inode}`);
      context.verbose(`inode ${inode} of ${showTree(tree)}, names: ${names.length}`);
      report(context, names, () => names.map((name) => describeName(view, { tree, inode }, name)));
    }),
});

export const logicalResolve = command({
  name: "logical-resolve",
  summary: "Show the files that use a logical address",
  supports: [...REPORTS, "verbose"],
  operands: { logical: address, path: filesystemPath },
  options: {
    inodesOnly: flag("P", "show inode, offset and subvolume in place of paths"),
    wholeExtent: flag("o", "also the files that use other parts of the same extent"),
    room: option("s", shownAs("SIZE", size), "the room first offered for the kernel's answer; it grows as needed"),
  },
  run: ({ logical, path, inodesOnly, ...search }, context) =>
    viewing(context, path, (view) => {
      const users = view.extentUsers(logical, search).map(({ tree, inode, offset }) => ({
        root: tree,
        inode,
        offset,
        names: inodesOnly ? undefined : inodeNames(view, { tree, inode }),
      }));
      context.verbose(`logical address ${logical}, users: ${users.length}`);
      report(context, users, () =>
        users.flatMap(({ root, inode, offset, names }) =>
          names
            ? names.map((name) => describeName(view, { tree: root, inode }, name))
            : `inode ${inode} offset ${offset} root ${root}`,
        ),
      );
    }),
});

export const subvolidResolve = command({
  name: "subvolid-resolve",
  summary: "Show the path of a subvolume from the top level",
  supports: REPORTS,
  operands: { subvolid: unsigned64, path: filesystemPath },
  async run({ subvolid, path }, context) {
    const found = await viewing(context, path, (view) => subvolumePath(view, subvolid));
    report(context, { id: subvolid, path: found }, () => showName(found));
  },
});

export const rootid = command({
  name: "rootid",
  summary: "Show the id of the subvolume that holds a file or directory",
  supports: REPORTS,
  operands: { path },
  async run({ path }, context) {
    const id = await viewing(context, path, (view) => view.location.tree, { files: true });
    report(context, { id }, () => `${id}`);
  },
});
