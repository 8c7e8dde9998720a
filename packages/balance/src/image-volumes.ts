import {
  BtrfsError,
  type Device,
  type Filesystem,
  isSeed,
  type JobOptions,
  metadataUuidOf,
  requireWritable,
  type SpaceInfo,
  showName,
  tryReadSuperblock,
} from "@btrfs-toolbox/core";
import {
  type ChangeSession,
  memberPaths,
  openDevice,
  type Placement,
  selectPartition,
  sharesBytes,
} from "@btrfs-toolbox/host";
import type { BalanceOutcome, BalanceRequest } from "./balance/request.ts";
import { balanceGoal } from "./balance/select.ts";
import { addImageDevice, removeImageDevice, requireEverythingReadable } from "./device/image.ts";
import { type RelocateOptions, relocate } from "./relocate/relocate.ts";
import { replaceImageDevice } from "./replace/image.ts";
import { resizeImage, smallestImageSize } from "./resize/image.ts";
import { imageLayout, type Layout } from "./space/layout.ts";
import type { MemberDevice, NewDevice, Replacement, Volumes } from "./volumes.ts";

export interface ImageSettings extends Placement {
  /** The session writes to an overlay, which is spared the file data. */
  readonly dryRun?: boolean;
}

export class ImageVolumes implements Volumes {
  readonly name: string;
  readonly sizeUnit: number;

  constructor(
    readonly filesystem: Filesystem,
    private readonly session: Pick<ChangeSession, "openNewDevice">,
    private readonly settings: ImageSettings = {},
  ) {
    this.name = filesystem.name;
    this.sizeUnit = filesystem.zoneSize ?? filesystem.sectorSize;
  }

  members(): MemberDevice[] {
    const { devItems, volume, superblock } = this.filesystem;
    return Array.from(devItems.values(), ({ devid, totalBytes, fsid }) => ({
      devid,
      name: volume.devices.get(devid)?.name,
      size: totalBytes,
      isSeed: isSeed(superblock) || fsid !== metadataUuidOf(superblock),
    }));
  }

  async memberAt(path: Buffer): Promise<bigint | undefined> {
    const device = openDevice(path);
    try {
      const found = await tryReadSuperblock(selectPartition(device, this.settings));
      if (found instanceof BtrfsError) return undefined;
      const { devid, uuid } = found.devItem;
      if (this.filesystem.devItems.get(devid)?.uuid !== uuid) return undefined;
      if (this.filesystem.volume.devices.has(devid)) return devid;
      throw new BtrfsError("missing-device", `${device.name} is device ${devid}; name it with --image as well`);
    } finally {
      device.close();
    }
  }

  spaces(): SpaceInfo[] {
    const spaces = new Map<bigint, SpaceInfo>();
    for (const { chunk, used } of this.layout().groups) {
      const { totalBytes = 0, usedBytes = 0 } = spaces.get(chunk.type) ?? {};
      spaces.set(chunk.type, { flags: chunk.type, totalBytes: totalBytes + chunk.length, usedBytes: usedBytes + used });
    }
    return [...spaces.values()];
  }

  layout(): Layout {
    return imageLayout(this.filesystem);
  }

  async balance(request: BalanceRequest, job: JobOptions): Promise<BalanceOutcome> {
    const options = this.options(`cannot balance '${this.name}'`, job);
    // A member that was only forgotten would be left behind.
    requireWritable(this.filesystem, request.force ? ["missing-device"] : []);
    requireEverythingReadable(this.filesystem, options.subject);
    const layout = this.layout();
    const relocated = await relocate(this.filesystem, balanceGoal(layout, request), options);
    return { state: "finished", relocated, considered: layout.groups.length };
  }

  addDevice(wanted: NewDevice, job: JobOptions): Promise<void> {
    for (const { devid } of this.filesystem.missingDevices) {
      job.onWarning?.(`device ${devid} is missing; should it come back, it will need a scrub`);
    }
    return addImageDevice(this.filesystem, this.openStranger(wanted.path), wanted);
  }

  removeDevice(devid: bigint, subject: string, job: JobOptions): Promise<void> {
    return removeImageDevice(this.filesystem, devid, this.options(subject, job));
  }

  replaceDevice(replacement: Replacement, job: JobOptions): Promise<void> {
    const target = this.openStranger(replacement.target.path);
    return replaceImageDevice(
      this.filesystem,
      target,
      replacement,
      this.options(`cannot replace device ${replacement.devid}`, job),
    );
  }

  smallestSize(devid: bigint): number {
    requireWritable(this.filesystem);
    return smallestImageSize(this.filesystem, devid);
  }

  resize(devid: bigint, size: number | "max", job: JobOptions): Promise<void> {
    return resizeImage(this.filesystem, devid, size, this.options(`unable to resize '${this.name}'`, job));
  }

  /** No lock would keep a seed from being wiped, or any member where there are no locks. */
  private openStranger(path: Buffer): Device {
    if (memberPaths(this.filesystem).some((member) => sharesBytes(member, path))) {
      throw new BtrfsError("busy", `${showName(path)} is a device of this filesystem already`);
    }
    return this.session.openNewDevice(path);
  }

  private options(subject: string, job: JobOptions): RelocateOptions {
    return { ...job, subject, copiesData: !this.settings.dryRun };
  }
}
