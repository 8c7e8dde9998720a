// The bridge to the C library. Layouts and ioctl numbers in this package are those of the 64-bit processors below.
import { createRequire } from "node:module";
import { constants } from "node:os";
import { BtrfsError, SystemError } from "@btrfs-toolbox/core";
import type * as Koffi from "koffi";

const PROCESSORS = ["x64", "arm64", "riscv64", "loong64"];

export const AT_FDCWD = -100;
export const AT_SYMLINK_NOFOLLOW = 0x100;
export const O_CLOEXEC = 0o2000000;

export type Path = Buffer | string;
/** The start of an error message, such as "cannot lock disk.img". */
export type What = string | (() => string);
type Argument = number | bigint | Uint8Array | null;
type CFunction = Koffi.KoffiFunc<(...args: Argument[]) => number | bigint>;

interface Bridge {
  readonly koffi: typeof Koffi;
  readonly library: Koffi.LibraryHandle;
}

let loaded: Bridge | string | undefined;
let absent = Boolean(process.env.BTRFS_TOOLBOX_NO_KOFFI);

function load(): Bridge | string {
  if (process.platform !== "linux" || !PROCESSORS.includes(process.arch)) {
    return `they are not offered on ${process.platform} ${process.arch}`;
  }
  try {
    const koffi: typeof Koffi = createRequire(import.meta.url)("koffi");
    return { koffi, library: koffi.load(null) };
  } catch {
    return "the koffi package does not load; reinstall btrfs-toolbox";
  }
}

function bridgeOrReason(): Bridge | string {
  if (absent) return "koffi is turned off";
  loaded ??= load();
  return loaded;
}

function bridge(): Bridge {
  const found = bridgeOrReason();
  if (typeof found === "string") throw new BtrfsError("unsupported", `this needs Linux system calls, and ${found}`);
  return found;
}

/** When false, every system call of this package throws an "unsupported" error. */
export function isAvailable(): boolean {
  return typeof bridgeOrReason() !== "string";
}

/** For tests. A child process does the same when `BTRFS_TOOLBOX_NO_KOFFI` is set. */
export function simulateAbsence(isAbsent: boolean): void {
  absent = isAbsent;
}

/** Declares a function of the C library by its prototype. It is looked up when first asked for. */
export function libc(prototype: string): () => CFunction {
  let declared: CFunction | undefined;
  return () => {
    const { library } = bridge();
    declared ??= library.func(prototype);
    return declared;
  };
}

/** For a function that some releases of the C library lack. */
export function isInLibc(declared: () => CFunction): boolean {
  try {
    return Boolean(declared());
  } catch {
    return false;
  }
}

/** A shared library that the system may lack. */
export function optionalLibrary(name: string): Koffi.LibraryHandle | undefined {
  try {
    return bridge().koffi.load(name);
  } catch {
    return undefined;
  }
}

/** Those that Node has no name for. */
const LINUX_ERRNO = { ENOTBLK: 15, ENOPKG: 65, ESHUTDOWN: 108, EUCLEAN: 117, EREMOTEIO: 121, ENOMEDIUM: 123 };

export function errnoName(number: number): string {
  const known = Object.entries({ ...constants.errno, ...LINUX_ERRNO }).find(([, value]) => value === number);
  return known?.[0] ?? `error ${number}`;
}

/** The name of the error that the latest call left. */
export function lastErrno(): string {
  return errnoName(bridge().koffi.errno());
}

export function lastError(what: What): SystemError {
  return new SystemError(lastErrno(), typeof what === "string" ? what : what());
}

/** Passes on what a call has just returned, or throws its error. */
export function check(result: number | bigint, what: What): number {
  if (result === -1) throw lastError(what);
  return Number(result);
}

/** A path or name as C wants it. It is written to `spare` if it fits there, which saves a hot loop an allocation. */
export function terminated(text: Path, spare?: Uint8Array): Uint8Array {
  const bytes = typeof text === "string" ? Buffer.from(text) : text;
  const copy = spare && bytes.length < spare.length ? spare : Buffer.allocUnsafe(bytes.length + 1);
  for (let at = 0; at < bytes.length; at++) {
    if (bytes[at] === 0) throw new BtrfsError("invalid-argument", "a path or name cannot hold a zero byte");
    copy[at] = bytes[at] as number;
  }
  copy[bytes.length] = 0;
  return copy;
}

/** For the one path of a synchronous call. */
export const sparePath = new Uint8Array(4096);

/** For a pointer inside an ioctl's argument. The memory does not move; the caller keeps `bytes` alive while in use. */
export function addressOf(bytes: Uint8Array): bigint {
  return bridge().koffi.address(pinned(bytes));
}

/** V8 keeps a small array's bytes in its moving heap until someone asks for the array's buffer. */
export function pinned(bytes: Uint8Array): Uint8Array {
  return new Uint8Array(bytes.buffer, bytes.byteOffset, bytes.length);
}
