import {
  BtrfsError,
  COMPRESSION_XATTR,
  compareBigints,
  type Device,
  DevStatsItem,
  damaged,
  type Filesystem,
  findItem,
  findPath,
  findSubvolume,
  hasFlag,
  type InodeId,
  ItemType,
  joinPath,
  type ListedSubvolume,
  listSubvolumes,
  Mode,
  makeKey,
  metadataUuidOf,
  modeType,
  ObjectId,
  PLACEHOLDER_INODE,
  pathFromTop,
  QgroupStatusFlag,
  readInode,
  readQuotaStatus,
  readXattrs,
  resolvePath,
  type SpaceInfo,
  type Subvolume,
  showName,
  TreeId,
  type Uuid,
  untilZero,
} from "@btrfs-toolbox/core";
import { extentUsers } from "./image-extents.ts";
import { imageSpaces, imageZones } from "./image-spaces.ts";
import { walkImage } from "./image-walk.ts";
import { splitLast, TOP_PATH } from "./paths.ts";
import { storedQuotaState } from "./quota-state.ts";
import type {
  Access,
  DeviceErrors,
  ExtentUser,
  MemberDevice,
  QuotaState,
  UserSearch,
  View,
  WalkedFile,
  Zones,
} from "./view.ts";

/** A device's name is its path, escaped, and then any words on its partition. */
function unescapedName({ name, openedAs: path }: Device): Buffer {
  return path ? Buffer.concat([path, Buffer.from(name.slice(showName(path).length))]) : Buffer.from(name);
}

export class ImageView implements View {
  constructor(
    readonly trees: Filesystem,
    readonly path: Buffer,
    readonly location: InodeId,
  ) {}

  get fsid(): Uuid {
    return this.trees.superblock.fsid;
  }

  get compatRoFlags(): bigint {
    return this.trees.superblock.compatRoFlags;
  }

  /** Of a machine that would have made this filesystem. */
  get pageSize(): number {
    return this.trees.sectorSize;
  }

  isTop(): boolean {
    return this.location.tree === TreeId.FS_TREE && this.location.inode === ObjectId.ROOT_DIR;
  }

  label(): Buffer {
    return untilZero(this.trees.superblock.label);
  }

  compression(): Buffer | undefined {
    return readXattrs(this.trees, this.location).find(({ name }) => name.toString() === COMPRESSION_XATTR)?.value;
  }

  /** Nothing waits in memory. */
  sync(): void {}

  subvolume(): Subvolume {
    const found = findSubvolume(this.trees, this.location.tree);
    if (!found) throw damaged(`subvolume ${this.location.tree} has no root item`);
    return found;
  }

  subvolumes(): ListedSubvolume[] {
    return listSubvolumes(this.trees);
  }

  reach(fromTop: Buffer): Buffer {
    return joinPath(TOP_PATH, fromTop);
  }

  devices(): MemberDevice[] {
    const { devItems, volume, superblock } = this.trees;
    return [...devItems.values()]
      .sort((a, b) => compareBigints(a.devid, b.devid))
      .map(({ devid, totalBytes, bytesUsed, fsid }) => {
        const device = volume.devices.get(devid);
        const isSeed = fsid !== metadataUuidOf(superblock);
        return {
          devid,
          path: device && unescapedName(device),
          totalBytes,
          bytesUsed,
          deviceBytes: device?.size ?? 0,
          isSeed,
        };
      });
  }

  deviceErrors(devid: bigint, reset: boolean): DeviceErrors {
    if (reset) throw new BtrfsError("unsupported", "error counters are reset only on a mounted filesystem");
    const item = findItem(this.trees, TreeId.DEV_TREE, makeKey(ObjectId.DEV_STATS, ItemType.PERSISTENT_ITEM, devid));
    return DevStatsItem.read(Buffer.concat([item?.data ?? Buffer.alloc(0)], DevStatsItem.size));
  }

  spaces(): SpaceInfo[] {
    return imageSpaces(this.trees);
  }

  available(): undefined {
    return undefined;
  }

  allocationFigures(): Record<string, never> {
    return {};
  }

  zones(): Zones | undefined {
    return imageZones(this.trees);
  }

  quota(): QuotaState | undefined {
    return storedQuotaState(this.trees);
  }

  rescanPosition(): bigint | undefined {
    const status = readQuotaStatus(this.trees);
    return status && hasFlag(status.flags, QgroupStatusFlag.RESCAN) ? status.rescan : undefined;
  }

  extentUsers(logical: number, { wholeExtent = false }: UserSearch): ExtentUser[] {
    return extentUsers(this.trees, logical, wholeExtent);
  }

  walk(): WalkedFile {
    return walkImage(this.trees, this.location);
  }
}

/** The paths inside an image, with `makeView` around each that is opened. They start at the top-level subvolume. */
export function imageAccess<V extends View>(
  filesystem: Filesystem,
  makeView: (path: Buffer, location: InodeId) => V,
): Access<V> {
  const typeAt = (id: InodeId): number =>
    id.inode === PLACEHOLDER_INODE ? Mode.DIR : modeType(readInode(filesystem, id).mode);
  function realPath(path: Buffer): Buffer {
    const id = resolvePath(filesystem, path);
    const { parent, name } = splitLast(path);
    if (id.inode === PLACEHOLDER_INODE) return joinPath(realPath(parent), name);
    const fromTop = pathFromTop(filesystem, id);
    if (!fromTop) throw damaged(`the names of '${showName(path)}' do not lead back to the top`);
    return joinPath(TOP_PATH, fromTop);
  }
  return {
    isImage: true,
    open(path, action, { files = false } = {}) {
      const location = resolvePath(filesystem, path);
      const type = typeAt(location);
      if (type === Mode.DIR || (files && type === Mode.FILE)) return action(makeView(path, location));
      throw new BtrfsError("invalid-argument", `not a ${files ? "file or " : ""}directory: ${showName(path)}`);
    },
    typeOf(path) {
      const id = findPath(filesystem, path);
      const type = id && typeAt(id);
      return id && (type === Mode.DIR ? "directory" : type === Mode.FILE ? "file" : "other");
    },
    realPath,
  };
}

export function imageViews(filesystem: Filesystem): Access {
  return imageAccess(filesystem, (path, location) => new ImageView(filesystem, path, location));
}
