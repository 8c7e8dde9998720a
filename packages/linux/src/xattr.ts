// A `file` is an open descriptor, or a path whose last part is not followed: a symlink's attributes are its own.
import { showName, type Xattr } from "@btrfs-toolbox/core";
import { check, lastErrno, libc, type Path, sparePath, terminated } from "./native.ts";

type File = Path | number;

/** Linux's limit for a value, and for a list of names. */
const scratch = Buffer.allocUnsafeSlow(65536);
/** The kernel allocates as much as it is offered, so a call starts small. */
const FIRST_TRY = 1024;

function byPathOrDescriptor(result: string, name: string, parameters: string) {
  const byPath = libc(`${result} l${name}(const void *path, ${parameters})`);
  const byDescriptor = libc(`${result} f${name}(int fd, ${parameters})`);
  return (file: File, ...rest: (Uint8Array | number)[]): number | bigint =>
    typeof file === "number" ? byDescriptor()(file, ...rest) : byPath()(terminated(file, sparePath), ...rest);
}

const list = byPathOrDescriptor("long", "listxattr", "void *names, size_t size");
const get = byPathOrDescriptor("long", "getxattr", "const void *name, void *value, size_t size");
const set = byPathOrDescriptor("int", "setxattr", "const void *name, const void *value, size_t size, int flags");
const remove = byPathOrDescriptor("int", "removexattr", "const void *name");

const of = (file: File): string => (typeof file === "number" ? "" : ` of ${showName(file)}`);

function fillScratch(call: (size: number) => number | bigint): number | bigint {
  const length = call(FIRST_TRY);
  return length === -1 && lastErrno() === "ERANGE" ? call(scratch.length) : length;
}

/** Empty on a filesystem that has no extended attributes. */
export function listXattrs(file: File): Buffer[] {
  const result = fillScratch((size) => list(file, scratch, size));
  if (result === -1 && lastErrno() === "ENOTSUP") return [];
  const length = check(result, () => `cannot list the attributes${of(file)}`);
  const names: Buffer[] = [];
  for (let at = 0; at < length; ) {
    const end = scratch.indexOf(0, at);
    names.push(Buffer.from(scratch.subarray(at, end)));
    at = end + 1;
  }
  return names;
}

/** Undefined when the file has no such attribute. */
export function getXattr(file: File, name: Buffer | string): Buffer | undefined {
  const result = fillScratch((size) => get(file, terminated(name), scratch, size));
  if (result === -1 && lastErrno() === "ENODATA") return undefined;
  const length = check(result, () => `cannot read the attribute ${showName(name)}${of(file)}`);
  return Buffer.from(scratch.subarray(0, length));
}

/** Every attribute that the caller may see, ACLs included. */
export function readXattrs(file: File): Xattr[] {
  const xattrs: Xattr[] = [];
  for (const name of listXattrs(file)) {
    const value = getXattr(file, name);
    if (value) xattrs.push({ name, value });
  }
  return xattrs;
}

export function setXattr(file: File, name: Buffer | string, value: Uint8Array): void {
  const result = set(file, terminated(name), value, value.length, 0);
  check(result, () => `cannot set the attribute ${showName(name)}${of(file)}`);
}

/** Fails with ENODATA when the file has no such attribute. */
export function removeXattr(file: File, name: Buffer | string): void {
  check(remove(file, terminated(name)), () => `cannot remove the attribute ${showName(name)}${of(file)}`);
}
