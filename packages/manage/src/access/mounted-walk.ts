import { closeSync, constants, fstatSync, opendirSync, openSync } from "node:fs";
import { attempt, errnoOf, type JobOptions, joinPath, showName } from "@btrfs-toolbox/core";
import { BTRFS_FILESYSTEM_TYPE, filesystemType, mapExtents } from "@btrfs-toolbox/linux";
import type { WalkedFile } from "./view.ts";

const OPEN_FLAGS = constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK;

/** Names are opened from their directory's descriptor, so that no path is ever too long. */
const byDescriptor = (fd: number): Buffer => Buffer.from(`/proc/self/fd/${fd}`);

function* namesIn(fd: number, path: Buffer): Generator<Buffer, void> {
  const what = (): string => `cannot read '${showName(path)}'`;
  // Node's types lack the "buffer" encoding here, which it honours.
  const directory = attempt(what, () => opendirSync(byDescriptor(fd), { encoding: "buffer" as BufferEncoding }));
  try {
    for (let entry = directory.readSync(); entry; entry = directory.readSync()) {
      if (entry.isFile() || entry.isDirectory()) yield Buffer.from(entry.name);
    }
  } finally {
    directory.closeSync();
  }
}

function* childrenOf(fd: number, path: Buffer, job: JobOptions): Generator<readonly [Buffer, WalkedFile], void> {
  for (const name of namesIn(fd, path)) {
    const childPath = joinPath(path, name);
    let child: number;
    try {
      child = attempt(
        () => `cannot open '${showName(childPath)}'`,
        () => openSync(joinPath(byDescriptor(fd), name), OPEN_FLAGS),
      );
    } catch (error) {
      // A filesystem in use loses files while it is walked.
      if (errnoOf(error) === "ENOENT") continue;
      if (errnoOf(error) !== "EACCES") throw error;
      job.onWarning?.((error as Error).message);
      continue;
    }
    try {
      const file = walkMounted(child, childPath, job);
      if (!file.isDirectory || filesystemType(byDescriptor(child)) === BTRFS_FILESYSTEM_TYPE) yield [name, file];
    } finally {
      closeSync(child);
    }
  }
}

/** What this user may not open is left out, with a warning. */
export function walkMounted(fd: number, path: Buffer, job: JobOptions): WalkedFile {
  const status = fstatSync(fd, { bigint: true });
  return {
    isDirectory: status.isDirectory(),
    identity: status.isFile() && status.nlink > 1n ? `${status.dev} ${status.ino}` : undefined,
    children: () => childrenOf(fd, path, job),
    mapExtents: (visit) => mapExtents(fd, visit, () => `cannot map the extents of '${showName(path)}'`),
  };
}
