import { statSync } from "node:fs";
import {
  attempt,
  type BtrfsError,
  below,
  type Filesystem,
  type JobOptions,
  Mode,
  modeType,
  SystemError,
  showName,
  walkSource,
} from "@btrfs-toolbox/core";
import { DirectoryWriter, memberPaths } from "@btrfs-toolbox/host";
import { aboutFile, baseName, openPath } from "./read.ts";

export interface GetOptions extends JobOptions {
  /** Hears of a file that cannot be copied, and the others still are. Without it, that is thrown. */
  readonly onError?: (error: BtrfsError) => void;
  /** With its path in the filesystem. */
  readonly onCopied?: (path: Buffer) => void;
}

export function isHostDirectory(path: Buffer): boolean {
  const status = attempt(`cannot access ${showName(path)}`, () => statSync(path, { throwIfNoEntry: false }));
  return status?.isDirectory() ?? false;
}

/** The directory that a path leads to, also through a symlink. */
export const inside = (directory: Buffer): Buffer => below(directory, Buffer.from("."));

/** Copies as `cp -a` would: into `destination` if that is a directory, or else to it. */
export function getFiles(filesystem: Filesystem, path: Buffer, destination: Buffer, options: GetOptions = {}): void {
  const source = openPath(filesystem, path, { follow: false });
  let target = destination;
  if (isHostDirectory(destination)) target = below(destination, baseName(path) ?? Buffer.from("."));
  else if (modeType(source.attributes.mode) !== Mode.DIR && destination.toString().endsWith("/")) {
    throw new SystemError("ENOTDIR", `cannot write ${showName(destination)}`);
  }
  const sources = memberPaths(filesystem);
  const writer = new DirectoryWriter(target, { ...options, metadata: true, xattrs: true, overwrite: true, sources });
  try {
    walkSource(source, {
      enter(relative, file) {
        writer.write(relative, file);
        options.onCopied?.(below(path, relative));
      },
      leave: (relative, file) => writer.leave(relative, file),
      fail(relative, cause) {
        const error = aboutFile(below(path, relative), cause);
        if (!options.onError || error.code === "no-space") throw error;
        options.onError(error);
      },
    });
  } finally {
    writer.finish();
  }
}
