// Receiving through the kernel.
import { closeSync, constants, fstatSync, realpathSync } from "node:fs";
import {
  ACCESS_ACL,
  BtrfsError,
  DEFAULT_ACL,
  errnoOf,
  joinPath,
  Mode,
  modeType,
  ObjectId,
  pathFromTop,
  type Subvolume,
  SystemError,
  splitPath,
  type TreeReader,
} from "@btrfs-toolbox/core";
import {
  BtrfsHandle,
  createSnapshotIn,
  createSubvolumeIn,
  fileStatus,
  filesystemInfo,
  getXattr,
  linkAt,
  makeDirectoryAt,
  makeNodeAt,
  makeSubvolumeReadOnly,
  markReceived,
  openAt,
  openBtrfs,
  type Path,
  removeAt,
  renameAt,
  subvolumeIdOf,
  symlinkAt,
  syncFilesystem,
  withBtrfs,
} from "@btrfs-toolbox/linux";
import type { ByteSource } from "../codec/reader.ts";
import type { Destination, Draft, Entry, NewInode, OpenSubvolume, Start, Times } from "./destination.ts";
import { type MountedDirectory, MountedInode, MountedSource, NO_SURPRISES } from "./mounted-inode.ts";
import { type ReceivedSubvolume, type ReceiveOptions, receiveStream } from "./receive.ts";

type Name = Entry<MountedDirectory>;

const { O_CREAT, O_DIRECTORY, O_EXCL, O_RDONLY, O_RDWR } = constants;

function openDirectory({ directory, name }: Name): MountedDirectory {
  return {
    fd: openAt(directory.fd, name, O_RDONLY | O_DIRECTORY | NO_SURPRISES),
    path: joinPath(directory.path, name),
  };
}

class MountedSubvolume implements OpenSubvolume<MountedDirectory, MountedSource> {
  /** Each subvolume has a device number of its own. */
  private readonly device: number;

  constructor(readonly top: BtrfsHandle) {
    this.device = fstatSync(top.fd).dev;
  }

  enter(entry: Name): MountedDirectory {
    const directory = openDirectory(entry);
    if (fstatSync(directory.fd).dev === this.device) return directory;
    this.leave(directory);
    throw new SystemError("EXDEV", "");
  }

  leave({ fd }: MountedDirectory): void {
    closeSync(fd);
  }

  openSource(entry: Name): MountedSource {
    return new MountedSource(entry);
  }

  close(): void {
    this.top.close();
  }
}

class MountedDraft extends MountedSubvolume implements Draft<MountedDirectory, MountedSource> {
  readonly topTimes: Times;
  /** The directory in which an inode was last made, if it is known to have no default ACL. */
  private withoutAcl?: MountedDirectory;

  constructor(
    top: BtrfsHandle,
    private readonly start: Start,
  ) {
    super(top);
    this.topTimes = fileStatus(top.fd);
  }

  create(entry: Name, { mode, device = 0n, target }: NewInode): MountedInode | undefined {
    const { directory, name } = entry;
    let file: MountedInode | undefined;
    if (target) symlinkAt(directory.fd, name, target);
    else if (modeType(mode) === Mode.DIR) makeDirectoryAt(directory.fd, name, mode & 0o7777);
    else if (modeType(mode) !== Mode.FILE) makeNodeAt(directory.fd, name, mode, device);
    else {
      const fd = openAt(directory.fd, name, O_RDWR | O_CREAT | O_EXCL, mode & 0o7777);
      file = new MountedInode(fd, mode, () => {});
    }
    if (!target && this.passesOnAcl(directory)) this.dropAcls(entry, mode);
    return file;
  }

  open(entry: Name): MountedInode {
    return MountedInode.open(entry, () => {
      this.withoutAcl = undefined;
    });
  }

  rename(from: Name, to: Name): void {
    renameAt(from.directory.fd, from.name, to.directory.fd, to.name);
  }

  link(existing: Name, entry: Name): void {
    linkAt(existing.directory.fd, existing.name, entry.directory.fd, entry.name);
  }

  remove({ directory, name }: Name, isDirectory: boolean): void {
    removeAt(directory.fd, name, isDirectory);
  }

  survives(): boolean {
    return true;
  }

  finish(isFaithful: boolean): void {
    syncFilesystem(this.top.fd, `cannot write out '${this.top.name}'`);
    if (!isFaithful) return;
    markReceived(this.top, this.start.uuid, this.start.ctransid);
    makeSubvolumeReadOnly(this.top, true);
  }

  private passesOnAcl(directory: MountedDirectory): boolean {
    if (directory === this.withoutAcl) return false;
    try {
      if (getXattr(directory.fd, DEFAULT_ACL)) return true;
    } catch (error) {
      if (errnoOf(error) !== "ENOTSUP") throw error;
    }
    this.withoutAcl = directory;
    return false;
  }

  /** A stream lists the ACLs that an inode has, so it must not inherit any. */
  private dropAcls(entry: Name, mode: number): void {
    const inode = MountedInode.open(entry, () => {});
    try {
      for (const name of modeType(mode) === Mode.DIR ? [ACCESS_ACL, DEFAULT_ACL] : [ACCESS_ACL])
        inode.removeXattr(Buffer.from(name));
    } finally {
      inode.close();
    }
  }
}

/** Where `target`, a path from the top level, would be if the mount around `handle` reaches that far. */
function pathThrough(handle: BtrfsHandle, target: Buffer): Buffer | undefined {
  const own = pathFromTop(handle, { tree: subvolumeIdOf(handle), inode: fileStatus(handle.fd).inode });
  if (!own) return undefined;
  const [from, to] = [splitPath(own), splitPath(target)];
  const differing = from.findIndex((name, index) => !to[index]?.equals(name));
  const shared = differing < 0 ? from.length : differing;
  return joinPath(handle.path, Buffer.from("../".repeat(from.length - shared)), ...to.slice(shared));
}

class MountedDestination implements Destination<MountedDirectory, MountedSource> {
  readonly trees: TreeReader;

  constructor(
    private readonly directory: BtrfsHandle,
    private readonly mount: BtrfsHandle,
  ) {
    this.trees = directory;
    if (filesystemInfo(mount).fsid !== filesystemInfo(directory).fsid) {
      throw new BtrfsError("invalid-argument", `${directory.name} is not on the filesystem at ${mount.name}`);
    }
  }

  openSubvolume({ id }: Subvolume): MountedSubvolume | undefined {
    const target = pathFromTop(this.trees, { tree: id, inode: ObjectId.ROOT_DIR });
    const path = target && pathThrough(this.mount, target);
    let handle: BtrfsHandle | undefined;
    try {
      handle = path && openBtrfs(path);
    } catch (error) {
      if (!(error instanceof BtrfsError)) throw error;
    }
    // Past the top of the mount, the path leads to something else.
    const isFound =
      handle &&
      filesystemInfo(handle).fsid === filesystemInfo(this.mount).fsid &&
      subvolumeIdOf(handle) === id &&
      fileStatus(handle.fd).inode === ObjectId.ROOT_DIR;
    if (handle && isFound) return new MountedSubvolume(handle);
    handle?.close();
    return undefined;
  }

  begin(start: Start, parent?: MountedDirectory): MountedDraft {
    const { directory } = this;
    if (parent) createSnapshotIn(directory, start.path, new BtrfsHandle(parent.fd, parent.path));
    else createSubvolumeIn(directory, start.path);
    const { fd, path } = openDirectory({ directory, name: start.path });
    return new MountedDraft(new BtrfsHandle(fd, path), start);
  }
}

export interface MountedReceiveOptions extends ReceiveOptions {
  /** A mount of the same filesystem through which parents and clone sources are reached, in place of `path`'s own. */
  readonly rootMount?: Path;
}

/** Receives into a directory of a mounted btrfs. What a failure leaves of a subvolume is writable and unmarked. */
export function receiveMounted(
  path: Path,
  source: ByteSource,
  options: MountedReceiveOptions = {},
): ReceivedSubvolume[] {
  return withBtrfs(path, ({ fd }) =>
    withBtrfs(options.rootMount ?? path, (mount) => {
      const directory = new BtrfsHandle(fd, realpathSync.native(path, "buffer"));
      return receiveStream(new MountedDestination(directory, mount), source, options);
    }),
  );
}
