// From what the user asked for to what the builder needs. Everything that can be refused without a device is, here.
import {
  BtrfsError,
  type BuildSettings,
  checksumKindNamed,
  chooseFeatures,
  featureFlags,
  isBlockSize,
  isCompressing,
  KiB,
  LABEL_SIZE,
  loadChecksum,
  NIL_UUID,
  type Profile,
  parseCompression,
  parseUuid,
  profileNamed,
  reproducibleClock,
  showName,
  sourceDateEpoch,
  systemClock,
  type Uuid,
} from "@btrfs-toolbox/core";
import type { MkfsOptions } from "./options.ts";

export type Settings = Omit<BuildSettings, "members"> & { readonly deviceUuids: readonly Uuid[] };

export const invalid = (message: string): BtrfsError => new BtrfsError("invalid-argument", message);

export const hasSource = ({ rootdir, tar }: MkfsOptions): boolean => rootdir !== undefined || tar !== undefined;

function chooseSizes({ sectorSize = 4 * KiB, ...options }: MkfsOptions, isMixed: boolean) {
  const { nodeSize = isMixed ? sectorSize : Math.max(16 * KiB, sectorSize) } = options;
  for (const [name, size] of Object.entries({ sector: sectorSize, node: nodeSize })) {
    if (!isBlockSize(size)) throw invalid(`the ${name} size ${size} is not a power of two from 4K to 64K`);
  }
  if (nodeSize < sectorSize) throw invalid(`the node size ${nodeSize} is below the sector size ${sectorSize}`);
  if (isMixed && nodeSize !== sectorSize) {
    throw invalid(`mixed block groups need equal node and sector sizes, not ${nodeSize} and ${sectorSize}`);
  }
  return { nodeSize, sectorSize };
}

function chooseProfiles({ data, metadata, onWarning }: MkfsOptions, devices: number, isMixed: boolean) {
  const profileFor = (kind: string, name: string): Profile => {
    const profile = profileNamed(name);
    if (!profile) throw invalid(`unknown ${kind} profile '${showName(name)}'`);
    if (profile.minDevices <= devices) return profile;
    throw invalid(`${profile.name} for ${kind} needs at least ${profile.minDevices} devices, not ${devices}`);
  };
  const forMixed = isMixed ? (data ?? metadata ?? "single") : undefined;
  const dataProfile = profileFor("data", data ?? forMixed ?? "single");
  const metadataProfile = profileFor("metadata", metadata ?? forMixed ?? (devices > 1 ? "raid1" : "dup"));
  if (isMixed && dataProfile !== metadataProfile)
    throw invalid("mixed block groups need one profile for data and metadata");
  const both = [dataProfile, metadataProfile];
  if (both.some(({ parity }) => parity > 0)) onWarning?.("the kernel's raid5 and raid6 can lose data in a power cut");
  if (devices > 1 && both.some(({ name }) => name === "dup"))
    onWarning?.("dup keeps both copies on one of the devices");
  if (metadataProfile.tolerates < dataProfile.tolerates)
    onWarning?.("metadata survives the loss of fewer devices than data");
  return { dataProfile, metadataProfile };
}

function checkedUuid(text: string | undefined): Uuid | undefined {
  const uuid = text === undefined ? undefined : parseUuid(text);
  if (text !== undefined && (!uuid || uuid === NIL_UUID)) throw invalid(`'${showName(text)}' is not a usable UUID`);
  return uuid;
}

function checkedLabel(text: Buffer | string = ""): Buffer {
  const label = Buffer.from(text);
  if (label.length >= LABEL_SIZE)
    throw invalid(`the label has ${label.length} bytes, past the limit of ${LABEL_SIZE - 1}`);
  if (label.includes("\n") || label.includes(0)) throw invalid("a label cannot hold a newline or a zero byte");
  return label;
}

function checkCombination(options: MkfsOptions, compresses: boolean): void {
  const { rootdir, tar, subvolumes, inodeFlags, reflink, shrink, slack, owner, dedupe } = options;
  if (rootdir !== undefined && tar !== undefined) throw invalid("--rootdir and --tar cannot be used together");
  if (reflink && rootdir === undefined) throw invalid("--reflink needs --rootdir");
  const forFiles = { compress: compresses, subvol: subvolumes?.length, "inode-flags": inodeFlags?.length };
  const [used] = Object.entries({ ...forFiles, shrink, slack, dedupe }).find(([, value]) => value) ?? [];
  if (used && !hasSource(options)) throw invalid(`--${used} needs --rootdir or --tar`);
  for (const id of owner ? [owner.uid, owner.gid] : []) {
    if (!Number.isInteger(id) || id < 0 || id >= 2 ** 32 - 1) throw invalid(`${id} is no user or group id`);
  }
  for (const size of [options.byteCount, slack]) {
    if (size !== undefined && !(Number.isSafeInteger(size) && size >= 0)) throw invalid(`${size} is no size`);
  }
}

export async function chooseSettings(options: MkfsOptions, devices: number): Promise<Settings> {
  const { onProgress, onWarning, signal, owner, dedupe, slack } = options;
  if (devices === 0) throw invalid("a filesystem needs a device");
  const compression = options.compress === undefined ? undefined : parseCompression(options.compress);
  checkCombination(options, isCompressing(compression));
  const kind = checksumKindNamed(options.checksum ?? "crc32c");
  if (!kind)
    throw invalid(`unknown checksum '${showName(options.checksum ?? "")}'; use crc32c, xxhash, sha256 or blake2`);
  const features = chooseFeatures([...(options.features ?? []), ...(options.mixed ? ["mixed-bg"] : [])], onWarning);
  const isMixed = features.has("mixed-bg");

  const fsid = checkedUuid(options.uuid) ?? systemClock.newUuid("filesystem");
  const epoch = options.sourceDateEpoch ?? sourceDateEpoch();
  const clock = epoch === undefined ? systemClock : reproducibleClock(epoch, fsid);
  const deviceUuid = checkedUuid(options.deviceUuid);
  if (deviceUuid && devices > 1) throw invalid("--device-uuid is for a filesystem on one device");
  return {
    ...{ onProgress, onWarning, signal, owner, dedupe, slack, compression, fsid, clock },
    ...featureFlags(features),
    ...chooseSizes(options, isMixed),
    ...chooseProfiles(options, devices, isMixed),
    label: checkedLabel(options.label),
    checksum: await loadChecksum(kind.type),
    deviceUuids: Array.from({ length: devices }, (_, index) => deviceUuid ?? clock.newUuid(`device ${index + 1}`)),
    shrink: options.shrink || slack !== undefined,
    mustTakeFiles: !hasSource(options) || Boolean(slack),
    zerosAreHoles: epoch !== undefined,
  };
}
