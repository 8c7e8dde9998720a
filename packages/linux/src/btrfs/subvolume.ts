// Making, removing and describing subvolumes. `parent` is the directory that holds, or is to hold, the name.
import {
  errnoOf,
  fixedBytes,
  hasFlag,
  ObjectId,
  QgroupLimit,
  RootFlag,
  type Subvolume,
  SystemError,
  showName,
  struct,
  TreeId,
  u64,
  uuid,
} from "@btrfs-toolbox/core";
import { ior, iow, iowr } from "../ioctl.ts";
import { addressOf } from "../native.ts";
import {
  cString,
  encodeU64,
  KernelTime,
  VolumeArguments,
  VolumeArgumentsV2,
  VolumeFlag,
  volumeArgumentsById,
} from "./arguments.ts";
import { btrfsIoctl, kernelStruct } from "./declare.ts";
import type { BtrfsHandle } from "./open.ts";

const SNAP_DESTROY = btrfsIoctl("SNAP_DESTROY", iow, 15, VolumeArguments);
const DEFAULT_SUBVOL = btrfsIoctl("DEFAULT_SUBVOL", iow, 19, u64);
const SNAP_CREATE_V2 = btrfsIoctl("SNAP_CREATE_V2", iow, 23, VolumeArgumentsV2);
const SUBVOL_CREATE_V2 = btrfsIoctl("SUBVOL_CREATE_V2", iow, 24, VolumeArgumentsV2);
const SUBVOL_SETFLAGS = btrfsIoctl("SUBVOL_SETFLAGS", iow, 26, u64);
const SNAP_DESTROY_V2 = btrfsIoctl("SNAP_DESTROY_V2", iow, 63, VolumeArgumentsV2);

/** The ids follow. */
const QgroupInherit = kernelStruct(
  "btrfs_qgroup_inherit",
  struct({ flags: u64, numQgroups: u64, numRefCopies: u64, numExclCopies: u64, lim: QgroupLimit }),
);

export interface NewSubvolumeOptions {
  readonly readOnly?: boolean;
  /** The qgroups that it joins. */
  readonly qgroups?: readonly bigint[];
}

/** The kernel is given the list of qgroups by address, so it lies behind the argument, in the same memory. */
function creationArguments(name: Buffer, fd: number, { readOnly, qgroups = [] }: NewSubvolumeOptions): Buffer {
  const inherit = QgroupInherit.encode({ numQgroups: BigInt(qgroups.length) }, ...qgroups.map(encodeU64));
  const flags = (readOnly ? VolumeFlag.READ_ONLY : 0n) | (qgroups.length > 0 ? VolumeFlag.QGROUP_INHERIT : 0n);
  const argument = VolumeArgumentsV2.encode({ fd: BigInt(fd), flags, name, size: BigInt(inherit.length) }, inherit);
  VolumeArgumentsV2.set.qgroupInherit(argument, 0, addressOf(argument.subarray(VolumeArgumentsV2.size)));
  return argument;
}

export function createSubvolumeIn(parent: BtrfsHandle, name: Buffer, options: NewSubvolumeOptions = {}): void {
  const what = `cannot create subvolume '${parent.name}/${showName(name)}'`;
  SUBVOL_CREATE_V2.call(parent.fd, creationArguments(name, 0, options), what);
}

export function createSnapshotIn(
  parent: BtrfsHandle,
  name: Buffer,
  source: BtrfsHandle,
  options: NewSubvolumeOptions = {},
): void {
  const what = `cannot snapshot '${source.name}'`;
  try {
    SNAP_CREATE_V2.call(parent.fd, creationArguments(name, source.fd, options), what);
  } catch (cause) {
    if (errnoOf(cause) !== "ETXTBSY") throw cause;
    throw new SystemError("ETXTBSY", `${what}, which holds an active swap file`, { cause });
  }
}

export function deleteSubvolumeIn(parent: BtrfsHandle, name: Buffer): void {
  const what = `cannot delete '${parent.name}/${showName(name)}'`;
  SNAP_DESTROY.call(parent.fd, VolumeArguments.encode({ name }), what);
}

export function deleteSubvolumeById(handle: BtrfsHandle, id: bigint): void {
  SNAP_DESTROY_V2.call(handle.fd, volumeArgumentsById(VolumeFlag.SUBVOLUME_BY_ID, id), `cannot delete subvolume ${id}`);
}

export function makeDefaultSubvolume(handle: BtrfsHandle, id: bigint): void {
  DEFAULT_SUBVOL.call(handle.fd, encodeU64(id), `cannot make subvolume ${id} the default`);
}

/** `subvolume` has to be its top directory. */
export function makeSubvolumeReadOnly(subvolume: BtrfsHandle, readOnly: boolean): void {
  const flags = encodeU64(readOnly ? VolumeFlag.READ_ONLY : 0n);
  SUBVOL_SETFLAGS.call(subvolume.fd, flags, `cannot set the flags of '${subvolume.name}'`);
}

const LookupArguments = kernelStruct(
  "btrfs_ioctl_ino_lookup_args",
  struct({ treeid: u64, objectid: u64, name: cString(4080) }),
);
const INO_LOOKUP = btrfsIoctl("INO_LOOKUP", iowr, 18, LookupArguments);

/** The subvolume that holds the open file. Any user may ask. */
export function subvolumeIdOf(handle: BtrfsHandle): bigint {
  const argument = LookupArguments.encode({ objectid: ObjectId.ROOT_DIR });
  INO_LOOKUP.call(handle.fd, argument, `cannot find the subvolume of '${handle.name}'`);
  return LookupArguments.get.treeid(argument);
}

const InfoArguments = kernelStruct(
  "btrfs_ioctl_get_subvol_info_args",
  struct({
    id: u64,
    name: cString(256),
    parentId: u64,
    dirid: u64,
    generation: u64,
    flags: u64,
    uuid,
    parentUuid: uuid,
    receivedUuid: uuid,
    ctransid: u64,
    otransid: u64,
    stransid: u64,
    rtransid: u64,
    ctime: KernelTime,
    otime: KernelTime,
    stime: KernelTime,
    rtime: KernelTime,
    reserved: fixedBytes(64),
  }),
  { id: "treeid" },
);
const GET_SUBVOL_INFO = btrfsIoctl("GET_SUBVOL_INFO", ior, 60, InfoArguments);

/** The subvolume that holds the open file. Any user may ask. */
export function subvolumeOf(handle: BtrfsHandle): Subvolume {
  const argument = InfoArguments.encode({});
  GET_SUBVOL_INFO.call(handle.fd, argument, `cannot query the subvolume of '${handle.name}'`);
  const { reserved, name, parentId, dirid, ...info } = InfoArguments.read(argument);
  const link = info.id === TreeId.FS_TREE || parentId === 0n ? undefined : { parent: parentId, directory: dirid, name };
  // The kernel passes on the root item's flags here, not those of SUBVOL_GETFLAGS.
  return { ...info, readOnly: hasFlag(info.flags, RootFlag.RDONLY), link };
}
