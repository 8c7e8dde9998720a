// All that the caller's thread can ask of the engine's.
import { type ConvertOptions, convert, type RollbackOptions, rollBack } from "@btrfs-toolbox/convert";
import type { Device, JobOptions } from "@btrfs-toolbox/core";
import { openDevice, type Placement, selectPartition } from "@btrfs-toolbox/host";
import { type MkfsOptions, makeFilesystem } from "@btrfs-toolbox/mkfs";
import { type NextPiece, piecesFrom, requireUnaborted, startJob } from "./caller.ts";
import { imageOperations } from "./image-operations.ts";
import { borrow, type Storage } from "./lent-device.ts";

type Conversion = Placement & JobOptions & { readonly dryRun?: boolean };

async function onDevice<T>([storage]: Storage[], options: Conversion, job: (device: Device) => Promise<T>): Promise<T> {
  const { dryRun, onWarning } = options;
  const disk = Buffer.isBuffer(storage)
    ? openDevice(storage, { writable: !dryRun, onWarning })
    : borrow(storage as Exclude<Storage, Buffer>);
  try {
    return await job(selectPartition(disk, options));
  } finally {
    disk.close();
  }
}

export const operations = {
  ...imageOperations,

  async makeFilesystem(storage: Storage[], archive: Buffer | NextPiece | undefined, options: MkfsOptions) {
    const devices = storage.map((one) => (Buffer.isBuffer(one) ? one : borrow(one)));
    const tar = typeof archive === "function" ? piecesFrom(archive) : archive;
    const { uuid, size } = await makeFilesystem(devices, { ...startJob(options), tar });
    return { uuid, size };
  },

  async convert(storage: Storage[], options: Conversion & ConvertOptions) {
    const { uuid } = await onDevice(storage, options, (device) => convert(device, startJob(options)));
    return { uuid };
  },

  rollBack: (storage: Storage[], options: Conversion & RollbackOptions): Promise<void> =>
    onDevice(storage, options, (device) => {
      requireUnaborted(options);
      return rollBack(device, { ...options, onStart: () => requireUnaborted(options) });
    }),
};

export type Operations = typeof operations;
