import {
  BlockGroupFlag,
  BtrfsError,
  type Device,
  EMULATED_ZONE_SIZE,
  hasFlag,
  Incompat,
  noCowOnZones,
  requireZonedProfile,
  requireZoneSize,
  sliceDevice,
  type Zone,
  ZoneTable,
} from "@btrfs-toolbox/core";
import type { MkfsOptions } from "./options.ts";
import type { Settings } from "./settings.ts";

/** What a zoned device, or the feature, changes in the settings. Ordinary devices take the size of the others' zones. */
export function chooseZones(
  { incompat, dataProfile, metadataProfile }: Omit<Settings, "deviceUuids">,
  devices: readonly Device[],
  options: MkfsOptions,
): { incompat: bigint; zoneSize?: number } {
  const native = devices.find(({ zones }) => zones);
  if (!native && !hasFlag(incompat, Incompat.ZONED)) return { incompat };
  const zoneSize = native?.zones?.size ?? EMULATED_ZONE_SIZE;
  for (const device of devices) requireZoneSize(device, zoneSize);
  if (hasFlag(incompat, Incompat.MIXED_GROUPS)) {
    throw new BtrfsError("unsupported", "a zoned filesystem cannot have mixed block groups: a zone holds one kind");
  }
  requireZonedProfile(BlockGroupFlag.METADATA, metadataProfile);
  requireZonedProfile(BlockGroupFlag.DATA, dataProfile);
  if (options.inodeFlags?.some(({ flags }) => flags.includes("nodatacow"))) throw noCowOnZones();
  if (native && !hasFlag(incompat, Incompat.ZONED)) options.onZoned?.(native.name);
  return { incompat: incompat | Incompat.ZONED, zoneSize };
}

/** For measuring how large a device would have to be: it goes on with zones like its last. */
export function endless(device: Device): Device {
  const { zones } = device;
  if (!zones) return device;
  const report = (start: number): Zone[] => [{ ...zones.at(Math.min(start, device.size - zones.size)), start }];
  return { ...sliceDevice(device, 0), zones: new ZoneTable(device.name, zones.size, { report }) };
}
