import { check, lastError, libc, pinned, type What } from "./native.ts";

const withPointer = libc("int ioctl(int fd, unsigned long request, void *argument)");
const withInteger = libc("int ioctl(int fd, unsigned long request, unsigned long argument)");

/** Memory that the kernel reads and writes in place, or a plain value. */
export type IoctlArgument = Uint8Array | number | bigint;

function request(direction: number, type: number, number: number, size: number): number {
  return ((direction << 30) | (size << 16) | (type << 8) | number) >>> 0;
}

/** C's `_IO`, `_IOW`, `_IOR` and `_IOWR`. */
export const io = (type: number, number: number): number => request(0, type, number, 0);
export const iow = (type: number, number: number, size: number): number => request(1, type, number, size);
export const ior = (type: number, number: number, size: number): number => request(2, type, number, size);
export const iowr = (type: number, number: number, size: number): number => request(3, type, number, size);

/** Gives the call's own result, which some requests use for a count or a code. Fails as `what: strerror`. */
export function ioctl(fd: number, request: number, argument: IoctlArgument, what: What): number {
  const call = typeof argument === "object" ? withPointer() : withInteger();
  return check(call(fd, request, argument), what);
}

const argumentsInUse = new Set<Uint8Array>();

/**
 * `ioctl` on a thread of Node's pool, for requests that run long. `argument` is filled in on failure too.
 * The pool runs four at once (`UV_THREADPOOL_SIZE`) and queues the rest, and the process cannot exit during one.
 */
export function ioctlAsync(fd: number, request: number, argument: IoctlArgument, what: What): Promise<number> {
  return new Promise((resolve, reject) => {
    const memory = typeof argument === "object" ? pinned(argument) : undefined;
    const call = memory ? withPointer() : withInteger();
    call.async(fd, request, memory ?? argument, (error, result) => {
      if (memory) argumentsInUse.delete(memory);
      if (error || result === -1) reject(error || lastError(what));
      else resolve(Number(result));
    });
    if (memory) argumentsInUse.add(memory);
  });
}
