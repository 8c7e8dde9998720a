// A directory of this machine, or any one file, as a `FileSource`. Mount points inside it are entered, and symlinks
// are not followed. No descriptor is held but that of open contents.
//
// A file is what it was when its entry was opened: what is appended later is left out, and one that shrinks, vanishes,
// is replaced or changes type is an error that names it. Paths may be up to 64 KiB long; past 4 KiB they need /proc.
// Holes are looked for only in a file that takes less space than its size, so preallocated space reads as zeros.
import { closeSync, constants, openSync, readdirSync, readlinkSync, realpathSync } from "node:fs";
import {
  attempt,
  BtrfsError,
  errnoOf,
  type FileContents,
  type FileSource,
  type JobOptions,
  type SourceEntry,
  SystemError,
  showName,
  type Xattr,
} from "@btrfs-toolbox/core";
import { type FileStatus, fileStatus, isAvailable, type Path, readXattrs } from "@btrfs-toolbox/linux";
import { changedError, contentsInMemory, HostFileContents } from "./file-contents.ts";
import { withShortPath } from "./long-path.ts";
import type { FetchedFile, Listing, ReadAhead } from "./read-ahead.ts";
import { warnOnce } from "./warn-once.ts";

const { O_NOFOLLOW, O_NONBLOCK, O_RDONLY, S_IFDIR, S_IFLNK, S_IFMT } = constants;

const MAX_PATH = 65536;
const BLOCK = 512;

/** Bytes as Latin-1 text, so that the entries of a directory share its path's memory. */
type TextPath = string;

const bytesOf = (path: TextPath): Buffer => Buffer.from(path, "latin1");
const shown = (path: TextPath): string => showName(bytesOf(path));

/** Most calls are about the same file as the call before. */
let latest = { path: "", bytes: bytesOf("") };

function access<T>(path: TextPath, action: (path: Buffer) => T): T {
  if (latest.path !== path) latest = { path, bytes: bytesOf(path) };
  try {
    return withShortPath(latest.bytes, action);
  } catch (cause) {
    const errno = errnoOf(cause);
    throw errno === undefined ? cause : new SystemError(errno, `cannot read ${shown(path)}`, { cause });
  }
}

function listDirectory(path: Buffer): { name: TextPath; kind: Listing["kinds"][number] }[] {
  try {
    return readdirSync(path, { encoding: "latin1", withFileTypes: true }).map((entry) => ({
      name: entry.name,
      kind: entry.isFile() ? "file" : entry.isDirectory() ? "directory" : "other",
    }));
  } catch {
    // Where a filesystem states no types, Node looks for them, and cannot with these names.
    return readdirSync(path, "latin1").map((name) => ({ name, kind: "other" }));
  }
}

class HostEntry implements SourceEntry {
  constructor(
    readonly name: Buffer,
    private readonly listing: Listing,
    private readonly index: number,
    private readonly readAhead?: ReadAhead,
  ) {}

  open(): FileSource {
    const { listing, index, readAhead } = this;
    const path = listing.paths[index] as TextPath;
    if (path.length <= MAX_PATH) return new HostFile(path, readAhead, readAhead?.take(listing, index));
    throw new BtrfsError("unsupported", `a path below ${shown(path.slice(0, 200))} is past the limit of 64 KiB`);
  }
}

class HostFile implements FileSource {
  readonly attributes: FileStatus;
  readonly linkId?: string;

  constructor(
    private readonly path: TextPath,
    private readonly readAhead?: ReadAhead,
    private readonly fetched?: FetchedFile,
  ) {
    this.attributes = fetched?.status ?? access(path, fileStatus);
    const { links, mode, filesystem, inode } = this.attributes;
    if (links > 1 && (mode & S_IFMT) !== S_IFDIR) this.linkId = `${filesystem.major}:${filesystem.minor}:${inode}`;
  }

  private requireSameType(now: FileStatus): void {
    if ((now.mode ^ this.attributes.mode) & S_IFMT) throw changedError(shown(this.path), "changed type");
  }

  /** A failure of `action` that comes from a change of type is reported as that. */
  private use<T>(action: (path: Buffer) => T): T {
    try {
      return access(this.path, action);
    } catch (error) {
      this.requireSameType(access(this.path, fileStatus));
      throw error;
    }
  }

  xattrs(): Xattr[] {
    return isAvailable() && !this.fetched ? access(this.path, readXattrs) : [];
  }

  entries(): SourceEntry[] {
    const found = this.use(listDirectory);
    // Listing follows a symlink that has taken the directory's place.
    this.requireSameType(access(this.path, fileStatus));
    const prefix = this.path.endsWith("/") ? this.path : `${this.path}/`;
    // In the order in which the builder will open them, which reading ahead counts on.
    found.sort((a, b) => (a.name < b.name ? -1 : 1));
    const listing = { paths: found.map(({ name }) => prefix + name), kinds: found.map(({ kind }) => kind) };
    return found.map(({ name }, index) => new HostEntry(bytesOf(name), listing, index, this.readAhead));
  }

  linkTarget(): Buffer {
    return this.use((path) => readlinkSync(path, "buffer"));
  }

  private requireSameFile(now: FileStatus): void {
    const { size, inode, mtime } = this.attributes;
    this.requireSameType(now);
    if (now.size < size) throw changedError(shown(this.path), "shrank");
    // FAT and some network filesystems renumber files, so a new number alone proves nothing.
    const isAlike =
      now.size === size && now.mtime.seconds === mtime.seconds && now.mtime.nanoseconds === mtime.nanoseconds;
    if (now.inode !== inode && !isAlike) throw changedError(shown(this.path), "was replaced");
  }

  contents(): FileContents {
    const data = this.fetched?.data();
    if (data) return contentsInMemory(data);
    const { size, blocks } = this.attributes;
    const fd = this.use((path) => openSync(path, O_RDONLY | O_NOFOLLOW | O_NONBLOCK));
    try {
      this.requireSameFile(fileStatus(fd));
    } catch (error) {
      closeSync(fd);
      throw error;
    }
    return new HostFileContents(fd, size, blocks * BLOCK < size && isAvailable(), () => shown(this.path));
  }
}

export interface DirectorySourceOptions extends Pick<JobOptions, "onWarning"> {
  /** Whether a symlink at `path` itself stands for its target. It does unless this is false. */
  readonly followLink?: boolean;
  /** For a caller that closes each file's contents before it opens the next entry, and needs no descriptors. */
  readonly readAhead?: ReadAhead;
}

export function openDirectorySource(path: Path, options: DirectorySourceOptions = {}): FileSource {
  const source = new HostFile(Buffer.from(path).toString("latin1"), options.readAhead);
  if (!isAvailable())
    warnOnce(options, "without koffi, extended attributes and ACLs are skipped, and holes are read as zeros");
  if (options.followLink === false || (source.attributes.mode & S_IFMT) !== S_IFLNK) return source;
  const target = attempt(`cannot read ${showName(path)}`, () => realpathSync.native(path, "latin1"));
  return new HostFile(target, options.readAhead);
}
