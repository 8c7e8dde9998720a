import { statSync } from "node:fs";
import {
  attempt,
  BtrfsError,
  errnoOf,
  hasFlag,
  Incompat,
  type JobOptions,
  readChunkLayout,
  requireZoneSize,
  type SpaceInfo,
  SystemError,
  showName,
  zoneSizeOf,
} from "@btrfs-toolbox/core";
import { describeBlockDevice, openDevice, refuseOverwriting } from "@btrfs-toolbox/host";
import {
  type BtrfsHandle,
  deviceInfo,
  featureFlags,
  filesystemInfo,
  ifAccessible,
  listDevices,
  readSysfs,
  spaceInfo,
  VolumeArguments,
  VolumeArgumentsV2,
  VolumeFlag,
  VolumeIoctl,
  volumeArgumentsById,
} from "@btrfs-toolbox/linux";
import { startBalance } from "./balance/mounted.ts";
import type { BalanceOutcome, BalanceRequest } from "./balance/request.ts";
import { wipeNewDevice } from "./device/new-device.ts";
import { ONLY_WRITABLE_DEVICE, requireLargeEnough, TOO_FEW_DEVICES } from "./device/rules.ts";
import { type ExclusiveOperation, supervise, Turn } from "./kernel-job.ts";
import { replaceStatus, runReplace } from "./replace/mounted.ts";
import { type Layout, readLayout } from "./space/layout.ts";
import { isWritable, type MemberDevice, type NewDevice, type Replacement, type Volumes } from "./volumes.ts";

const CANCEL = Buffer.from("cancel");

/** By what the ioctl returns. */
const REMOVAL_REFUSALS: Readonly<Record<number, string | undefined>> = {
  1: TOO_FEW_DEVICES.raid1,
  2: TOO_FEW_DEVICES.raid10,
  3: TOO_FEW_DEVICES.raid5,
  4: TOO_FEW_DEVICES.raid6,
  5: "unable to remove the dev_replace target dev",
  7: ONLY_WRITABLE_DEVICE,
  9: TOO_FEW_DEVICES.raid1c3,
  10: TOO_FEW_DEVICES.raid1c4,
};

export class MountedVolumes implements Volumes {
  readonly name: string;
  readonly sizeUnit: number;

  constructor(
    readonly handle: BtrfsHandle,
    /** Whether an operation waits for another that is running. */
    private readonly enqueue = false,
  ) {
    this.name = handle.name;
    this.sizeUnit = filesystemInfo(handle).sectorSize;
  }

  members(): MemberDevice[] {
    const { fsid, metadataUuid } = filesystemInfo(this.handle);
    return listDevices(this.handle)
      .filter(({ devid }) => devid !== 0n)
      .map(({ devid, path, totalBytes, fsid: own = fsid }) => ({
        devid,
        name: path && readSysfs(this.handle, `devinfo/${devid}/missing`) !== "1" ? showName(path) : undefined,
        size: totalBytes,
        isSeed: own !== fsid && own !== metadataUuid,
      }));
  }

  async memberAt(path: Buffer): Promise<bigint | undefined> {
    const status = attempt(`cannot access '${showName(path)}'`, () => statSync(path));
    const isSame = (other: Buffer): boolean => ifAccessible(() => statSync(other))?.rdev === status.rdev;
    return listDevices(this.handle).find((device) => status.isBlockDevice() && device.path && isSame(device.path))
      ?.devid;
  }

  spaces(): SpaceInfo[] {
    return spaceInfo(this.handle);
  }

  layout(): Layout {
    const { sectorSize, nodeSize } = filesystemInfo(this.handle);
    const writable = this.members().filter(isWritable);
    return readLayout({
      reader: this.handle,
      sectorSize,
      nodeSize,
      compatRoFlags: featureFlags(this.handle).compatRoFlags,
      isMounted: true,
      isWritable: (item) => writable.some(({ devid }) => devid === item.devid),
    });
  }

  turn(operation: ExclusiveOperation, job: JobOptions): Turn {
    return new Turn(this.handle, operation, this.enqueue, job);
  }

  balance(request: BalanceRequest, job: JobOptions): Promise<BalanceOutcome> {
    return startBalance(this.handle, request, this.turn("balance", job), job);
  }

  async addDevice(device: NewDevice, job: JobOptions): Promise<void> {
    const turn = this.turn("device add", job);
    await turn.wait();
    const argument = VolumeArguments.encode({ name: this.prepare(device, 0, job) });
    const what = `error adding device '${showName(device.path)}'`;
    await turn.take(() => VolumeIoctl.ADD_DEV.callAsync(this.handle.fd, argument, what));
  }

  async removeDevice(devid: bigint, subject: string, job: JobOptions): Promise<void> {
    const { handle } = this;
    const allocated = (): number => deviceInfo(handle, devid)?.bytesUsed ?? 0;
    const total = allocated();
    const argument = volumeArgumentsById(VolumeFlag.DEVICE_BY_ID, devid);
    const code = await this.turn("device remove", job).take(() =>
      supervise(VolumeIoctl.RM_DEV_V2.callAsync(handle.fd, argument, subject), job, {
        stop: () => this.cancel("device remove"),
        progress: () => ({ phase: `emptying device ${devid}`, unit: "bytes", done: total - allocated(), total }),
      }),
    );
    if (code !== 0) throw new BtrfsError("invalid-argument", `${subject}: ${REMOVAL_REFUSALS[code] ?? `code ${code}`}`);
  }

  /** All of a replacement that is quick. It gives the name under which the kernel is to know the target. */
  async prepareReplacement({ devid, target }: Replacement, job: JobOptions): Promise<Buffer> {
    await this.turn("device replace", job).wait();
    return this.prepare(target, deviceInfo(this.handle, devid)?.totalBytes ?? 0, job);
  }

  async replaceDevice(replacement: Replacement, job: JobOptions): Promise<void> {
    const targetName = await this.prepareReplacement(replacement, job);
    await this.turn("device replace", job).take(() => runReplace(this.handle, { ...replacement, targetName }, job));
  }

  smallestSize(): number {
    const hint = "'btrfs inspect-internal min-dev-size' tells how far a mounted filesystem shrinks";
    throw new BtrfsError("unsupported", `resizing to 'min' needs --image; ${hint}`);
  }

  async resize(devid: bigint, size: number | "max", job: JobOptions): Promise<void> {
    const argument = VolumeArguments.encode({ name: Buffer.from(`${devid}:${size}`) });
    await this.turn("resize", job).take(() =>
      supervise(VolumeIoctl.RESIZE.callAsync(this.handle.fd, argument, `unable to resize '${this.name}'`), job, {
        stop: () => this.cancel("resize"),
      }),
    );
  }

  /** Ends an operation that anyone has started. Fails with ENOTCONN when there is none. */
  cancel(operation: "device remove" | "resize"): void {
    const what = `cannot cancel the ${operation} on '${this.name}'`;
    try {
      if (operation === "resize")
        VolumeIoctl.RESIZE.call(this.handle.fd, VolumeArguments.encode({ name: CANCEL }), what);
      else VolumeIoctl.RM_DEV_V2.call(this.handle.fd, VolumeArgumentsV2.encode({ name: CANCEL }), what);
    } catch (error) {
      // This is how the kernel says that it has worked.
      if (errnoOf(error) === "ECANCELED") return;
      throw errnoOf(error) === "ENOTCONN" ? new SystemError("ENOTCONN", `${what}, as none is running`) : error;
    }
  }

  private zoneSize(): number | undefined {
    const isZoned = hasFlag(featureFlags(this.handle).incompatFlags, Incompat.ZONED);
    return isZoned ? zoneSizeOf(readChunkLayout(this.handle)) : undefined;
  }

  /** Wipes a block device and lets go of it, for the kernel to take. Gives its canonical path. */
  private prepare(wanted: NewDevice, leastSize: number, job: JobOptions): Buffer {
    // Asking this is as privileged as what follows, so an ordinary user fails before anything is wiped.
    replaceStatus(this.handle);
    const device = openDevice(wanted.path, { writable: true, onWarning: job.onWarning });
    try {
      if (!device.isBlockDevice) {
        throw new BtrfsError("invalid-argument", `${device.name} is not a block device; attach it with losetup`);
      }
      requireLargeEnough(device.name, device.size, leastSize);
      if (device.zones) requireZoneSize(device, this.zoneSize());
      if (!wanted.force) refuseOverwriting(device);
      wipeNewDevice(device, wanted);
      const known = describeBlockDevice(device)?.path;
      return known && ifAccessible(() => statSync(known)) ? Buffer.from(known) : wanted.path;
    } finally {
      device.close();
    }
  }
}
