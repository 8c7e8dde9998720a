// Calls on a name in an open directory, which no change to the path of that directory can lead elsewhere.
import { SystemError, showName } from "@btrfs-toolbox/core";
import { AT_SYMLINK_NOFOLLOW, check, isInLibc, libc, O_CLOEXEC, type Path, sparePath, terminated } from "./native.ts";

const openat = libc("int openat(int directory, const void *name, int flags, unsigned int mode)");
const mkdirat = libc("int mkdirat(int directory, const void *name, unsigned int mode)");
const mknodat = libc("int mknodat(int directory, const void *name, unsigned int mode, uint64_t device)");
const syscall = libc("long syscall(long number, long directory, const void *name, long mode, uint64_t device)");
const symlinkat = libc("int symlinkat(const void *target, int directory, const void *name)");
const renameat = libc("int renameat(int from, const void *fromName, int to, const void *toName)");
const linkat = libc("int linkat(int from, const void *fromName, int to, const void *toName, int flags)");
const unlinkat = libc("int unlinkat(int directory, const void *name, int flags)");
const fchown = libc("int fchown(int fd, unsigned int uid, unsigned int gid)");
const fchownat = libc("int fchownat(int directory, const void *name, unsigned int uid, unsigned int gid, int flags)");
const fchmod = libc("int fchmod(int fd, unsigned int mode)");
const fchmodat = libc("int fchmodat(int directory, const void *name, unsigned int mode, int flags)");
const chroot = libc("int chroot(const void *path)");

const AT_REMOVEDIR = 0x200;

const cannot = (verb: string, name: Path) => (): string => `cannot ${verb} ${showName(name)}`;

export function openAt(directory: number, name: Buffer, flags: number, mode = 0): number {
  return check(openat()(directory, terminated(name, sparePath), flags | O_CLOEXEC, mode), cannot("open", name));
}

export function makeDirectoryAt(directory: number, name: Buffer, mode: number): void {
  check(mkdirat()(directory, terminated(name, sparePath), mode), cannot("create", name));
}

/** `device` is a `dev_t`. */
export function makeNodeAt(directory: number, name: Buffer, mode: number, device: bigint): void {
  if (isInLibc(mknodat)) check(mknodat()(directory, terminated(name, sparePath), mode, device), cannot("create", name));
  else makeNodeBySyscall(directory, name, mode, device);
}

/** glibc has `mknodat` as a symbol only since 2.33. The kernel would cut a `device` down to 32 bits. */
export function makeNodeBySyscall(directory: number, name: Buffer, mode: number, device: bigint): void {
  if (device >= 2n ** 32n) throw new SystemError("EINVAL", cannot("create", name)());
  const number = process.arch === "x64" ? 259 : 33;
  check(syscall()(number, directory, terminated(name, sparePath), mode, device), cannot("create", name));
}

export function symlinkAt(directory: number, name: Buffer, target: Buffer): void {
  check(symlinkat()(terminated(target), directory, terminated(name, sparePath)), cannot("create", name));
}

export function renameAt(from: number, fromName: Buffer, to: number, toName: Buffer): void {
  check(renameat()(from, terminated(fromName, sparePath), to, terminated(toName)), cannot("rename", fromName));
}

/** A symlink is linked, not followed. */
export function linkAt(from: number, fromName: Buffer, to: number, toName: Buffer): void {
  check(linkat()(from, terminated(fromName, sparePath), to, terminated(toName), 0), cannot("link", fromName));
}

export function removeAt(directory: number, name: Buffer, isDirectory: boolean): void {
  check(unlinkat()(directory, terminated(name, sparePath), isDirectory ? AT_REMOVEDIR : 0), cannot("remove", name));
}

/** Without a name, of the open file itself. A symlink is not followed. */
export function changeOwnerAt(fd: number, name: Buffer | undefined, uid: number, gid: number): void {
  const result = name ? fchownat()(fd, terminated(name), uid, gid, AT_SYMLINK_NOFOLLOW) : fchown()(fd, uid, gid);
  check(result, "cannot change the owner");
}

/** Without a name, of the open file itself. A symlink is followed. */
export function changeModeAt(fd: number, name: Buffer | undefined, mode: number): void {
  check(name ? fchmodat()(fd, terminated(name), mode, 0) : fchmod()(fd, mode), "cannot change the mode");
}

/** For the whole process, which cannot load any more code afterwards. */
export function changeRoot(path: Path): void {
  check(chroot()(terminated(path)), cannot("chroot to", path));
  process.chdir("/");
}
