import { statfsSync } from "node:fs";
import { attempt, showName } from "@btrfs-toolbox/core";
import { check, isAvailable, libc, type Path, type What } from "./native.ts";

const syncfs = libc("int syncfs(int fd)");

export const BTRFS_FILESYSTEM_TYPE = 0x9123683e;

/** The magic number of the filesystem that holds `path`. */
export function filesystemType(path: Path): number {
  const { type } = attempt(`cannot access ${showName(path)}`, () => statfsSync(path, { bigint: true }));
  return Number(BigInt.asUintN(32, type));
}

/** Writes out the filesystem that holds the open file. */
export function syncFilesystem(fd: number, what: What): void {
  check(syncfs()(fd), what);
}

const getpagesize = libc("int getpagesize()");

/** The usual size where the system cannot be asked. */
export function pageSize(): number {
  return isAvailable() ? Number(getpagesize()()) : 4096;
}
