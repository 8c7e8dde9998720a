import { closeSync, constants, existsSync } from "node:fs";
import { errnoOf, MiB, Mode, minBigint, modeType, SystemError, type Xattr } from "@btrfs-toolbox/core";
import {
  changeModeAt,
  changeOwnerAt,
  cloneRange,
  fallocate,
  fileStatus,
  getXattr,
  openAt,
  readAtOffset,
  removeXattr,
  seekData,
  seekHole,
  setSize,
  setTimes,
  setXattr,
  writeAtOffset,
  writeEncodedExtent,
} from "@btrfs-toolbox/linux";
import { type Operation, PUNCH_HOLE } from "../codec/format.ts";
import { type Entry, ITSELF, type OpenInode, type SourceFile, type Times } from "./destination.ts";

export interface MountedDirectory {
  readonly fd: number;
  readonly path: Buffer;
}

const { O_DIRECTORY, O_NOCTTY, O_NOFOLLOW, O_NONBLOCK, O_RDONLY, O_RDWR } = constants;
const O_PATH = 0o10000000;
export const NO_SURPRISES = O_NOFOLLOW | O_NONBLOCK | O_NOCTTY;

const CAPABILITY = Buffer.from("security.capability");
const SET_ID_BITS = 0o6000;

/** Without opening it: opening a device node would reach that device. */
function modeOf({ directory, name }: Entry<MountedDirectory>): number {
  const fd = openAt(directory.fd, name, O_PATH | O_NOFOLLOW);
  try {
    return fileStatus(fd).mode;
  } finally {
    closeSync(fd);
  }
}

/** In place of punching a hole, which a zoned filesystem refuses. What is a hole already stays one. */
function zeroData(fd: number, start: bigint, end: bigint): void {
  const what = "cannot find the holes";
  for (let at = seekData(fd, start, what) ?? end; at < end; at = seekData(fd, at, what) ?? end) {
    const stop = minBigint(seekHole(fd, at, what) ?? end, minBigint(end, at + BigInt(MiB)));
    writeAtOffset(fd, Buffer.alloc(Number(stop - at)), at);
    at = stop;
  }
}

export class MountedSource implements SourceFile {
  readonly fd: number;

  constructor(entry: Entry<MountedDirectory>) {
    if (modeType(modeOf(entry)) !== Mode.FILE) throw new SystemError("EINVAL", "");
    this.fd = openAt(entry.directory.fd, entry.name, O_RDONLY | NO_SURPRISES);
  }

  read(into: Buffer, offset: bigint): boolean {
    return readAtOffset(this.fd, into, offset) === into.length;
  }

  close(): void {
    closeSync(this.fd);
  }
}

/** A symlink or special file. It is not opened, but reached through its directory. */
interface Unopened {
  readonly name: Buffer;
  readonly path: Buffer;
}

export class MountedInode implements OpenInode<MountedSource> {
  /** For the calls that take a descriptor or a path. */
  private readonly file: number | Buffer;
  /** The kernel drops it with every change of owner or data, and streams do not always send it again. */
  private capability?: Buffer;
  private lostCapability = false;

  /** `fd` is the directory's where the inode is `unopened`. */
  constructor(
    private readonly fd: number,
    private mode: number,
    private readonly onXattrChange: () => void,
    private readonly unopened?: Unopened,
  ) {
    this.file = unopened?.path ?? fd;
  }

  static open(entry: Entry<MountedDirectory>, onXattrChange: () => void): MountedInode {
    const { directory, name } = entry;
    const mode = modeOf(entry);
    if (modeType(mode) !== Mode.FILE && modeType(mode) !== Mode.DIR) {
      const fd = openAt(directory.fd, ITSELF, O_PATH | O_DIRECTORY);
      // There is no /proc after a chroot.
      const above = existsSync(`/proc/self/fd/${fd}`) ? Buffer.from(`/proc/self/fd/${fd}`) : directory.path;
      const path = Buffer.concat([above, Buffer.from("/"), name]);
      return new MountedInode(fd, mode, onXattrChange, { name: Buffer.from(name), path });
    }
    const isFile = modeType(mode) === Mode.FILE;
    const fd = openAt(directory.fd, name, (isFile ? O_RDWR : O_RDONLY) | NO_SURPRISES);
    const inode = new MountedInode(fd, mode, onXattrChange);
    if (isFile) inode.capability = getXattr(fd, CAPABILITY);
    return inode;
  }

  write(data: Buffer, offset: bigint): void {
    writeAtOffset(this.contents(), data, offset);
  }

  writeEncoded(operation: Operation<"encoded_write">): void {
    writeEncodedExtent(this.contents(), operation);
  }

  clone(source: MountedSource, sourceOffset: bigint, offset: bigint, length: bigint): void {
    cloneRange({ fd: source.fd, offset: sourceOffset }, { fd: this.contents(), offset }, length, "cannot clone");
  }

  truncate(size: bigint): void {
    setSize(this.contents(), size);
  }

  fallocate(mode: number, offset: bigint, length: bigint): void {
    try {
      fallocate(this.contents(), mode, offset, length, "cannot allocate");
    } catch (error) {
      if (mode !== PUNCH_HOLE || errnoOf(error) !== "ENOTSUP") throw error;
      zeroData(this.fd, offset, offset + length);
    }
  }

  setXattr({ name, value }: Xattr): void {
    setXattr(this.file, name, value);
    this.onXattrChange();
    if (name.equals(CAPABILITY)) this.capability = Buffer.from(value);
    // An ACL has a say in the mode.
    else if (this.mode & SET_ID_BITS) this.mode = fileStatus(this.file).mode;
  }

  removeXattr(name: Buffer): void {
    const isCapability = name.equals(CAPABILITY) && this.capability !== undefined;
    try {
      removeXattr(this.file, name);
    } catch (error) {
      if (!isCapability || errnoOf(error) !== "ENODATA") throw error;
    }
    this.onXattrChange();
    if (isCapability) this.capability = undefined;
  }

  setOwner(uid: number, gid: number): void {
    changeOwnerAt(this.fd, this.unopened?.name, uid, gid);
    this.lostCapability = true;
    if (this.mode & SET_ID_BITS) this.setPermissions(this.mode & 0o7777);
  }

  setPermissions(permissions: number): void {
    if (modeType(this.mode) === Mode.SYMLINK) throw new SystemError("ENOTSUP", "");
    changeModeAt(this.fd, this.unopened?.name, permissions);
    this.mode = modeType(this.mode) | permissions;
  }

  setTimes(times: Times): void {
    setTimes(this.file, times);
  }

  close(): void {
    try {
      if (this.capability && this.lostCapability) setXattr(this.file, CAPABILITY, this.capability);
    } finally {
      closeSync(this.fd);
    }
  }

  /** The descriptor through which the data is about to change. */
  private contents(): number {
    if (modeType(this.mode) !== Mode.FILE) throw new SystemError("EINVAL", "");
    this.lostCapability = true;
    return this.fd;
  }
}
