import { BtrfsError } from "../errors.ts";
import { Mode, modeType } from "../format/index.ts";
import type { DataRange, FileContents, FileSource, SourceEntry } from "./file-source.ts";

/** Paths are relative to the root of the walk, whose own is empty. */
export interface SourceVisitor {
  wants?(path: Buffer, entry: SourceEntry): boolean;
  enter(path: Buffer, source: FileSource): void;
  /** After all that is in a directory. */
  leave?(path: Buffer, source: FileSource): void;
  /** The file is left out, with whatever is still below it. The walk goes on unless this throws. */
  fail(path: Buffer, error: BtrfsError): void;
}

interface OpenDirectory {
  readonly path: Buffer;
  readonly source: FileSource;
  readonly entries: Iterator<SourceEntry>;
}

const SLASH = Buffer.from("/");
const MAX_PATH = 65536;

/** `name` below `directory`; either may be empty. */
export function below(directory: Buffer, name: Buffer): Buffer {
  if (directory.length === 0 || name.length === 0) return name.length === 0 ? directory : name;
  return Buffer.concat(directory.at(-1) === SLASH[0] ? [directory, name] : [directory, SLASH, name]);
}

/** Depth first, a directory before its entries, and without recursion. */
export function walkSource(root: FileSource, visitor: SourceVisitor): void {
  const open: OpenDirectory[] = [];

  function guarded<T>(path: Buffer, action: () => T): T | undefined {
    try {
      return action();
    } catch (error) {
      if (!(error instanceof BtrfsError) || error.code === "aborted") throw error;
      visitor.fail(path, error);
      return undefined;
    }
  }

  function enter(path: Buffer, source: FileSource): void {
    if (path.length > MAX_PATH) throw new BtrfsError("unsupported", "the path is past the limit of 64 KiB");
    visitor.enter(path, source);
    if (modeType(source.attributes.mode) !== Mode.DIR) return;
    open.push({ path, source, entries: source.entries()[Symbol.iterator]() });
  }

  const top = Buffer.alloc(0);
  guarded(top, () => enter(top, root));
  for (let directory = open.at(-1); directory; directory = open.at(-1)) {
    const { source, entries } = directory;
    const next = guarded(directory.path, () => entries.next());
    if (!next || next.done) {
      const { path } = directory;
      open.pop();
      guarded(path, () => visitor.leave?.(path, source));
      continue;
    }
    const path = below(directory.path, next.value.name);
    guarded(path, () => (visitor.wants?.(path, next.value) ?? true) && enter(path, next.value.open()));
  }
}

/** Reads a range through `buffer`, and gives each piece with its place in the file. */
export function readInPieces(
  contents: FileContents,
  range: DataRange,
  buffer: Buffer,
  deliver: (piece: Buffer, offset: bigint) => void,
): void {
  for (let done = 0; done < range.length; done += buffer.length) {
    const piece = buffer.subarray(0, Math.min(buffer.length, range.length - done));
    const offset = range.offset + BigInt(done);
    contents.read(piece, offset);
    deliver(piece, offset);
  }
}
