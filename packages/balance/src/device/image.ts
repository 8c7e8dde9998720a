// Adding and removing the devices of an unmounted filesystem.
import {
  alignDown,
  BlockGroupFlag,
  BtrfsError,
  DevItem,
  type Device,
  devItemKey,
  eraseSuperblock,
  type Filesystem,
  formatSize,
  Incompat,
  ItemType,
  isSeed,
  type Key,
  MiB,
  makeKey,
  maxBigint,
  metadataUuidOf,
  NIL_UUID,
  ObjectId,
  Profiles,
  planChunk,
  requireWritable,
  requireZoneSize,
  SUPERBLOCK_LOG_ZONES,
  SuperFlag,
  superblockCopies,
  type Transaction,
  TreeId,
  transact,
  tryReadSuperblock,
  writeSuperblock,
} from "@btrfs-toolbox/core";
import { refuseOverwriting } from "@btrfs-toolbox/host";
import { copyChunk } from "../relocate/copy.ts";
import { keepRedundancy, type RelocateOptions, relocate } from "../relocate/relocate.ts";
import { imageLayout, isWritableIn, kindOf } from "../space/layout.ts";
import { withoutSuperblocks } from "../space/model.ts";
import type { NewDevice } from "../volumes.ts";
import { wipeNewDevice } from "./new-device.ts";
import { ONLY_WRITABLE_DEVICE, TOO_FEW_DEVICES } from "./rules.ts";

const SMALLEST_DEVICE = 16 * MiB;
/** It has to take system chunks and new metadata at once. */
const SMALLEST_SPROUT = 64 * MiB;

export const deviceStatsKey = (devid: bigint): Key => makeKey(ObjectId.DEV_STATS, ItemType.PERSISTENT_ITEM, devid);

/** So that nothing takes the device for a member any more. */
export function eraseSuperblocks(device: Device): void {
  for (const copy of superblockCopies(device)) eraseSuperblock(device, copy);
  device.flush();
}

/** Throws when a block group in use has lost more devices than its profile allows. */
export function requireEverythingReadable(filesystem: Filesystem, subject: string): void {
  for (const { chunk, used } of imageLayout(filesystem).groups) {
    const { profile, stripes } = chunk;
    // Each run of stripes mirrors the same bytes; with parity they all stand together.
    const width = profile.parity > 0 ? stripes.length : profile.copies;
    for (let first = 0; first < stripes.length && used > 0; first += width) {
      const lost = stripes.slice(first, first + width).filter(({ devid }) => !filesystem.volume.devices.has(devid));
      if (lost.length <= (profile.parity || profile.copies - 1)) continue;
      const what = `the ${profile.label} chunk at ${chunk.start} cannot be read without device ${lost[0]?.devid}`;
      throw new BtrfsError("missing-device", `${subject}: ${what}; name that with --image`);
    }
  }
}

/** The same trees under a new UUID. The kernel reads the chunk tree before it looks for seeds, so that moves now. */
function sprout(transaction: Transaction, item: DevItem): void {
  const { filesystem, chunks, space } = transaction;
  const { superblock, volume, devItems, members, sectorSize } = filesystem;
  const seedUuid = metadataUuidOf(superblock);
  superblock.fsid = item.fsid;
  superblock.metadataUuid = NIL_UUID;
  superblock.incompatFlags &= ~Incompat.METADATA_UUID;
  superblock.flags &= ~SuperFlag.SEEDING;
  filesystem.blocks.fsids.add(item.fsid);
  devItems.set(item.devid, item);

  for (const { chunk: old } of imageLayout(transaction.committed).groups) {
    const profile = old.profile.copies + old.profile.parity > 1 ? Profiles.dup : Profiles.single;
    chunks.targetProfiles.set(kindOf(old), profile);
  }
  for (const old of volume.chunks.filter((chunk) => kindOf(chunk) === BlockGroupFlag.SYSTEM)) {
    const { start, length } = old;
    const spaces = chunks.deviceSpaces().map((one) => ({ ...one, free: withoutSuperblocks(one.free) }));
    const kind = BlockGroupFlag.SYSTEM;
    const chunk = planChunk(spaces, {
      start,
      length,
      minLength: length,
      kind,
      profile: chunks.profileFor(kind),
      sectorSize,
    });
    if (!chunk) throw new BtrfsError("no-space", "the new device is too small for the seed's system chunks");
    copyChunk(filesystem, chunk, { copiesData: true, onCopied: () => {} });
    space.restripeGroup(chunk);
  }
  // The kernel refuses a seed that has changed since.
  for (const { superblock: seed } of members) {
    const own = devItems.get(seed.devItem.devid);
    if (own?.fsid === seedUuid) chunks.setDevItem({ ...own, generation: seed.generation });
  }
}

/** What an addition that was cut off leaves: a superblock of this filesystem, for a device that it does not list. */
async function isLeftOver({ superblock, devItems }: Filesystem, device: Device): Promise<boolean> {
  const found = await tryReadSuperblock(device);
  if (found instanceof BtrfsError || found.fsid !== superblock.fsid) return false;
  return !devItems.has(found.devItem.devid) && found.generation - superblock.generation <= 1n;
}

export async function addImageDevice(filesystem: Filesystem, device: Device, wanted: NewDevice): Promise<void> {
  const { volume, devItems, sectorSize, zoneSize, checksum } = filesystem;
  const isSprouting = isSeed(filesystem.superblock);
  const allow = ["missing-device", "seed"] as const;
  requireWritable(filesystem, isSprouting ? ["seed"] : allow);
  requireZoneSize(device, zoneSize);
  if (isSprouting && zoneSize) {
    throw new BtrfsError("unsupported", `${filesystem.name} is a zoned seed; mount it to add a device`);
  }
  const least = isSprouting ? SMALLEST_SPROUT : Math.max(SMALLEST_DEVICE, (SUPERBLOCK_LOG_ZONES + 1) * (zoneSize ?? 0));
  if (device.size < least) {
    throw new BtrfsError("no-space", `${device.name} has ${formatSize(device.size)}, and needs ${formatSize(least)}`);
  }
  if (!wanted.force && !(await isLeftOver(filesystem, device))) refuseOverwriting(device);
  wipeNewDevice(device, wanted);

  const devid = [...devItems.keys()].reduce(maxBigint) + 1n;
  const add = (transaction: Transaction): void => {
    const { superblock } = filesystem;
    const { clock, chunks } = transaction;
    const item = DevItem.read(
      DevItem.encode({
        devid,
        totalBytes: alignDown(device.size, zoneSize ?? sectorSize),
        ioAlign: sectorSize,
        ioWidth: sectorSize,
        sectorSize,
        uuid: clock.newUuid(`device ${devid}`),
        fsid: isSprouting ? clock.newUuid("sprout") : metadataUuidOf(superblock),
      }),
    );
    volume.devices.set(devid, device);
    keepRedundancy(transaction);
    if (isSprouting) sprout(transaction, item);
    else {
      // It must have a superblock before any other says that it is a member.
      writeSuperblock(device, { ...superblock, devItem: item }, checksum);
    }
    chunks.setDevItem(devItems.get(devid) ?? item);
    superblock.numDevices++;
    superblock.totalBytes += item.totalBytes;
  };
  await transact(filesystem, add, { allow }).catch((error) => {
    volume.devices.delete(devid);
    throw error;
  });
  filesystem.members.push({
    device,
    superblock: { ...filesystem.superblock, devItem: devItems.get(devid) as DevItem },
  });
}

export async function removeImageDevice(
  filesystem: Filesystem,
  devid: bigint,
  options: RelocateOptions,
): Promise<void> {
  const { volume, devItems } = filesystem;
  const allow = ["missing-device"] as const;
  requireWritable(filesystem, allow);
  const others = [...devItems.values()].filter((item) => item.devid !== devid);
  const tooFew = volume.chunks.find(({ profile }) => profile.minDevices > Math.max(1, others.length));
  const isLast = !others.some((item) => isWritableIn(filesystem, item));
  if (tooFew || isLast) {
    const reason = tooFew ? TOO_FEW_DEVICES[tooFew.profile.name] : ONLY_WRITABLE_DEVICE;
    throw new BtrfsError("invalid-argument", `${options.subject}: ${reason}`);
  }
  requireEverythingReadable(filesystem, options.subject);
  await relocate(filesystem, { moving: new Set(), sizes: new Map([[devid, 0]]) }, options);

  const item = devItems.get(devid) as DevItem;
  const leaving = isWritableIn(filesystem, item) ? volume.devices.get(devid) : undefined;
  const remove = (transaction: Transaction): void => {
    keepRedundancy(transaction);
    devItems.delete(devid);
    transaction.remove(TreeId.CHUNK_TREE, devItemKey(devid));
    transaction.remove(TreeId.DEV_TREE, deviceStatsKey(devid));
    filesystem.superblock.numDevices--;
    filesystem.superblock.totalBytes -= item.totalBytes;
  };
  await transact(filesystem, remove, { allow });
  volume.devices.delete(devid);
  if (leaving) eraseSuperblocks(leaving);
}
