import { BtrfsError } from "../errors.ts";
import { showName } from "../escape.ts";
import { MAX_NAME_LENGTH, Mode, type Timestamp } from "../format/index.ts";
import { type FileSource, isPlainName, type SourceEntry } from "../fs/index.ts";
import type { PathRule } from "./path-rules.ts";

/** For short names this is several times as quick as `Buffer.compare`. */
function compareNames({ name: a }: SourceEntry, { name: b }: SourceEntry): number {
  const length = Math.min(a.length, b.length);
  for (let at = 0; at < length; at++) if (a[at] !== b[at]) return (a[at] as number) - (b[at] as number);
  return a.length - b.length;
}

/** A directory's entries in an order that does not depend on the source. `pathOf` shows a name in it. */
export function listEntries(
  directory: FileSource,
  rule: PathRule | undefined,
  pathOf: (name: Buffer) => string,
): SourceEntry[] {
  const entries = Array.from(directory.entries()).sort(compareNames);
  for (const [index, entry] of entries.entries()) {
    const isRepeated = index > 0 && compareNames(entries[index - 1] as SourceEntry, entry) === 0;
    if (isPlainName(entry.name) && entry.name.length <= MAX_NAME_LENGTH && !isRepeated) continue;
    const problem = isRepeated ? "its directory has the name twice" : `'${showName(entry.name)}' is no valid name`;
    throw new BtrfsError("invalid-argument", `cannot store ${pathOf(entry.name)}: ${problem}`);
  }
  if (!rule?.below.size) return entries;
  const names = new Set(entries.map(({ name }) => name.toString("latin1")));
  for (const name of rule.below.keys()) {
    if (!names.has(name))
      throw new BtrfsError("not-found", `${pathOf(Buffer.from(name, "latin1"))} is not in the source`);
  }
  return entries.filter(({ name }) => !rule.below.get(name.toString("latin1"))?.omit);
}

/** Owned by root, and made at `time`. */
export function emptyDirectory(time: Timestamp): FileSource {
  const refuse = (): never => {
    throw new Error("a directory has no contents");
  };
  return {
    attributes: { mode: Mode.DIR | 0o755, uid: 0, gid: 0, size: 0n, atime: time, mtime: time, ctime: time },
    xattrs: () => [],
    entries: () => [],
    linkTarget: refuse,
    contents: refuse,
  };
}
