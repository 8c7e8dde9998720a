import { type InodeId, inodeLinks, joinPath, ObjectId, pathFromTop } from "@btrfs-toolbox/core";
import type { View } from "./access/view.ts";

export interface InodeName {
  /** Below the top-level subvolume. */
  readonly fromTop: Buffer;
  /** For opening it. None where no mount shows it. */
  readonly path?: Buffer;
}

/** One for each hard link. */
export function inodeNames(view: View, { tree, inode }: InodeId): InodeName[] {
  const links =
    inode === ObjectId.ROOT_DIR ? [{ parent: inode, name: Buffer.alloc(0) }] : inodeLinks(view.trees, { tree, inode });
  return [...links].flatMap(({ parent, name }) => {
    const directory = pathFromTop(view.trees, { tree, inode: parent });
    const fromTop = directory && joinPath(directory, name);
    return fromTop ? [{ fromTop, path: view.reach(fromTop) }] : [];
  });
}
