// Special files, exact times and `chattr` flags.

import { i64, showName, struct, type Timestamp } from "@btrfs-toolbox/core";
import { type DeviceNumber, joinDeviceNumber } from "./device-number.ts";
import { ioctl, ior, iow } from "./ioctl.ts";
import { AT_FDCWD, AT_SYMLINK_NOFOLLOW, check, libc, type Path, terminated, type What } from "./native.ts";
import { makeNodeAt } from "./relative.ts";

const utimensat = libc("int utimensat(int directory, const void *path, const void *times, int flags)");
const futimens = libc("int futimens(int fd, const void *times)");

/** Makes a device, FIFO or socket; the umask applies. Linux refuses a major past 12 bits or a minor past 20. */
export function mknod(path: Path, mode: number, device: DeviceNumber = { major: 0, minor: 0 }): void {
  makeNodeAt(AT_FDCWD, Buffer.from(path), mode, joinDeviceNumber(device));
}

const Timespec = struct({ seconds: i64, nanoseconds: i64 });
const UTIME_OMIT = (1n << 30n) - 2n;

function encodeTime(time: Timestamp | undefined): Buffer {
  if (!time) return Timespec.encode({ nanoseconds: UTIME_OMIT });
  return Timespec.encode({ seconds: time.seconds, nanoseconds: BigInt(time.nanoseconds) });
}

/** On a descriptor, or a path whose last part is not followed. An absent time stays as it is. */
export function setTimes(file: Path | number, times: { readonly atime?: Timestamp; readonly mtime?: Timestamp }): void {
  const both = Buffer.concat([encodeTime(times.atime), encodeTime(times.mtime)]);
  if (typeof file === "number") {
    check(futimens()(file, both), "cannot set the times");
    return;
  }
  const result = utimensat()(AT_FDCWD, terminated(file), both, AT_SYMLINK_NOFOLLOW);
  check(result, () => `cannot set the times of ${showName(file)}`);
}

/** The flags of `chattr` that btrfs keeps. Their bits are not those of a btrfs inode item. */
export const FileFlag = {
  COMPRESS: 0x4,
  SYNC: 0x8,
  IMMUTABLE: 0x10,
  APPEND: 0x20,
  NODUMP: 0x40,
  NOATIME: 0x80,
  NOCOMPRESS: 0x400,
  DIRSYNC: 0x1_0000,
  NOCOW: 0x80_0000,
} as const;

// The requests are numbered as if for a long, and the kernel moves an int.
const FLAGS_SIZE = 8;
const FS_IOC_GETFLAGS = ior(0x66, 1, FLAGS_SIZE);
const FS_IOC_SETFLAGS = iow(0x66, 2, FLAGS_SIZE);

export function getFileFlags(fd: number, what: What): number {
  const argument = Buffer.alloc(FLAGS_SIZE);
  ioctl(fd, FS_IOC_GETFLAGS, argument, what);
  return argument.readUInt32LE();
}

export function setFileFlags(fd: number, flags: number, what: What): void {
  const argument = Buffer.alloc(FLAGS_SIZE);
  argument.writeUInt32LE(flags >>> 0);
  ioctl(fd, FS_IOC_SETFLAGS, argument, what);
}
