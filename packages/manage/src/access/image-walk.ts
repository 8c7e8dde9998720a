import {
  Compression,
  entryTarget,
  type Filesystem,
  FileType,
  fileExtents,
  type InodeId,
  listDirectory,
  Mode,
  modeType,
  PLACEHOLDER_INODE,
  readInode,
} from "@btrfs-toolbox/core";
import { sharingTest } from "./image-extents.ts";
import type { WalkedFile } from "./view.ts";

const PLACEHOLDER: WalkedFile = { isDirectory: true, children: () => [], mapExtents() {} };

export function walkImage(
  filesystem: Filesystem,
  id: InodeId | undefined,
  isShared = sharingTest(filesystem),
): WalkedFile {
  if (!id || id.inode === PLACEHOLDER_INODE) return PLACEHOLDER;
  const { mode, nlink } = readInode(filesystem, id);
  const isDirectory = modeType(mode) === Mode.DIR;
  return {
    isDirectory,
    // On a damaged image a directory may hold itself.
    identity: isDirectory || nlink > 1 ? `${id.tree} ${id.inode}` : undefined,
    *children() {
      for (const entry of listDirectory(filesystem, id)) {
        if (entry.type !== FileType.FILE && entry.type !== FileType.DIR) continue;
        yield [entry.name, walkImage(filesystem, entryTarget(filesystem, id, entry), isShared)];
      }
    },
    mapExtents(visit) {
      for (const { extent } of fileExtents(filesystem, id)) {
        if (extent.inline || extent.diskBytenr === 0) continue;
        const start = extent.diskBytenr + (extent.compression === Compression.NONE ? Number(extent.offset) : 0);
        visit({ start, length: Number(extent.numBytes), shared: isShared(extent.diskBytenr, id) });
      }
    },
  };
}
