import { existsSync } from "node:fs";
import {
  type BtrfsError,
  below,
  damaged,
  type FileSource,
  type Filesystem,
  ImageEntry,
  type InodeId,
  ItemType,
  type JobOptions,
  Mode,
  modeType,
  openImageSource,
  type SourceEntry,
  TOP_DIRECTORY,
  walkSource,
} from "@btrfs-toolbox/core";
import { DirectoryWriter, memberPaths } from "@btrfs-toolbox/host";
import { inside, isHostDirectory } from "./get.ts";
import { aboutFile, reading } from "./read.ts";
import { SalvageAccess } from "./salvage.ts";

export type RestoreEvent = "restored" | "existing" | "snapshot";

export interface RestoreOptions extends JobOptions {
  /** The directory whose contents are restored; by default the top of the top-level subvolume. */
  readonly from?: InodeId;
  readonly dryRun?: boolean;
  /** What cannot be read is a warning, and the rest is restored. */
  readonly ignoreErrors?: boolean;
  readonly overwrite?: boolean;
  readonly metadata?: boolean;
  readonly symlinks?: boolean;
  readonly snapshots?: boolean;
  readonly xattrs?: boolean;
  /** Is asked about each path, which starts with a slash. A directory that it refuses is not entered. */
  readonly matches?: (path: Buffer) => boolean;
  /** The path is relative to the destination. */
  readonly onEvent?: (event: RestoreEvent, path: Buffer, source?: FileSource) => void;
}

export interface RestoreSummary {
  /** Restored, the incomplete ones included. */
  files: number;
  directories: number;
  symlinks: number;
  bytes: number;
  /** Restored with a part lost or wrong. */
  incomplete: number;
  /** Restored without their checksums, which are lost. */
  unverified: number;
  /** Files that were not restored, and directories of which names are lost. */
  lost: number;
  /** There already, and left as they were. */
  existing: number;
  /** Snapshots and symlinks that were not asked for, and special files. */
  skipped: number;
}

const ROOT = Buffer.from("/");

function isSnapshot(filesystem: Filesystem, entry: SourceEntry): boolean {
  if (!(entry instanceof ImageEntry) || entry.stored.location.type !== ItemType.ROOT_ITEM) return false;
  const target = entry.target();
  return target !== undefined && (filesystem.findRoot(target.tree)?.key.offset ?? 0n) !== 0n;
}

/** Copies what a filesystem, damaged or not, still holds into the directory `destination`. */
export function restoreFiles(
  filesystem: Filesystem,
  destination: Buffer,
  options: RestoreOptions = {},
): RestoreSummary {
  const { metadata = false, xattrs = false, overwrite = false, onEvent } = options;
  const summary = {
    files: 0,
    directories: 0,
    symlinks: 0,
    bytes: 0,
    incomplete: 0,
    unverified: 0,
    lost: 0,
    existing: 0,
    skipped: 0,
  };
  let current: { path: Buffer; incomplete?: boolean; unverified?: boolean } = { path: Buffer.alloc(0) };

  const access = new SalvageAccess(filesystem, {
    onLoss(error) {
      if (!options.ignoreErrors) throw error;
      if (!current.incomplete)
        options.onWarning?.(`${aboutFile(below(ROOT, current.path), error).message}; restoring the rest of it`);
      current.incomplete = true;
    },
    onUnverified() {
      current.unverified = true;
    },
  });
  const root = reading(ROOT, () => openImageSource(filesystem, options.from ?? TOP_DIRECTORY, access));
  if (modeType(root.attributes.mode) !== Mode.DIR) throw damaged(`inode ${root.id.inode} is not a directory`);
  const target = isHostDirectory(destination) ? inside(destination) : destination;
  const writer = options.dryRun
    ? undefined
    : new DirectoryWriter(target, {
        ...options,
        metadata,
        xattrs,
        overwrite,
        onLateFailure,
        sources: memberPaths(filesystem),
      });

  function onLateFailure(error: BtrfsError, size: number): void {
    summary.files--;
    summary.bytes -= size;
    fail(ROOT, error);
  }

  function wants(path: Buffer, entry: SourceEntry): boolean {
    current = { path };
    if (options.matches && !options.matches(below(ROOT, path))) return false;
    if (options.snapshots || !isSnapshot(filesystem, entry)) return true;
    summary.skipped++;
    onEvent?.("snapshot", path);
    return false;
  }

  function write(path: Buffer, source: FileSource): boolean {
    if (writer) return writer.write(path, source);
    return overwrite || modeType(source.attributes.mode) === Mode.DIR || !existsSync(below(target, path));
  }

  function enter(path: Buffer, source: FileSource): void {
    const type = modeType(source.attributes.mode);
    const kind = type === Mode.FILE ? "files" : type === Mode.DIR ? "directories" : "symlinks";
    if (kind === "symlinks" && !(type === Mode.SYMLINK && options.symlinks)) summary.skipped++;
    else if (!write(path, source)) {
      summary.existing++;
      onEvent?.("existing", path);
    } else if (path.length > 0) {
      summary[kind]++;
      if (type === Mode.FILE) summary.bytes += Number(source.attributes.size);
      if (current.incomplete) summary.incomplete++;
      if (current.unverified) summary.unverified++;
      onEvent?.("restored", path, source);
    }
  }

  function fail(path: Buffer, cause: BtrfsError): void {
    const error = aboutFile(below(ROOT, path), cause);
    if (!options.ignoreErrors || error.code === "no-space" || (path.length === 0 && error.code !== "damaged"))
      throw error;
    summary.lost++;
    options.onWarning?.(error.message);
  }

  function leave(path: Buffer, source: FileSource): void {
    current = { path };
    writer?.leave(path, source);
  }

  try {
    walkSource(root, { wants, enter, leave, fail });
  } finally {
    writer?.finish();
  }
  return summary;
}
