// Finding a file by its path, and reading it whole.
import {
  BtrfsError,
  type Filesystem,
  type ImageFile,
  MiB,
  Mode,
  minBigint,
  modeType,
  openImageSource,
  type ResolveOptions,
  resolvePath,
  SystemError,
  showName,
} from "@btrfs-toolbox/core";

/** The engine's errors name blocks and inodes; this adds the file. An error of the host has its own path already. */
export function aboutFile(path: Buffer, error: BtrfsError): BtrfsError {
  if (error instanceof SystemError || error.code === "busy") return error;
  return new BtrfsError(error.code, `cannot read '${showName(path)}': ${error.message}`, { cause: error });
}

export function reading<T>(path: Buffer, action: () => T): T {
  try {
    return action();
  } catch (error) {
    throw error instanceof BtrfsError ? aboutFile(path, error) : error;
  }
}

export function openPath(filesystem: Filesystem, path: Buffer, options?: ResolveOptions): ImageFile {
  return reading(path, () => openImageSource(filesystem, resolvePath(filesystem, path, options)));
}

/** The last name in a path, unless that stands for a directory without naming it. */
export function baseName(path: Buffer): Buffer | undefined {
  const name = /([^/]*)\/*$/.exec(path.toString("latin1"))?.[1] ?? "";
  return ["", ".", ".."].includes(name) ? undefined : Buffer.from(name, "latin1");
}

/** A regular file's verified bytes, with zeros for its holes. A piece lasts until the next is asked for. */
export function* filePieces(filesystem: Filesystem, path: Buffer, start = 0n, end?: bigint): Generator<Buffer, void> {
  const file = openPath(filesystem, path);
  const { mode, size } = file.attributes;
  const limit = minBigint(size, end ?? size);
  if (modeType(mode) === Mode.DIR) throw new SystemError("EISDIR", `cannot read '${showName(path)}'`);
  if (modeType(mode) !== Mode.FILE)
    throw new BtrfsError("invalid-argument", `'${showName(path)}' is not a regular file`);
  const contents = reading(path, () => file.contents());
  const buffer = Buffer.allocUnsafe(Number(minBigint(size, BigInt(MiB))));
  for (let offset = start; offset < limit; offset += BigInt(buffer.length)) {
    const piece = buffer.subarray(0, Math.min(buffer.length, Number(limit - offset)));
    reading(path, () => contents.read(piece, offset));
    yield piece;
  }
}
