import { address, fixedBytes, struct, U64_MAX, u32, u64 } from "@btrfs-toolbox/core";
import { ioctl, iowr } from "./ioctl.ts";
import type { What } from "./native.ts";

/** `struct fiemap`. The extents follow. */
const Request = struct({ start: u64, length: u64, flags: u32, mapped: u32, room: u32, reserved: u32 });
const Extent = struct({
  offset: u64,
  physical: address,
  length: address,
  reserved: fixedBytes(16),
  flags: u32,
  unused: fixedBytes(12),
});
const FS_IOC_FIEMAP = iowr(0x66, 11, Request.size);

const LAST = 0x1;
const UNKNOWN = 0x2;
const DELAYED = 0x4;
const INLINE = 0x200;
const SHARED = 0x2000;
const ROOM = 512;

let scratch: Buffer | undefined;

export interface MappedExtent {
  /** On btrfs, a logical address. */
  readonly start: number;
  /** Of the file's bytes, before any compression. */
  readonly length: number;
  readonly shared: boolean;
}

/** Visits a file's extents that have a place of their own: not those inline, or not yet written. */
export function mapExtents(fd: number, visit: (extent: MappedExtent) => void, what: What): void {
  scratch ??= Buffer.alloc(Request.size + ROOM * Extent.size);
  for (let next = 0n; ; ) {
    Request.write(scratch, 0, { start: next, length: U64_MAX - next, flags: 0, room: ROOM });
    ioctl(fd, FS_IOC_FIEMAP, scratch, what);
    const count = Request.get.mapped(scratch);
    if (count === 0) return;
    for (let at = Request.size; at < Request.size + count * Extent.size; at += Extent.size) {
      const flags = Extent.get.flags(scratch, at);
      const length = Extent.get.length(scratch, at);
      if (!(flags & (UNKNOWN | DELAYED | INLINE))) {
        visit({ start: Extent.get.physical(scratch, at), length, shared: (flags & SHARED) !== 0 });
      }
      if (flags & LAST) return;
      next = Extent.get.offset(scratch, at) + BigInt(length);
    }
  }
}
