// Each btrfs ioctl is declared once, and a test holds every declaration against linux/btrfs.h.
import { errnoOf, type Struct } from "@btrfs-toolbox/core";
import { type IoctlArgument, ioctl, ioctlAsync } from "../ioctl.ts";
import type { What } from "../native.ts";

const BTRFS_IOCTL_MAGIC = 0x94;

export interface DeclaredStruct {
  readonly name: string;
  readonly size: number;
  /** Offsets by C's member names. */
  readonly members: readonly (readonly [name: string, offset: number])[];
}

export const DECLARED_STRUCTS: DeclaredStruct[] = [];
export const DECLARED_IOCTLS: BtrfsIoctl[] = [];

/**
 * Says that `layout` is `struct NAME` of linux/btrfs.h. A field is taken for the member with its name in snake case,
 * unless `members` names another ("key.tree_id" will do) or gives null for one that older headers lack.
 * Fields that start with "reserved", "unused" or "padding" stand for nothing.
 */
export function kernelStruct<T>(
  name: string,
  layout: Struct<T>,
  members: { readonly [Name in keyof T]?: string | null } = {},
): Struct<T> {
  const offsets = Object.entries<number>(layout.offsetOf).flatMap(([field, offset]) => {
    const member = members[field as keyof T];
    if (member === null || /^(reserved|unused|padding)/.test(field)) return [];
    return [[member ?? field.replace(/[A-Z]/g, (capital) => `_${capital.toLowerCase()}`), offset] as const];
  });
  DECLARED_STRUCTS.push({ name, size: layout.size, members: offsets });
  return layout;
}

export interface BtrfsIoctl {
  /** Without `BTRFS_IOC_`. */
  readonly name: string;
  readonly request: number;
  /** Gives the call's own result. Fails as `what: strerror`, and tells an ordinary user when root is needed. */
  call(fd: number, argument: IoctlArgument, what: What): number;
  /** The same on another thread: see `ioctlAsync`. */
  callAsync(fd: number, argument: IoctlArgument, what: What): Promise<number>;
}

function explained(error: unknown): unknown {
  if (error instanceof Error && errnoOf(error) === "EPERM" && process.geteuid?.() !== 0) {
    error.message += " (root is needed)";
  }
  return error;
}

/** `btrfsIoctl("FS_INFO", ior, 31, FsInfoArguments)`. The last is anything with a size, and absent for `io`. */
export function btrfsIoctl(
  name: string,
  direction: (type: number, number: number, size: number) => number,
  number: number,
  argumentType?: { readonly size: number },
): BtrfsIoctl {
  const request = direction(BTRFS_IOCTL_MAGIC, number, argumentType?.size ?? 0);
  const declared: BtrfsIoctl = {
    name,
    request,
    call(fd, argument, what) {
      try {
        return ioctl(fd, request, argument, what);
      } catch (error) {
        throw explained(error);
      }
    },
    callAsync: (fd, argument, what) =>
      ioctlAsync(fd, request, argument, what).catch((error) => Promise.reject(explained(error))),
  };
  DECLARED_IOCTLS.push(declared);
  return declared;
}
