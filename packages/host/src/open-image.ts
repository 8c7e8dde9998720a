import {
  type Device,
  type Filesystem,
  hasFlag,
  type MemberSearch,
  type OpenOptions,
  openFilesystem,
  readSuperblockBytes,
  Superblock,
  SuperFlag,
} from "@btrfs-toolbox/core";
import type { Path } from "@btrfs-toolbox/linux";
import { type OpenDeviceOptions, openDevice } from "./open-device.ts";
import { type Placement, selectPartition } from "./partition.ts";
import { type ScannedDevice, scanBlockDevices } from "./scan.ts";

export interface ImageOptions extends Placement, Omit<OpenDeviceOptions, "create">, Omit<OpenOptions, "searchMembers"> {
  /** Whether a block device's fellow members are looked for among the other block devices. They are by default. */
  readonly scan?: boolean;
  /** With `writable`: a seed is opened only for reading, and so may be read-only or in use. */
  readonly sparesSeeds?: boolean;
  /** Put around each device before anything reads or writes it. */
  readonly wrap?: (device: Device) => Device;
}

export interface OpenedDevices {
  readonly devices: Device[];
  readonly searchMembers?: MemberSearch;
}

function holdsSeed(path: Path, placement: Placement): boolean {
  const whole = openDevice(path);
  try {
    const bytes = readSuperblockBytes(selectPartition(whole, placement));
    return bytes !== undefined && hasFlag(Superblock.get.flags(bytes), SuperFlag.SEEDING);
  } finally {
    whole.close();
  }
}

/** Opens images or block devices, each narrowed to its btrfs partition. If one fails, none stays open. */
export function openImageDevices(paths: readonly Path[], options: ImageOptions = {}): OpenedDevices {
  const { wrap = (device) => device, scan = true } = options;
  let hasBlockDevice = false;

  function openAll(wanted: readonly { path: Path; writable?: boolean }[], placement: Placement): Device[] {
    const opened: Device[] = [];
    try {
      for (const { path, writable } of wanted) {
        const whole = openDevice(path, { writable, onWarning: options.onWarning });
        hasBlockDevice ||= whole.isBlockDevice;
        opened.push(whole);
        opened[opened.length - 1] = Object.assign(wrap(selectPartition(whole, placement)), {
          openedAs: Buffer.from(path),
        });
      }
      return opened;
    } catch (error) {
      for (const device of opened) device.close();
      throw error;
    }
  }

  let scanned: Promise<ScannedDevice[]> | undefined;
  const searchMembers: MemberSearch = async (isWanted, role) => {
    scanned ??= scanBlockDevices();
    const found = (await scanned).filter(({ superblock }) => isWanted(superblock));
    // A sprout's seed is never written, and may be read-only or in use by other sprouts.
    return openAll(
      found.map(({ path }) => ({ path, writable: options.writable && role === "sibling" })),
      {},
    );
  };
  const devices = openAll(
    paths.map((path) => ({ path, writable: options.writable && !(options.sparesSeeds && holdsSeed(path, options)) })),
    options,
  );
  return { devices, searchMembers: scan && hasBlockDevice ? searchMembers : undefined };
}

/** Opens the filesystem on these paths. With `writable` the devices are held exclusively until it is closed. */
export async function openImage(paths: readonly Path[], options: ImageOptions = {}): Promise<Filesystem> {
  const { devices, searchMembers } = openImageDevices(paths, options);
  return await openFilesystem(devices, { ...options, searchMembers });
}

/** The files and block devices that a filesystem was opened from, those found by a scan too. */
export function memberPaths({ members }: Filesystem): Buffer[] {
  return members.flatMap(({ device }) => device.openedAs ?? []);
}
