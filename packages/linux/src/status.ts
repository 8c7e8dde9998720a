import { fstatSync, lstatSync } from "node:fs";
import {
  attempt,
  type FileAttributes,
  isDevice,
  showName,
  type Timestamp,
  timestampFromNanoseconds,
} from "@btrfs-toolbox/core";
import { type DeviceNumber, splitDeviceNumber } from "./device-number.ts";
import {
  AT_FDCWD,
  AT_SYMLINK_NOFOLLOW,
  isAvailable,
  isInLibc,
  libc,
  type Path,
  sparePath,
  terminated,
} from "./native.ts";

export interface FileStatus extends FileAttributes {
  readonly links: number;
  /** Equal for the files of one filesystem, within which `inode` tells them apart. */
  readonly filesystem: DeviceNumber;
  readonly inode: bigint;
  /** The space taken, in units of 512 bytes. */
  readonly blocks: number;
}

function statusFromNode(file: Path | number): FileStatus {
  const stats = attempt(
    () => `cannot access ${typeof file === "number" ? "an open file" : showName(file)}`,
    () => (typeof file === "number" ? fstatSync(file, { bigint: true }) : lstatSync(file, { bigint: true })),
  );
  const mode = Number(stats.mode);
  return {
    mode,
    uid: Number(stats.uid),
    gid: Number(stats.gid),
    size: stats.size,
    device: isDevice(mode) ? splitDeviceNumber(stats.rdev) : undefined,
    atime: timestampFromNanoseconds(stats.atimeNs),
    mtime: timestampFromNanoseconds(stats.mtimeNs),
    ctime: timestampFromNanoseconds(stats.ctimeNs),
    otime: stats.birthtimeNs === 0n ? undefined : timestampFromNanoseconds(stats.birthtimeNs),
    links: Number(stats.nlink),
    filesystem: splitDeviceNumber(stats.dev),
    inode: stats.ino,
    blocks: Number(stats.blocks),
  };
}

const statx = libc("int statx(int directory, const void *path, int flags, unsigned int wanted, void *status)");

const AT_NO_AUTOMOUNT = 0x800;
const AT_EMPTY_PATH = 0x1000;
const STATX_BASIC_STATS = 0x7ff;
const STATX_BTIME = 0x800;
const EMPTY_PATH = Buffer.alloc(1);

/** `struct statx`, read in place by the offsets below. */
export const STATUS_SIZE = 256;
const answer = new Uint8Array(STATUS_SIZE);
const view = new DataView(answer.buffer);
const word = (at: number): number => view.getUint32(at, true);
const timeAt = (at: number): Timestamp => ({ seconds: view.getBigInt64(at, true), nanoseconds: word(at + 8) });
const deviceAt = (at: number): DeviceNumber => ({ major: word(at), minor: word(at + 4) });

/** For what `rawStatus` gave, or a copy of it. */
export function decodeStatus(bytes: Uint8Array, at = 0): FileStatus {
  if (bytes !== answer) answer.set(bytes.subarray(at, at + STATUS_SIZE));
  const mode = view.getUint16(28, true);
  return {
    mode,
    uid: word(20),
    gid: word(24),
    size: view.getBigUint64(40, true),
    device: isDevice(mode) ? deviceAt(128) : undefined,
    atime: timeAt(64),
    mtime: timeAt(112),
    ctime: timeAt(96),
    otime: word(0) & STATX_BTIME ? timeAt(80) : undefined,
    links: word(16),
    filesystem: deviceAt(136),
    inode: view.getBigUint64(32, true),
    blocks: word(48) + word(52) * 2 ** 32,
  };
}

let hasStatx: boolean | undefined;

function askStatx(file: Path | number): boolean {
  // Older releases of musl lack it.
  hasStatx ??= isInLibc(statx);
  if (!hasStatx) return false;
  const wanted = STATX_BASIC_STATS | STATX_BTIME;
  if (typeof file === "number") return statx()(file, EMPTY_PATH, AT_EMPTY_PATH, wanted, answer) === 0;
  return statx()(AT_FDCWD, terminated(file, sparePath), AT_SYMLINK_NOFOLLOW | AT_NO_AUTOMOUNT, wanted, answer) === 0;
}

/** A status in a form that threads can share, until the next call. Undefined for any failure. */
export function rawStatus(file: Path | number): Uint8Array | undefined {
  return isAvailable() && askStatx(file) ? answer : undefined;
}

/**
 * `lstat` or `fstat`, with exact times. Node's own builds four dates and fourteen BigInts for each file, so it serves
 * only without koffi, and to word a failure.
 */
export function fileStatus(file: Path | number): FileStatus {
  return rawStatus(file) ? decodeStatus(answer) : statusFromNode(file);
}
