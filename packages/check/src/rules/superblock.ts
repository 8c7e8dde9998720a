// The superblocks, and the devices that they are on.
import {
  BlockGroupFlag,
  BtrfsError,
  CompatRo,
  chunkKey,
  decodeChunkItem,
  decodeSystemChunks,
  encodeChunkItem,
  flagNames,
  hasFlag,
  Incompat,
  isPowerOfTwo,
  isSeed,
  type Member,
  metadataUuidOf,
  SuperFlag,
  sum,
  superblockCopies,
  TreeId,
  tryReadSuperblock,
  unknownFlags,
} from "@btrfs-toolbox/core";
import { type Inspection, ifReadable } from "../inspection.ts";

const UNFINISHED =
  SuperFlag.CHANGING_FSID | SuperFlag.CHANGING_BG_TREE | SuperFlag.CHANGING_DATA_CSUM | SuperFlag.CHANGING_META_CSUM;

async function checkCopies(inspection: Inspection, { device, superblock }: Member): Promise<void> {
  for (const copy of superblockCopies(device, superblock.devItem.totalBytes)) {
    const found = await tryReadSuperblock(device, copy);
    if (!(found instanceof BtrfsError) || inspection.isMetadataOnly) continue;
    // A cut while a device grows can leave a spare copy unwritten, and the next commit writes it.
    if (found.code === "not-btrfs" && copy > 0) inspection.warn(found.message);
    else inspection.report("superblock-copy", found.message, { copy });
  }
}

function checkSystemChunks(inspection: Inspection): void {
  const { superblock, volume } = inspection.filesystem;
  const listed = ifReadable(() => decodeSystemChunks(superblock));
  if (!listed) {
    inspection.report("superblock", "the superblock's list of system chunks cannot be decoded");
    return;
  }
  for (const chunk of listed) {
    const data = inspection.get(TreeId.CHUNK_TREE, chunkKey(chunk.start));
    const item = data && ifReadable(() => decodeChunkItem(data));
    // mkfs has always filled in these hints differently in the two places.
    const hints = { ioAlign: chunk.ioAlign, ioWidth: chunk.ioWidth, subStripes: chunk.subStripes };
    if (item && encodeChunkItem({ ...item, ...hints }).equals(encodeChunkItem(chunk))) continue;
    const kind = item ? "superblock" : "chunk";
    inspection.report(kind, `the superblock and the chunk tree disagree on the system chunk at ${chunk.start}`);
  }
  for (const { start, type } of volume.chunks) {
    if (hasFlag(type, BlockGroupFlag.SYSTEM) === listed.some((chunk) => chunk.start === start)) continue;
    inspection.report("superblock", `the superblock's list of system chunks is wrong about the chunk at ${start}`);
  }
}

function checkFields(inspection: Inspection): void {
  const { filesystem } = inspection;
  const { superblock } = filesystem;
  const complain = (text: string): void => inspection.report("superblock", `the superblock ${text}`);
  const unknown = unknownFlags(SuperFlag, superblock.flags);
  if (unknown !== 0n) complain(`has the unknown flags 0x${unknown.toString(16)}`);
  if (superblock.leafSize !== superblock.nodeSize) complain(`has the leaf size ${superblock.leafSize}`);
  if (!isPowerOfTwo(superblock.stripeSize)) complain(`has the stripe size ${superblock.stripeSize}`);
  const isChangingFsid = hasFlag(superblock.flags, SuperFlag.CHANGING_FSID | SuperFlag.CHANGING_FSID_V2);
  if (!isChangingFsid && superblock.devItem.fsid !== metadataUuidOf(superblock)) {
    complain(`describes a device of the filesystem ${superblock.devItem.fsid}`);
  }
  const hasBasis = filesystem.hasCompatRo(CompatRo.FREE_SPACE_TREE_VALID) && filesystem.hasIncompat(Incompat.NO_HOLES);
  if (filesystem.hasCompatRo(CompatRo.BLOCK_GROUP_TREE) && !hasBasis) {
    complain("has the block-group-tree feature without free-space-tree and no-holes");
  }
  if (filesystem.hasIncompat(Incompat.MIXED_GROUPS) && superblock.nodeSize !== superblock.sectorSize) {
    complain("has mixed block groups, but nodes that are larger than sectors");
  }
  for (const name of flagNames(SuperFlag, superblock.flags & UNFINISHED)) {
    inspection.warn(`a change by btrfstune is unfinished (${name}); run it again to complete it`);
  }
}

function checkDevices(inspection: Inspection): void {
  const { superblock, devItems, volume, members, sectorSize, missingDevices } = inspection.filesystem;
  const complain = (text: string): void => inspection.report("superblock-totals", `the superblock ${text}`);
  if (superblock.numDevices !== devItems.size)
    complain(`counts ${superblock.numDevices} devices, not ${devItems.size}`);
  const total = sum(devItems.values(), ({ totalBytes }) => totalBytes);
  if (superblock.totalBytes < total) complain(`counts ${superblock.totalBytes} bytes, but the devices have ${total}`);
  for (const { devid } of missingDevices) inspection.warn(`device ${devid} is missing`);
  for (const { devid, totalBytes, uuid, fsid } of devItems.values()) {
    const device = volume.devices.get(devid);
    const own = members.find((member) => member.device === device)?.superblock;
    if (totalBytes % sectorSize !== 0) inspection.warn(`the size of device ${devid} is not a whole number of sectors`);
    if (!device || !own) continue;
    if (device.size < totalBytes && !hasFlag(superblock.flags, SuperFlag.METADUMP)) {
      inspection.report(
        "device-size",
        `${device.name} has ${device.size} bytes, but device ${devid} had ${totalBytes}`,
      );
    }
    const isOwn = isSeed(own) || fsid === metadataUuidOf(own) || hasFlag(own.flags, SuperFlag.CHANGING_FSID);
    if (uuid !== own.devItem.uuid || !isOwn) {
      inspection.report("chunk", `the chunk tree and the superblock of ${device.name} disagree on its UUIDs`);
    }
  }
  if (!devItems.has(superblock.devItem.devid) && superblock.devItem.devid !== 0n) {
    inspection.report("chunk", `the chunk tree does not list device ${superblock.devItem.devid}`);
  }
}

export async function checkSuperblocks(inspection: Inspection): Promise<void> {
  const { members, volume, superblock } = inspection.filesystem;
  for (const member of members) {
    // Opening lets any device pass when it is told to bear with a damaged chunk tree.
    if (member.superblock.fsid !== superblock.fsid && ![...volume.devices.values()].includes(member.device)) {
      throw new BtrfsError(
        "invalid-argument",
        `${member.device.name} is not a device of the filesystem ${superblock.fsid}`,
      );
    }
    await checkCopies(inspection, member);
  }
  checkFields(inspection);
  checkSystemChunks(inspection);
  checkDevices(inspection);
}
