// What the reports need beyond a `TreeReader`. A mounted filesystem and an image each implement it.
import {
  type DevStatsItem,
  errnoOf,
  type InodeId,
  type JobOptions,
  type ListedSubvolume,
  type SpaceInfo,
  type Subvolume,
  type TreeReader,
  type Uuid,
  type ValueOf,
} from "@btrfs-toolbox/core";
import type { MappedExtent } from "@btrfs-toolbox/linux";

export interface MemberDevice {
  readonly devid: bigint;
  /** None for a missing device. */
  readonly path?: Buffer;
  /** What the filesystem may use of it. */
  readonly totalBytes: number;
  /** What chunks take of it. */
  readonly bytesUsed: number;
  /** Its whole size; 0 when it is missing. */
  readonly deviceBytes: number;
  readonly isSeed: boolean;
}

export type DeviceErrors = ValueOf<typeof DevStatsItem>;

export interface Zones {
  readonly size: number;
  /** Written and since freed, in the block groups of one kind: of no use until their zones are reset. */
  unusable(kind: bigint): number | undefined;
}

export interface QuotaState {
  readonly mode: "qgroup" | "squota";
  readonly inconsistent: boolean;
  /** These two are settings of a mount. */
  readonly overrideLimits?: boolean;
  readonly dropSubtreeThreshold?: number;
  readonly totalCount: number;
  readonly levelZeroCount: number;
}

/** A place in a file that shows an extent. */
export interface ExtentUser extends InodeId {
  readonly offset: bigint;
}

export interface UserSearch {
  /** Any part of the extent counts, not only the byte asked for. */
  readonly wholeExtent?: boolean;
  /** A first guess at the bytes that the kernel's answer takes. */
  readonly room?: number;
}

/** A regular file or a directory, during a walk. */
export interface WalkedFile {
  readonly isDirectory: boolean;
  /** Given where it may be met again: equal for the names of one file. */
  readonly identity?: string;
  /** Its regular files and directories. Each is valid until the next is taken. */
  children(): Iterable<readonly [name: Buffer, file: WalkedFile]>;
  mapExtents(visit: (extent: MappedExtent) => void): void;
}

/** A filesystem, seen from one path in it. */
export interface View {
  /** The path, as it was given. */
  readonly path: Buffer;
  readonly location: InodeId;
  /** On a mounted filesystem, only root can read them. */
  readonly trees: TreeReader;
  readonly fsid: Uuid;
  readonly compatRoFlags: bigint;
  readonly pageSize: number;
  /** Whether the path is a mount point, or an image's top directory. */
  isTop(): boolean;
  label(): Buffer;
  /** The `compression` property of the path. */
  compression(): Buffer | undefined;
  /** Brings `trees` up to date with what has been written. */
  sync(): void;
  /** The subvolume that holds the path. */
  subvolume(): Subvolume;
  /** By id. An ordinary user sees those within reach through the path's mount. */
  subvolumes(): ListedSubvolume[];
  /** A path by which the user reaches what lies at `fromTop` below the top level. None if that is not mounted. */
  reach(fromTop: Buffer): Buffer | undefined;
  devices(): MemberDevice[];
  deviceErrors(devid: bigint, reset: boolean): DeviceErrors;
  spaces(): SpaceInfo[];
  /** What `df` calls available. Only the kernel knows it. */
  available(): number | undefined;
  /** What the kernel keeps count of for each kind of chunk, under its names. An image has none. */
  allocationFigures(): Record<string, Record<string, number>>;
  zones(): Zones | undefined;
  quota(): QuotaState | undefined;
  /** The logical address that a quota rescan has reached, while one is under way. */
  rescanPosition(): bigint | undefined;
  extentUsers(logical: number, search: UserSearch): ExtentUser[];
  walk(job: JobOptions): WalkedFile;
}

/** Paths of this machine, or paths inside one image. Symlinks are followed. */
export interface Access<V extends View = View> {
  readonly isImage: boolean;
  /** The path has to be a directory, or with `files` may be a regular file. The view ends with `action`. */
  open<T>(path: Buffer, action: (view: V) => T, options?: { readonly files?: boolean }): T;
  /** Undefined where nothing exists. */
  typeOf(path: Buffer): "directory" | "file" | "other" | undefined;
  realPath(path: Buffer): Buffer;
}

/** Undefined where an ordinary user may not ask. */
export function ifPermitted<T>(action: () => T): T | undefined {
  try {
    return action();
  } catch (error) {
    if (errnoOf(error) === "EPERM") return undefined;
    throw error;
  }
}
