import { type BigIntStats, closeSync, constants, fstatSync, openSync, statSync } from "node:fs";
import { attempt, BtrfsError, errnoOf, FileDevice, type JobOptions, showName } from "@btrfs-toolbox/core";
import {
  type BlockDevice,
  blockDeviceByName,
  blockDeviceByNumber,
  discardBlocks,
  ifAccessible,
  isAvailable,
  type Path,
  punchHole,
  seekData,
  tryLock,
} from "@btrfs-toolbox/linux";
import { describeBlockDevice } from "./block-devices.ts";
import { type DeviceUse, describeUse, findHeldLoop, findUse } from "./device-use.ts";
import { identify } from "./footprint.ts";
import { warnOnce } from "./warn-once.ts";
import { ZonedDevice } from "./zoned-device.ts";

export interface OpenDeviceOptions extends Pick<JobOptions, "onWarning"> {
  readonly writable?: boolean;
  /** With `writable`: makes an empty image file where nothing exists. */
  readonly create?: boolean;
}

/** Small enough for a slow disk to answer a signal between two requests. */
const DISCARD_STEP = 2 ** 30;

class WritableDevice extends FileDevice {
  /** Present on image files, where it punches a hole, and on block devices that support it. */
  readonly discard?: (position: number, length: number) => void;

  constructor(fd: number, name: string) {
    super(fd, name);
    const block = describeBlockDevice(this);
    if (!isAvailable() || (this.isBlockDevice && !block?.supportsDiscard)) return;
    const unit = block?.logicalBlockSize ?? 1;
    const release = block ? discardBlocks : punchHole;
    this.discard = (position, length) => {
      const end = Math.floor(Math.min(position + length, this.size) / unit) * unit;
      try {
        for (let at = Math.ceil(position / unit) * unit; at < end; at += DISCARD_STEP) {
          release(fd, at, Math.min(DISCARD_STEP, end - at), `cannot discard ${name} at byte ${at}`);
        }
      } catch (error) {
        // Discarding is advice, which a filesystem or a drive may decline.
        if (!["ENOTSUP", "ENOSYS", "EREMOTEIO"].includes(errnoOf(error) ?? "")) throw error;
      }
    };
  }

  zerosAt(position: number): number {
    if (this.isBlockDevice || !isAvailable()) return 0;
    return Number(seekData(this.fd, BigInt(position), `cannot read ${this.name}`) ?? this.size) - position;
  }
}

function requireImageOrDevice(stats: BigIntStats, name: string): void {
  if (stats.isFile() || stats.isBlockDevice()) return;
  const kinds = { directory: stats.isDirectory(), pipe: stats.isFIFO(), socket: stats.isSocket() };
  const kind = Object.entries(kinds).find(([, matches]) => matches)?.[0] ?? "character device";
  throw new BtrfsError("invalid-argument", `${name} is a ${kind}, not an image file or a block device`);
}

function refuseUse(name: string, use: DeviceUse | undefined): void {
  if (!use) return;
  const wayOut = { mounted: "unmount it first", swap: "run swapoff first", held: "release it first" }[use.kind];
  throw new BtrfsError("busy", `${describeUse(name, use)}; ${wayOut}`);
}

/** Whether another command is writing the image under a loop device, or under the loop device of a partition. */
function isBackingLocked(device: BlockDevice | undefined): boolean {
  const disk = device?.partitionOf ? blockDeviceByName(device.partitionOf.disk) : device;
  const backingFile = disk?.loop?.backingFile;
  if (!backingFile || !isAvailable() || identify(backingFile)?.rdev !== 0n) return false;
  const fd = ifAccessible(() => openSync(backingFile, constants.O_RDONLY | constants.O_NONBLOCK));
  if (fd === undefined) return false;
  const isFree = ifAccessible(() => tryLock(fd, "shared", "cannot lock"));
  closeSync(fd);
  return isFree === false;
}

function lock(fd: number, stats: BigIntStats, name: string, options: OpenDeviceOptions): void {
  const locked = isAvailable() ? ifAccessible(() => tryLock(fd, "exclusive", `cannot lock ${name}`)) : undefined;
  // O_EXCL guards a block device. Its lock only keeps udev away, and udev or `udevadm lock` may be holding it.
  const isTaken = stats.isBlockDevice() ? isBackingLocked(blockDeviceByNumber(stats.rdev)) : locked === false;
  if (isTaken) throw new BtrfsError("busy", `${name} is busy: another command has it open for writing`);
  if (locked || stats.isBlockDevice()) return;
  const reason = isAvailable() ? "on this filesystem" : "without koffi";
  warnOnce(options, `images cannot be locked ${reason}: do not run two commands on one image at once`);
}

function openDescriptor(path: Path, name: string, { writable, create }: OpenDeviceOptions): number {
  // Look first: opening a tape or a terminal has effects, and the kernel's own refusals do not say why.
  const stats = ifAccessible(() => statSync(path, { bigint: true }));
  if (stats) requireImageOrDevice(stats, name);
  if (stats && writable) refuseUse(name, findUse(stats) ?? findHeldLoop(stats));
  // Should the path have become a pipe meanwhile, O_NONBLOCK keeps the call from waiting for a writer.
  let flags = constants.O_NONBLOCK | (writable ? constants.O_RDWR : constants.O_RDONLY);
  if (writable && stats?.isBlockDevice()) flags |= constants.O_EXCL;
  if (writable && create && !stats) flags |= constants.O_CREAT;
  try {
    return attempt(`cannot open ${name}`, () => openSync(path, flags, 0o666));
  } catch (error) {
    if (errnoOf(error) === "EBUSY") refuseUse(name, { kind: "held" });
    throw error;
  }
}

/**
 * Opens an image file or a block device. For writing it is held exclusively until closed, and it is refused as "busy"
 * while any of its bytes are mounted, swapped to or held by another. Readers take no lock.
 */
export function openDevice(path: Path, options: OpenDeviceOptions = {}): FileDevice & Pick<WritableDevice, "discard"> {
  const name = showName(path);
  const fd = openDescriptor(path, name, options);
  try {
    const stats = fstatSync(fd, { bigint: true });
    requireImageOrDevice(stats, name);
    const block = stats.isBlockDevice() ? blockDeviceByNumber(stats.rdev) : undefined;
    if (options.writable) lock(fd, stats, name, options);
    if (options.writable && block?.readOnly) throw new BtrfsError("read-only", `${name} is a read-only device`);
    if (block?.zoneSize) return new ZonedDevice(fd, name, block.zoneSize, block.logicalBlockSize, block.maxActiveZones);
    return options.writable ? new WritableDevice(fd, name) : new FileDevice(fd, name);
  } catch (error) {
    closeSync(fd);
    throw error;
  }
}
