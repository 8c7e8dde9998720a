import { fstatSync, realpathSync, statfsSync, statSync } from "node:fs";
import {
  attempt,
  BlockGroupFlag,
  BtrfsError,
  COMPRESSION_XATTR,
  hasFlag,
  Incompat,
  type InodeId,
  type JobOptions,
  joinPath,
  type ListedSubvolume,
  listSubvolumes,
  pathFromTop,
  readChunkLayout,
  type SpaceInfo,
  type Subvolume,
  showName,
  type TreeReader,
  type Uuid,
  zoneSizeOf,
} from "@btrfs-toolbox/core";
import {
  type BtrfsHandle,
  blockDeviceByNumber,
  deviceErrors,
  featureFlags,
  filesystemInfo,
  getXattr,
  ifAccessible,
  listDevices,
  listPseudoDirectory,
  mountedLabel,
  mountOf,
  mountsOfFilesystem,
  pageSize,
  quotaRescanPosition,
  readSysfs,
  spaceInfo,
  subvolumeIdOf,
  subvolumeOf,
  syncBtrfs,
  sysfsPath,
  usersOfAddress,
  withBtrfs,
} from "@btrfs-toolbox/linux";
import { walkMounted } from "./mounted-walk.ts";
import { pathBelow } from "./paths.ts";
import { storedQuotaState } from "./quota-state.ts";
import { reachableSubvolumes } from "./reachable-subvolumes.ts";
import {
  type Access,
  type DeviceErrors,
  type ExtentUser,
  ifPermitted,
  type MemberDevice,
  type QuotaState,
  type UserSearch,
  type View,
  type WalkedFile,
  type Zones,
} from "./view.ts";

const ALLOCATION_FIGURES = [
  "bg_reclaim_threshold",
  ...["may_use", "pinned", "readonly", "reserved", "used", "zone_unusable"].map((name) => `bytes_${name}`),
  ...["chunk_size", "disk_total", "disk_used", "total_bytes"],
];

/** Through sysfs, which any user can read. */
function blockDeviceSize(path: Buffer): number | undefined {
  const status = ifAccessible(() => statSync(path, { bigint: true }));
  return status && blockDeviceByNumber(status.rdev)?.size;
}

export class MountedView implements View {
  readonly path: Buffer;
  readonly trees: TreeReader;
  private entrances: { path: Buffer; fromTop: Buffer | undefined }[] | undefined;

  constructor(protected readonly handle: BtrfsHandle) {
    this.path = handle.path;
    this.trees = handle;
  }

  get location(): InodeId {
    return { tree: subvolumeIdOf(this.handle), inode: fstatSync(this.handle.fd, { bigint: true }).ino };
  }

  get fsid(): Uuid {
    return filesystemInfo(this.handle).fsid;
  }

  get compatRoFlags(): bigint {
    return featureFlags(this.handle).compatRoFlags;
  }

  get pageSize(): number {
    return pageSize();
  }

  isTop(): boolean {
    return mountOf(this.handle)?.mountPoint.equals(realpathSync.native(this.path, "buffer")) ?? false;
  }

  label(): Buffer {
    return mountedLabel(this.handle);
  }

  compression(): Buffer | undefined {
    return getXattr(this.handle.fd, COMPRESSION_XATTR);
  }

  sync(): void {
    syncBtrfs(this.handle);
  }

  subvolume(): Subvolume {
    return subvolumeOf(this.handle);
  }

  subvolumes(): ListedSubvolume[] {
    return ifPermitted(() => listSubvolumes(this.trees)) ?? reachableSubvolumes(this.handle);
  }

  reach(fromTop: Buffer): Buffer | undefined {
    this.entrances ??= [
      { path: this.path, fromTop: pathFromTop(this.trees, this.location) },
      ...mountsOfFilesystem(this.handle).map(({ mountPoint, root }) => ({
        path: mountPoint,
        fromTop: root.subarray(1),
      })),
    ];
    for (const entrance of this.entrances) {
      const rest = entrance.fromTop && pathBelow(entrance.fromTop, fromTop);
      if (rest) return joinPath(entrance.path, rest);
    }
    return undefined;
  }

  devices(): MemberDevice[] {
    const { fsid, metadataUuid } = filesystemInfo(this.handle);
    return listDevices(this.handle).map(({ devid, path, totalBytes, bytesUsed, fsid: own }) => ({
      devid,
      path,
      totalBytes,
      bytesUsed,
      deviceBytes: path ? (blockDeviceSize(path) ?? totalBytes) : 0,
      isSeed: own !== undefined && own !== fsid && own !== metadataUuid,
    }));
  }

  deviceErrors(devid: bigint, reset: boolean): DeviceErrors {
    return deviceErrors(this.handle, devid, reset);
  }

  spaces(): SpaceInfo[] {
    return spaceInfo(this.handle);
  }

  available(): number {
    const { bavail, bsize } = statfsSync(this.path);
    return bavail * bsize;
  }

  allocationFigures(): Record<string, Record<string, number>> {
    const figuresOf = (kind: string): Record<string, number> =>
      Object.fromEntries(
        ALLOCATION_FIGURES.flatMap((name) => {
          const value = this.sysfsNumber(`allocation/${kind}/${name}`);
          return value === undefined ? [] : [[name, value]];
        }),
      );
    const kinds = listPseudoDirectory(sysfsPath(this.handle, "allocation"));
    const present = ["data", "metadata", "mixed", "system"].filter((kind) => kinds.includes(kind));
    return Object.fromEntries(present.map((kind) => [kind, figuresOf(kind)]));
  }

  zones(): Zones | undefined {
    if (!hasFlag(featureFlags(this.handle).incompatFlags, Incompat.ZONED)) return undefined;
    const unusable = (kind: bigint): number | undefined => {
      const folder = { [`${BlockGroupFlag.DATA}`]: "data", [`${BlockGroupFlag.METADATA}`]: "metadata" }[`${kind}`];
      return this.sysfsNumber(`allocation/${folder ?? "system"}/bytes_zone_unusable`);
    };
    // A stripe is one zone, whether the device's or an emulated one. The system space is rarely more than one.
    const stripeSize = ifPermitted(() => zoneSizeOf(readChunkLayout(this.trees)));
    const system = this.spaces().find(({ flags }) => hasFlag(flags, BlockGroupFlag.SYSTEM));
    return { size: stripeSize ?? system?.totalBytes ?? 0, unusable };
  }

  quota(): QuotaState | undefined {
    const names = listPseudoDirectory(sysfsPath(this.handle, "qgroups"));
    // Before Linux 5.9, sysfs says nothing of quotas.
    if (names.length === 0) return ifPermitted(() => storedQuotaState(this.trees));
    if (this.sysfsNumber("qgroups/enabled") === 0) return undefined;
    return {
      mode: readSysfs(this.handle, "qgroups/mode") === "squota" ? "squota" : "qgroup",
      inconsistent: this.sysfsNumber("qgroups/inconsistent") === 1,
      overrideLimits: this.sysfsNumber("quota_override") === 1,
      dropSubtreeThreshold: this.sysfsNumber("qgroups/drop_subtree_threshold"),
      totalCount: names.filter((name) => /^\d+_\d+$/.test(name)).length,
      levelZeroCount: names.filter((name) => name.startsWith("0_")).length,
    };
  }

  rescanPosition(): bigint | undefined {
    return quotaRescanPosition(this.handle);
  }

  extentUsers(logical: number, { wholeExtent = false, room }: UserSearch): ExtentUser[] {
    const { users, missed } = usersOfAddress(this.handle, logical, wholeExtent, room);
    if (missed === 0) return users;
    const count = users.length + missed;
    throw new BtrfsError("unsupported", `${count} places use ${logical}, more than the kernel lists; use --image`);
  }

  walk(job: JobOptions): WalkedFile {
    return walkMounted(this.handle.fd, this.path, job);
  }

  private sysfsNumber(file: string): number | undefined {
    const text = readSysfs(this.handle, file);
    return text === undefined ? undefined : Number(text);
  }
}

/** The paths of this machine, with `makeView` around each that is opened. */
export function mountedAccess<V extends View>(makeView: (handle: BtrfsHandle) => V): Access<V> {
  const what = (path: Buffer): string => `cannot access '${showName(path)}'`;
  return {
    isImage: false,
    open: (path, action, options) => withBtrfs(path, (handle) => action(makeView(handle)), options),
    typeOf(path) {
      const status = attempt(what(path), () => statSync(path, { throwIfNoEntry: false }));
      return status && (status.isDirectory() ? "directory" : status.isFile() ? "file" : "other");
    },
    realPath: (path) => attempt(what(path), () => realpathSync.native(path, "buffer")),
  };
}

export const mountedViews = mountedAccess((handle) => new MountedView(handle));
