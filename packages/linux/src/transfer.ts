// Pipes, and reading and writing at offsets past 2^53, where `node:fs` stops.
import { check, libc, O_CLOEXEC } from "./native.ts";

const pread = libc("long pread(int fd, void *into, size_t length, int64_t offset)");
const pwrite = libc("long pwrite(int fd, const void *data, size_t length, int64_t offset)");
const ftruncate = libc("int ftruncate(int fd, int64_t size)");
const pipe2 = libc("int pipe2(void *ends, int flags)");
const fcntl = libc("int fcntl(int fd, int command, int value)");

/** Gives the count, which is short only at the end of the file. */
export function readAtOffset(fd: number, into: Buffer, offset: bigint): number {
  let done = 0;
  for (let count = 1; count > 0 && done < into.length; done += count) {
    count = check(pread()(fd, into.subarray(done), into.length - done, offset + BigInt(done)), "cannot read");
  }
  return done;
}

export function writeAtOffset(fd: number, data: Buffer, offset: bigint): void {
  for (let done = 0; done < data.length; ) {
    const rest = done === 0 ? data : data.subarray(done);
    done += check(pwrite()(fd, rest, rest.length, offset + BigInt(done)), "cannot write");
  }
}

export function setSize(fd: number, size: bigint): void {
  check(ftruncate()(fd, size), "cannot set the size");
}

const F_SETPIPE_SZ = 1031;

/** Does nothing to what is no pipe, or past the system's limit. */
export function widenPipe(fd: number, bytes: number): void {
  fcntl()(fd, F_SETPIPE_SZ, bytes);
}

export function makePipe(): { readonly readEnd: number; readonly writeEnd: number } {
  const ends = Buffer.alloc(8);
  check(pipe2()(ends, O_CLOEXEC), "cannot make a pipe");
  return { readEnd: ends.readInt32LE(0), writeEnd: ends.readInt32LE(4) };
}
