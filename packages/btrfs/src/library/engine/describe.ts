// The engine's values in the library's words. Each field is named, so that nothing is released by accident.
import {
  type Filesystem,
  featureNames,
  listSubvolumes,
  NIL_UUID,
  readDefaultSubvolume,
  type Timestamp,
  TreeId,
  untilZero,
} from "@btrfs-toolbox/core";
import type * as files from "@btrfs-toolbox/files";
import { nameText } from "../names.ts";
import type { FileInfo, FilesystemInfo, SubvolumeInfo } from "../types.ts";

export function filesystemInfo(filesystem: Filesystem): FilesystemInfo {
  const { superblock, devItems, volume, nodeSize, sectorSize } = filesystem;
  const hasQuotas = filesystem.findRoot(TreeId.QUOTA_TREE) !== undefined;
  return {
    uuid: superblock.fsid,
    label: nameText(untilZero(superblock.label)),
    generation: superblock.generation,
    size: superblock.totalBytes,
    used: superblock.bytesUsed,
    nodeSize,
    sectorSize,
    checksum: filesystem.checksum.kind.name,
    features: featureNames(superblock.incompatFlags, superblock.compatRoFlags, hasQuotas),
    devices: Array.from(devItems.values(), ({ devid, uuid, totalBytes }) => ({
      id: devid,
      uuid,
      size: totalBytes,
      missing: !volume.devices.has(devid),
    })),
  };
}

const inNanoseconds = ({ seconds, nanoseconds }: Timestamp): bigint => seconds * 1_000_000_000n + BigInt(nanoseconds);

export function fileInfo(file: files.FileInfo): FileInfo {
  const { type, mode, links, uid, gid, inode, subvolume, isSubvolume, target, device } = file;
  return {
    ...{ path: nameText(file.path), name: nameText(file.name), type, mode, links, uid, gid, size: Number(file.size) },
    atimeNs: inNanoseconds(file.atime),
    mtimeNs: inNanoseconds(file.mtime),
    ctimeNs: inNanoseconds(file.ctime),
    birthtimeNs: inNanoseconds(file.otime),
    ...{ inode, subvolume, isSubvolume },
    ...(target && { target: nameText(target) }),
    ...(device && { device }),
  };
}

export const fromTop = (path: Buffer): string => `/${nameText(path).replace(/^\//, "")}`;

export function subvolumeInfos(filesystem: Filesystem): SubvolumeInfo[] {
  const defaultId = readDefaultSubvolume(filesystem);
  return listSubvolumes(filesystem).flatMap(({ id, path, readOnly, generation, uuid, parentUuid, receivedUuid }) => {
    if (!path) return [];
    const uuids = Object.entries({ uuid, parentUuid, receivedUuid }).filter(([, value]) => value !== NIL_UUID);
    return [
      { id, path: fromTop(path), readOnly, isDefault: id === defaultId, generation, ...Object.fromEntries(uuids) },
    ];
  });
}
