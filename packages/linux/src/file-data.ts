// Holes, allocation, cloning and locks on an open file. `what` starts the message of a failure.
import { i64, struct, u64 } from "@btrfs-toolbox/core";
import { io, ioctl, iow } from "./ioctl.ts";
import { check, lastErrno, lastError, libc, type What } from "./native.ts";

type Offset = number | bigint;

const lseek = libc("int64_t lseek(int fd, int64_t offset, int whence)");
const cFallocate = libc("int fallocate(int fd, int mode, int64_t offset, int64_t length)");
const flock = libc("int flock(int fd, int operation)");

const SEEK_DATA = 3;
const SEEK_HOLE = 4;

function seek(fd: number, offset: bigint, whence: number, what: What): bigint | undefined {
  const found = lseek()(fd, offset, whence);
  if (found !== -1) return BigInt(found);
  if (lastErrno() === "ENXIO") return undefined;
  throw lastError(what);
}

/** The first data at or after `offset`; undefined when there is none. Moves the file's position. */
export function seekData(fd: number, offset: bigint, what: What): bigint | undefined {
  return seek(fd, offset, SEEK_DATA, what);
}

/** The first hole at or after `offset`, the file's end being one; undefined from there on. Moves the position. */
export function seekHole(fd: number, offset: bigint, what: What): bigint | undefined {
  return seek(fd, offset, SEEK_HOLE, what);
}

export const FallocateMode = { ALLOCATE: 0, KEEP_SIZE: 1, PUNCH_HOLE: 2, ZERO_RANGE: 0x10 } as const;

export function fallocate(fd: number, mode: number, offset: Offset, length: Offset, what: What): void {
  check(cFallocate()(fd, mode, offset, length), what);
}

export function punchHole(fd: number, offset: Offset, length: Offset, what: What): void {
  fallocate(fd, FallocateMode.PUNCH_HOLE | FallocateMode.KEEP_SIZE, offset, length, what);
}

const CloneArguments = struct({ sourceFd: i64, sourceOffset: u64, length: u64, offset: u64 });
const FICLONERANGE = iow(0x94, 13, CloneArguments.size);

export interface FilePosition {
  readonly fd: number;
  readonly offset: Offset;
}

/** Shares extents. A `length` of 0 means up to the source's end. Refusals are ENOTSUP, EXDEV and EINVAL. */
export function cloneRange(source: FilePosition, destination: FilePosition, length: Offset, what: What): void {
  const argument = CloneArguments.encode({
    sourceFd: BigInt(source.fd),
    sourceOffset: BigInt(source.offset),
    length: BigInt(length),
    offset: BigInt(destination.offset),
  });
  ioctl(destination.fd, FICLONERANGE, argument, what);
}

const DiscardArguments = struct({ offset: u64, length: u64 });
const BLKDISCARD = io(0x12, 119);

/** On a block device. The range is in whole logical blocks. */
export function discardBlocks(fd: number, offset: Offset, length: Offset, what: What): void {
  ioctl(fd, BLKDISCARD, DiscardArguments.encode({ offset: BigInt(offset), length: BigInt(length) }), what);
}

const LOCK_OPERATIONS = { shared: 1, exclusive: 2 } as const;
const LOCK_NB = 4;

/** `flock` without waiting: false when another holds the lock. Closing the file releases it. */
export function tryLock(fd: number, kind: keyof typeof LOCK_OPERATIONS, what: What): boolean {
  if (flock()(fd, LOCK_OPERATIONS[kind] | LOCK_NB) === 0) return true;
  if (lastErrno() === "EAGAIN") return false;
  throw lastError(what);
}
