import type { Filesystem } from "../btree/index.ts";
import { showName } from "../escape.ts";
import { Mode, modeType } from "../format/index.ts";
import { errnoOf, SystemError } from "../system-error.ts";
import { type InodeId, readInode } from "./inode.ts";
import type { Place } from "./link-writer.ts";
import { isDotDot, joinPath, PLACEHOLDER_INODE, type ResolveOptions, resolvePath, splitPath } from "./path.ts";

/** The last name of a path, and the directory that it is or would be in. */
export function resolvePlace(filesystem: Filesystem, path: Buffer): Place {
  const names = splitPath(path);
  const name = names.pop();
  if (!name || isDotDot(name) || /(^|\/)\.\/*$/.test(path.toString("latin1"))) {
    throw new SystemError("EINVAL", `'${showName(path)}' does not end in a name`);
  }
  const parent = names.reduce((above, one) => joinPath(above, one), Buffer.from("/"));
  return {
    directory: resolvePath(filesystem, names.length > 0 ? Buffer.concat([parent, Buffer.from("/")]) : parent),
    name,
  };
}

export function isDirectory(filesystem: Filesystem, id: InodeId): boolean {
  return id.inode === PLACEHOLDER_INODE || modeType(readInode(filesystem, id).mode) === Mode.DIR;
}

/** As `resolvePath`, but nothing for a path that does not exist. */
export function findPath(filesystem: Filesystem, path: Buffer, options?: ResolveOptions): InodeId | undefined {
  try {
    return resolvePath(filesystem, path, options);
  } catch (error) {
    if (errnoOf(error) === "ENOENT") return undefined;
    throw error;
  }
}
