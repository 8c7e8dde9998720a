import {
  BtrfsError,
  type CopyInOptions,
  copyIn,
  type FileSource,
  findPath,
  isDirectory,
  isDotDot,
  joinPath,
  Mode,
  modeType,
  type SourceEntry,
  SystemError,
  showName,
  splitPath,
  type Transaction,
} from "@btrfs-toolbox/core";
import { memberPaths, namesWithin, openDirectorySource, sharesBytes } from "@btrfs-toolbox/host";

/** The name that a copy of `source` gets inside a directory. None for "dir/.", which stands for the contents. */
function ownName(source: Buffer): Buffer | undefined {
  const name = splitPath(source).at(-1);
  return name && !isDotDot(name) && !/\/\.\/*$/.test(source.toString("latin1")) ? name : undefined;
}

/** `source`, but for the file that these names lead to. */
function without(source: FileSource, [name, ...deeper]: readonly Buffer[]): FileSource {
  function* entries(): Generator<SourceEntry, void> {
    for (const entry of source.entries()) {
      if (!name?.equals(entry.name)) yield entry;
      else if (deeper.length > 0) yield { name, open: () => without(entry.open(), deeper) };
    }
  }
  return Object.assign(Object.create(source), { entries });
}

/** An image that lies in the source would be copied into itself. */
function openSource(path: Buffer, images: readonly Buffer[], { onWarning }: CopyInOptions): FileSource {
  let source = openDirectorySource(path, { followLink: false, onWarning });
  const type = modeType(source.attributes.mode);
  for (const image of images) {
    if (type === Mode.FILE && sharesBytes(image, path)) {
      throw new BtrfsError("invalid-argument", `cannot put ${showName(path)} into itself`);
    }
    const names = type === Mode.DIR && namesWithin(path, image);
    if (!names) continue;
    onWarning?.(`${showName(image)} lies in the source, and is left out of itself`);
    source = without(source, names);
  }
  return source;
}

/** Copies host files into a filesystem by the rules of `cp -a`: into `destination` if that is a directory, else as it. */
export function putFiles(
  transaction: Transaction,
  sources: readonly Buffer[],
  destination: Buffer,
  options: CopyInOptions = {},
): void {
  const existing = findPath(transaction.filesystem, destination);
  const goesInside = existing !== undefined && isDirectory(transaction.filesystem, existing);
  for (const path of sources) {
    const source = openSource(path, memberPaths(transaction.filesystem), options);
    const isFile = modeType(source.attributes.mode) !== Mode.DIR;
    if (!goesInside && (sources.length > 1 || (isFile && destination.at(-1) === 0x2f))) {
      throw new SystemError("ENOTDIR", `cannot put files into '${showName(destination)}'`);
    }
    const name = goesInside ? ownName(path) : undefined;

    copyIn(transaction, source, name ? joinPath(destination, name) : destination, options);
  }
}
