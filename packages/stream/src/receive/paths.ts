import { BtrfsError, isPlainName, showName } from "@btrfs-toolbox/core";
import { type Entry, ITSELF, type OpenSubvolume } from "./destination.ts";

const KEPT_OPEN = 32;

/** A stream asks for something that no sender would. Nothing has changed, so work can go on. */
export class Refusal extends BtrfsError {
  constructor(message: string) {
    super("invalid-argument", message);
  }
}

/** The one place where a stream's paths are interpreted: name by name, downwards, and never through a symlink. */
export class Paths<Directory, Source> {
  /** By path, a character for each byte. Oldest first. */
  private readonly open = new Map<string, Directory>();

  constructor(readonly subvolume: OpenSubvolume<Directory, Source>) {}

  /** Its directory stays open until the next `trim` or `forget`. */
  entry(path: Buffer): Entry<Directory> {
    const { top } = this.subvolume;
    if (path.length === 0) return { directory: top, name: ITSELF };
    const slash = path.lastIndexOf(0x2f);
    const name = plain(path.subarray(slash + 1));
    return { directory: slash < 0 ? top : this.directory(path.toString("latin1", 0, slash)), name };
  }

  /** For a name that is made, moved or removed, which the top directory cannot be. */
  namedEntry(path: Buffer): Entry<Directory> {
    if (path.length === 0) throw new Refusal("the path is empty");
    return this.entry(path);
  }

  /** Call when `path` has come to mean something else. */
  forget(path: Buffer): void {
    const gone = path.toString("latin1");
    for (const known of this.open.keys()) {
      if (known.startsWith(gone) && (known.length === gone.length || known[gone.length] === "/")) this.drop(known);
    }
  }

  trim(keep = KEPT_OPEN): void {
    if (this.open.size <= keep) return;
    for (const known of [...this.open.keys()].slice(0, this.open.size - keep)) this.drop(known);
  }

  close(): void {
    this.trim(0);
    this.subvolume.close();
  }

  private drop(path: string): void {
    this.subvolume.leave(this.open.get(path) as Directory);
    this.open.delete(path);
  }

  private directory(path: string): Directory {
    const known = this.open.get(path);
    if (known !== undefined) return known;
    const slash = path.lastIndexOf("/");
    const parent = slash < 0 ? undefined : this.open.get(path.slice(0, slash));
    const start = parent ?? this.subvolume.top;
    let directory: Directory = start;
    for (const name of parent === undefined ? path.split("/") : [path.slice(slash + 1)]) {
      const above = directory;
      try {
        directory = this.subvolume.enter({ directory: above, name: plain(Buffer.from(name, "latin1")) });
      } finally {
        if (above !== start) this.subvolume.leave(above);
      }
    }
    this.open.set(path, directory);
    return directory;
  }
}

export function plain(name: Buffer): Buffer {
  if (isPlainName(name)) return name;
  throw new Refusal(name.length === 0 ? "the path is absolute or has an empty name" : `'${showName(name)}' is no name`);
}
