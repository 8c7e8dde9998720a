// What an archive has said so far about each path. File data is not here: it went into the filesystem as it came.
import {
  address,
  BtrfsError,
  type BuildSource,
  type FileAttributes,
  i64,
  MiB,
  Mode,
  modeType,
  type SourceEntry,
  SPOOL_PAGE,
  Spool,
  type StoredFile,
  showName,
  struct,
  Timestamp,
  u8,
  u32,
  type Xattr,
} from "@btrfs-toolbox/core";

/** A million inodes as objects would not fit the heap. */
const InodeRecord = struct({
  attributes: struct({
    mode: u32,
    uid: u32,
    gid: u32,
    size: i64,
    flags: i64,
    atime: Timestamp,
    mtime: Timestamp,
    ctime: Timestamp,
  }),
  otime: Timestamp,
  hasOtime: u8,
  device: struct({ major: u32, minor: u32 }),
  stored: struct({ start: address, end: address, nbytes: address }),
});

export interface Inode {
  readonly attributes: FileAttributes;
  readonly xattrs?: Xattr[];
  readonly target?: string;
  readonly stored?: StoredFile;
}

/** An inode is the position of its record. */
interface Directory {
  inode: number;
  readonly entries: Map<string, Directory | number>;
}

const MAX_DEPTH = 32_768;

export const showPath = (path: string): string => showName(Buffer.from(path, "latin1"));

export class ArchiveTree {
  private readonly records = new Spool(32 * MiB);
  /** Few inodes have these. */
  private readonly extras = new Map<number, Pick<Inode, "xattrs" | "target">>();
  private readonly linked = new Set<number>();
  /** Stands for every directory that has no entry of its own. */
  private readonly implied: number;
  private readonly top: Directory;

  constructor(impliedDirectory: FileAttributes) {
    this.implied = this.record({ attributes: impliedDirectory });
    this.top = { inode: this.implied, entries: new Map() };
  }

  /** Replaces what has the name, but a directory that replaces a directory keeps its entries. */
  add(names: readonly string[], inode: Inode): void {
    const position = this.record(inode);
    if (modeType(inode.attributes.mode) === Mode.DIR) {
      const existing = this.find(names);
      if (typeof existing === "object") existing.inode = position;
      else this.place(names, { inode: position, entries: new Map() });
    } else this.place(names, position);
  }

  /** Gives the file's flags. */
  link(names: readonly string[], target: readonly string[]): bigint {
    const inode = this.find(target);
    if (typeof inode !== "number") {
      const problem = inode ? "is a directory" : "is not in the archive before it";
      throw new BtrfsError(
        "not-found",
        `${showPath(names.join("/"))} is a link to ${showPath(target.join("/"))}, which ${problem}`,
      );
    }
    this.linked.add(inode);
    this.place(names, inode);
    return this.open(inode).attributes.flags ?? 0n;
  }

  open(node: Directory | number = this.top): BuildSource {
    const position = typeof node === "number" ? node : node.inode;
    const { attributes, otime, hasOtime, device, stored } = InodeRecord.read(
      this.records.pageAt(position),
      position % SPOOL_PAGE,
    );
    const { xattrs = [], target = "" } = this.extras.get(position) ?? {};
    const entry = ([name, child]: [string, Directory | number]): SourceEntry => ({
      name: Buffer.from(name, "latin1"),
      open: () => this.open(child),
    });
    return {
      attributes: Object.assign(attributes, { device, otime: hasOtime ? otime : undefined }),
      stored,
      linkId: this.linked.has(position) ? String(position) : undefined,
      xattrs: () => xattrs,
      entries: () => (typeof node === "number" ? [] : Array.from(node.entries, entry)),
      linkTarget: () => Buffer.from(target, "latin1"),
      contents() {
        throw new Error("an archive's data is stored as it is read");
      },
    };
  }

  close(): void {
    this.records.close();
  }

  private record({ attributes, stored, xattrs, target }: Inode): number {
    const { records } = this;
    const { otime, device, flags = 0n } = attributes;
    const at = records.reserve(InodeRecord.size);
    InodeRecord.write(records.page, at, {
      attributes: { ...attributes, flags },
      otime,
      hasOtime: otime ? 1 : 0,
      device,
      stored,
    });
    const position = records.length - InodeRecord.size;
    if (xattrs?.length || target) this.extras.set(position, { xattrs, target });
    return position;
  }

  private find(names: readonly string[]): Directory | number | undefined {
    let node: Directory | number | undefined = this.top;
    for (const name of names) node = typeof node === "object" ? node.entries.get(name) : undefined;
    return node;
  }

  private place(names: readonly string[], node: Directory | number): void {
    const refuse = (problem: string): BtrfsError =>
      new BtrfsError("invalid-argument", `cannot store ${showPath(names.join("/").slice(0, 500) || ".")}: ${problem}`);
    const name = names.at(-1);
    if (name === undefined) throw refuse("the top must be a directory");
    if (names.length > MAX_DEPTH) throw refuse(`it lies more than ${MAX_DEPTH} directories deep`);
    let directory = this.top;
    for (const parent of names.slice(0, -1)) {
      const next = directory.entries.get(parent) ?? { inode: this.implied, entries: new Map() };
      if (typeof next === "number") throw refuse(`${showPath(parent)} is not a directory`);
      directory.entries.set(parent, next);
      directory = next;
    }
    // A slice of a string would keep its whole path in memory.
    directory.entries.set(Buffer.from(name, "latin1").toString("latin1"), node);
  }
}
