import { BtrfsError, type Superblock, tryReadSuperblock } from "@btrfs-toolbox/core";
import { listCandidateDevices } from "./block-devices.ts";
import { openDevice } from "./open-device.ts";

export interface ScannedDevice {
  readonly path: string;
  readonly superblock: Superblock;
}

/** The block devices of this machine that hold btrfs and that this user can read. */
export async function scanBlockDevices(): Promise<ScannedDevice[]> {
  const found: ScannedDevice[] = [];
  for (const path of listCandidateDevices()) {
    try {
      const device = openDevice(path);
      const superblock = await tryReadSuperblock(device).finally(() => device.close());
      if (!(superblock instanceof BtrfsError)) found.push({ path, superblock });
    } catch (error) {
      if (!(error instanceof BtrfsError)) throw error;
    }
  }
  return found;
}
