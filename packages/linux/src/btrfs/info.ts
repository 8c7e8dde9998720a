// What the kernel tells any user about a mounted filesystem and its devices.
import {
  address,
  array,
  errnoOf,
  fixedBytes,
  NIL_UUID,
  type SpaceInfo,
  struct,
  type Uuid,
  u16,
  u32,
  u64,
  uuid,
  type ValueOf,
} from "@btrfs-toolbox/core";
import { ior, iowr } from "../ioctl.ts";
import { cString } from "./arguments.ts";
import { btrfsIoctl, kernelStruct } from "./declare.ts";
import type { BtrfsHandle } from "./open.ts";

const FsInfoArguments = kernelStruct(
  "btrfs_ioctl_fs_info_args",
  struct({
    maxId: u64,
    numDevices: u64,
    fsid: uuid,
    nodeSize: u32,
    sectorSize: u32,
    cloneAlignment: u32,
    csumType: u16,
    csumSize: u16,
    flags: u64,
    generation: u64,
    metadataUuid: uuid,
    reserved: fixedBytes(944),
  }),
  { nodeSize: "nodesize", sectorSize: "sectorsize" },
);
const FS_INFO = btrfsIoctl("FS_INFO", ior, 31, FsInfoArguments);
/** Asks for the checksum, the generation and the metadata UUID too. */
const EVERY_DETAIL = 7n;

export type FilesystemInfo = Omit<ValueOf<typeof FsInfoArguments>, "reserved">;

export function filesystemInfo(handle: BtrfsHandle): FilesystemInfo {
  const argument = FsInfoArguments.encode({ flags: EVERY_DETAIL });
  FS_INFO.call(handle.fd, argument, `cannot query the filesystem of ${handle.name}`);
  return FsInfoArguments.read(argument);
}

const DevInfoArguments = kernelStruct(
  "btrfs_ioctl_dev_info_args",
  struct({
    devid: u64,
    uuid,
    bytesUsed: address,
    totalBytes: address,
    fsid: uuid,
    unused: fixedBytes(377 * 8),
    path: cString(1024),
  }),
  { fsid: null },
);
const DEV_INFO = btrfsIoctl("DEV_INFO", iowr, 30, DevInfoArguments);

export interface DeviceInfo {
  readonly devid: bigint;
  readonly uuid: Uuid;
  readonly bytesUsed: number;
  readonly totalBytes: number;
  /** A seed's differs from the filesystem's. Linux says since 6.3. */
  readonly fsid?: Uuid;
  /** None for a missing device. */
  readonly path?: Buffer;
}

/** Undefined when no device has this id. */
export function deviceInfo(handle: BtrfsHandle, devid: bigint): DeviceInfo | undefined {
  const argument = DevInfoArguments.encode({ devid });
  try {
    DEV_INFO.call(handle.fd, argument, `cannot query device ${devid} of ${handle.name}`);
  } catch (error) {
    if (errnoOf(error) === "ENODEV") return undefined;
    throw error;
  }
  const { unused, fsid, path, ...rest } = DevInfoArguments.read(argument);
  const isMissing = path.length === 0 || path.toString() === "<missing disk>";
  return { ...rest, fsid: fsid === NIL_UUID ? undefined : fsid, path: isMissing ? undefined : path };
}

/** By id, with seeds and missing devices. The target of a running replacement has the id 0. */
export function listDevices(handle: BtrfsHandle): DeviceInfo[] {
  const length = Number(filesystemInfo(handle).maxId) + 1;
  return Array.from({ length }, (_, devid) => deviceInfo(handle, BigInt(devid)) ?? []).flat();
}

const Space = kernelStruct("btrfs_ioctl_space_info", struct({ flags: u64, totalBytes: address, usedBytes: address }));
/** The spaces follow. */
const SpaceArguments = kernelStruct("btrfs_ioctl_space_args", struct({ spaceSlots: u64, totalSpaces: address }));
const SPACE_INFO = btrfsIoctl("SPACE_INFO", iowr, 20, SpaceArguments);
/** More than four kinds in nine profiles, and the reserve. */
const SPACE_SLOTS = 64;

export function spaceInfo(handle: BtrfsHandle): SpaceInfo[] {
  const argument = SpaceArguments.encode({ spaceSlots: BigInt(SPACE_SLOTS) }, Buffer.alloc(SPACE_SLOTS * Space.size));
  SPACE_INFO.call(handle.fd, argument, `cannot get the space of ${handle.name}`);
  return array(Space, SpaceArguments.get.totalSpaces(argument)).read(argument, SpaceArguments.size);
}

const FeatureFlags = kernelStruct(
  "btrfs_ioctl_feature_flags",
  struct({ compatFlags: u64, compatRoFlags: u64, incompatFlags: u64 }),
);
const GET_FEATURES = btrfsIoctl("GET_FEATURES", ior, 57, FeatureFlags);

export function featureFlags(handle: BtrfsHandle): ValueOf<typeof FeatureFlags> {
  const argument = FeatureFlags.encode({});
  GET_FEATURES.call(handle.fd, argument, `cannot get the features of ${handle.name}`);
  return FeatureFlags.read(argument);
}
