import {
  type CopyInOptions,
  copyIn,
  findPath,
  isDirectory,
  isDotDot,
  joinPath,
  Mode,
  modeType,
  SystemError,
  showName,
  splitPath,
  type Transaction,
} from "@btrfs-toolbox/core";
import { openDirectorySource } from "@btrfs-toolbox/host";

/** The name that a copy of `source` gets inside a directory. None for "dir/.", which stands for the contents. */
function ownName(source: Buffer): Buffer | undefined {
  const name = splitPath(source).at(-1);
  return name && !isDotDot(name) && !/\/\.\/*$/.test(source.toString("latin1")) ? name : undefined;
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
    const source = openDirectorySource(path, { followLink: false, onWarning: options.onWarning });
    const isFile = modeType(source.attributes.mode) !== Mode.DIR;
    if (!goesInside && (sources.length > 1 || (isFile && destination.at(-1) === 0x2f))) {
      throw new SystemError("ENOTDIR", `cannot put files into '${showName(destination)}'`);
    }
    const name = goesInside ? ownName(path) : undefined;

    copyIn(transaction, source, name ? joinPath(destination, name) : destination, options);
  }
}
