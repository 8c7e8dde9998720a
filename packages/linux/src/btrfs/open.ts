import { closeSync, constants, openSync, readSync, statSync } from "node:fs";
import {
  attempt,
  BtrfsError,
  type Item,
  type KeyRange,
  MAGIC,
  SUPERBLOCK_OFFSETS,
  Superblock,
  showName,
  type TreeReader,
  u64,
} from "@btrfs-toolbox/core";
import { BTRFS_FILESYSTEM_TYPE, filesystemType } from "../filesystem.ts";
import type { Path } from "../native.ts";
import { ifAccessible } from "../pseudo-files.ts";
import { searchTree } from "./tree-search.ts";

/** An open file or directory of a mounted btrfs. Through it, root reads every tree of that filesystem. */
export class BtrfsHandle implements TreeReader {
  constructor(
    readonly fd: number,
    readonly path: Buffer,
  ) {}

  /** For messages. */
  get name(): string {
    return showName(this.path);
  }

  items(tree: bigint, range?: KeyRange): Iterable<Item> {
    return searchTree(this.fd, tree, range);
  }

  close(): void {
    closeSync(this.fd);
  }
}

const MAGIC_AT = SUPERBLOCK_OFFSETS[0] + Superblock.offsetOf.magic;

/** Whether a path is an image or a device that starts as btrfs does. */
export function holdsBtrfs(path: Path): boolean {
  const status = ifAccessible(() => statSync(path));
  if (!status?.isFile() && !status?.isBlockDevice()) return false;
  const found = Buffer.alloc(u64.size);
  ifAccessible(() => {
    const fd = openSync(path, "r");
    try {
      readSync(fd, found, 0, found.length, MAGIC_AT);
    } finally {
      closeSync(fd);
    }
  });
  return u64.read(found, 0) === MAGIC;
}

export interface OpenBtrfsOptions {
  /** Whether a regular file will do. By default only a directory does. */
  readonly files?: boolean;
  /** Opens a file for writing too. */
  readonly writable?: boolean;
}

/** Opens a path on a mounted btrfs. Someone who names an image instead is told of `--image`. */
export function openBtrfs(path: Path, { files = false, writable = false }: OpenBtrfsOptions = {}): BtrfsHandle {
  const name = showName(path);
  const what = `cannot access '${name}'`;
  const status = attempt(what, () => statSync(path));
  const hint = (): string =>
    holdsBtrfs(path) ? ` (it holds one: name its mount point, or try 'btrfs --image ${name} ...')` : "";
  if (filesystemType(path) !== BTRFS_FILESYSTEM_TYPE) {
    throw new BtrfsError("not-btrfs", `not a btrfs filesystem: ${name}${hint()}`);
  }
  if (!status.isDirectory() && !(files && status.isFile())) {
    throw new BtrfsError("invalid-argument", `not a ${files ? "file or " : ""}directory: ${name}${hint()}`);
  }
  const access = writable && status.isFile() ? constants.O_RDWR : constants.O_RDONLY;
  const fd = attempt(what, () => openSync(path, access | constants.O_NONBLOCK));
  return new BtrfsHandle(fd, Buffer.from(path));
}

/** Keeps the path open while `action` runs, and until its promise settles if it gives one. */
export function withBtrfs<T>(path: Path, action: (handle: BtrfsHandle) => T, options?: OpenBtrfsOptions): T {
  const handle = openBtrfs(path, options);
  let result: T | undefined;
  try {
    result = action(handle);
    return result instanceof Promise ? (result.finally(() => handle.close()) as T) : result;
  } finally {
    if (!(result instanceof Promise)) handle.close();
  }
}
