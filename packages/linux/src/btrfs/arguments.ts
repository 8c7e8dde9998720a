// Arguments that several ioctls share.
import { type Field, fixedBytes, i64, SystemError, showName, struct, u32, u64, untilZero } from "@btrfs-toolbox/core";
import { kernelStruct } from "./declare.ts";

/** A `char[size]` that ends at its first zero. Writing a value that leaves no room for the zero throws. */
export function cString(size: number): Field<Buffer> {
  const whole = fixedBytes(size);
  return {
    size,
    read: (bytes, at) => untilZero(whole.read(bytes, at)),
    write(bytes, at, value) {
      if (value.length >= size) throw new SystemError("ENAMETOOLONG", `cannot use '${showName(value)}'`);
      whole.write(bytes, at, value);
    },
  };
}

export const VolumeArguments = kernelStruct("btrfs_ioctl_vol_args", struct({ fd: i64, name: cString(4088) }));

export const VolumeFlag = {
  READ_ONLY: 1n << 1n,
  QGROUP_INHERIT: 1n << 2n,
  DEVICE_BY_ID: 1n << 3n,
  SUBVOLUME_BY_ID: 1n << 4n,
} as const;

export const VolumeArgumentsV2 = kernelStruct(
  "btrfs_ioctl_vol_args_v2",
  struct({
    fd: i64,
    transid: u64,
    flags: u64,
    size: u64,
    qgroupInherit: u64,
    unused: fixedBytes(16),
    name: cString(4040),
  }),
);

/** With `DEVICE_BY_ID` or `SUBVOLUME_BY_ID`, the id takes the name's place. */
export function volumeArgumentsById(flags: bigint, id: bigint): Buffer {
  const bytes = VolumeArgumentsV2.encode({ flags });
  u64.write(bytes, VolumeArgumentsV2.offsetOf.name, id);
  return bytes;
}

/** Unlike the time on disk, it is padded to 16 bytes. */
export const KernelTime = kernelStruct(
  "btrfs_ioctl_timespec",
  struct({ seconds: i64, nanoseconds: u32, padding: u32 }),
  { seconds: "sec", nanoseconds: "nsec" },
);

export function encodeU64(value: bigint): Buffer {
  const bytes = Buffer.alloc(u64.size);
  u64.write(bytes, 0, value);
  return bytes;
}
