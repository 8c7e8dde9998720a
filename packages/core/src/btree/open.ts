import { loadChecksum, loadTransitionalChecksum } from "../checksum/index.ts";
import type { Device } from "../device/index.ts";
import { BtrfsError, damaged, isUnreadable } from "../errors.ts";
import {
  DevItem,
  decodeChunkItem,
  decodeSystemChunks,
  flagNames,
  hasFlag,
  Incompat,
  ItemType,
  metadataUuidOf,
  type Superblock,
  SuperFlag,
  TreeId,
  toAddress,
  type Uuid,
  unknownFlags,
} from "../format/index.ts";
import { identityChunk, makeChunk, Volume } from "../volume/index.ts";
import { BlockReader, type Tolerance } from "./block-reader.ts";
import { Filesystem, type Member } from "./filesystem.ts";
import { addMembers, isSeed, leadingMember, type MemberSearch, maySpeakForOneFilesystem } from "./members.ts";
import { readableBackupRoot, withNextStep } from "./next-step.ts";

export interface OpenOptions {
  /** Which copy of the superblock to believe: 0, 1 or 2. */
  readonly superblockCopy?: number;
  /** Use the root tree or chunk tree whose root is at this address, whatever its generation. */
  readonly treeRoot?: number;
  readonly chunkRoot?: number;
  /** Use the newest of the superblock's backup roots that can be read. */
  readonly useBackupRoot?: boolean;
  readonly tolerate?: Tolerance;
  /** Hears of damage in the chunk tree, and the opening goes on with the chunks that are left. */
  readonly onChunkDamage?: (error: BtrfsError) => void;
  readonly searchMembers?: MemberSearch;
}

/** They change where things are stored, and were never more than experimental. */
const UNREADABLE_FEATURES = Incompat.EXTENT_TREE_V2 | Incompat.RAID_STRIPE_TREE;

function requireReadable({ device, superblock }: Member): void {
  const unknown = unknownFlags(Incompat, superblock.incompatFlags);
  const names = flagNames(Incompat, superblock.incompatFlags & UNREADABLE_FEATURES);
  if (unknown !== 0n) names.push(`0x${unknown.toString(16)}`);
  if (names.length > 0) {
    throw new BtrfsError("unsupported", `${device.name} uses features that are not supported: ${names.join(", ")}`);
  }
}

/** Brings in the members with these device UUIDs: those that were given, then what a search finds. */
async function attach(filesystem: Filesystem, wanted: ReadonlyMap<bigint, Uuid>, options: OpenOptions): Promise<void> {
  const { members, volume, blocks } = filesystem;
  const isWanted = ({ devItem }: Superblock): boolean =>
    wanted.get(devItem.devid) === devItem.uuid && !volume.devices.has(devItem.devid);
  const attachGiven = (): void => {
    for (const { device, superblock } of members) {
      if (!isWanted(superblock) || !mayJoin(superblock, filesystem.superblock, options)) continue;
      volume.devices.set(superblock.devItem.devid, device);
      blocks.fsids.add(metadataUuidOf(superblock));
    }
  };
  attachGiven();
  if (!options.searchMembers || [...wanted.keys()].every((devid) => volume.devices.has(devid))) return;
  for (const role of ["sibling", "seed"] as const) {
    const fits = (found: Superblock): boolean =>
      role === "seed" ? isSeed(found) : maySpeakForOneFilesystem(found, filesystem.superblock);
    await addMembers(members, await options.searchMembers((found) => isWanted(found) && fits(found), role));
    attachGiven();
  }
}

function mayJoin(member: Superblock, leader: Superblock, options: OpenOptions): boolean {
  return maySpeakForOneFilesystem(member, leader) || isSeed(member) || options.tolerate?.fsid === true;
}

async function loadChunks(filesystem: Filesystem, options: OpenOptions): Promise<void> {
  const { volume, superblock, devItems } = filesystem;
  const refuse = (error: BtrfsError): never => {
    throw withNextStep(error, filesystem, TreeId.CHUNK_TREE);
  };
  const onDamage = options.onChunkDamage ?? refuse;
  const tolerating = (action: () => void): void => {
    try {
      action();
    } catch (error) {
      if (!isUnreadable(error)) throw error;
      onDamage(error);
    }
  };

  tolerating(() => {
    for (const chunk of decodeSystemChunks(superblock)) volume.setChunk(makeChunk(chunk));
  });
  const stripes = volume.chunks.flatMap((chunk) => chunk.stripes);
  await attach(filesystem, new Map(stripes.map(({ devid, devUuid }) => [devid, devUuid])), options);

  const { chunkRoot } = options;
  if (chunkRoot !== undefined) filesystem.tree(TreeId.CHUNK_TREE).root = { bytenr: chunkRoot };
  for (const { key, data } of filesystem.tree(TreeId.CHUNK_TREE).items({ onUnreadable: onDamage })) {
    tolerating(() => {
      if (key.type === ItemType.DEV_ITEM) devItems.set(key.offset, DevItem.read(data));
      if (key.type !== ItemType.CHUNK_ITEM) return;
      volume.setChunk(makeChunk({ ...decodeChunkItem(data), start: toAddress(key.offset) }));
    });
  }
  await attach(filesystem, new Map([...devItems].map(([devid, { uuid }]) => [devid, uuid])), options);
}

function useBackupRoot(filesystem: Filesystem): void {
  const backup = readableBackupRoot(filesystem);
  if (!backup) {
    throw damaged(`none of the backup roots of ${filesystem.name} can be read; 'btrfs-find-root' looks for older ones`);
  }
  filesystem.tree(TreeId.ROOT_TREE).root = backup;
}

/** A device that the chunk tree does not list was given by mistake, unless it is the target of a replacement. */
function rejectStrangers(filesystem: Filesystem, options: OpenOptions): void {
  const attached = new Set(filesystem.volume.devices.values());
  for (const { device, superblock } of filesystem.members) {
    if (attached.has(device) || (superblock.devItem.devid === 0n && superblock.fsid === filesystem.superblock.fsid))
      continue;
    // A damaged chunk tree may have lost the item of a true member.
    if (options.onChunkDamage && mayJoin(superblock, filesystem.superblock, options)) continue;
    throw new BtrfsError(
      "invalid-argument",
      `${device.name} is not a device of the filesystem ${filesystem.superblock.fsid}`,
    );
  }
}

async function gatherMembers(members: Member[], devices: readonly Device[], options: OpenOptions): Promise<Member> {
  await addMembers(members, devices, options.superblockCopy);
  const { fsid, numDevices } = leadingMember(members).superblock;
  if (options.searchMembers && members.length < numDevices) {
    const isKnown = (uuid: Uuid): boolean => members.some(({ superblock }) => superblock.devItem.uuid === uuid);
    await addMembers(
      members,
      await options.searchMembers((found) => found.fsid === fsid && !isKnown(found.devItem.uuid), "sibling"),
    );
  }
  return leadingMember(members);
}

async function load(leader: Member, members: Member[], options: OpenOptions): Promise<Filesystem> {
  requireReadable(leader);
  const { superblock } = leader;
  // Half way through a change of UUID or of checksum, blocks have either.
  const isChangingFsid = hasFlag(superblock.flags, SuperFlag.CHANGING_FSID);
  const tolerance = isChangingFsid ? { ...options.tolerate, fsid: true } : options.tolerate;
  const isChangingChecksum = hasFlag(superblock.flags, SuperFlag.CHANGING_META_CSUM);
  const checksum = await (isChangingChecksum ? loadTransitionalChecksum : loadChecksum)(superblock.checksumType);
  const blocks = new BlockReader(new Volume(), superblock.nodeSize, checksum, tolerance);
  const filesystem = new Filesystem({ ...superblock }, members, blocks);
  blocks.fsids.add(metadataUuidOf(superblock));
  blocks.volume.devices.set(superblock.devItem.devid, leader.device);
  if (hasFlag(superblock.flags, SuperFlag.METADUMP)) {
    // 'btrfs-image -o' put each block at its logical address, whatever the chunk tree says.
    blocks.volume.setChunk(identityChunk(superblock.devItem, superblock.sectorSize));
    filesystem.devItems.set(superblock.devItem.devid, superblock.devItem);
  } else await loadChunks(filesystem, options);
  // A member that only the chunk tree led to may be a commit ahead.
  return leadingMember(members) === leader ? filesystem : load(leadingMember(members), members, options);
}

/**
 * Reads the superblocks and the chunk tree; every other tree is read when asked for. Members may be missing.
 * The filesystem owns the devices from then on. If opening fails, they are closed.
 */
export async function openFilesystem(devices: readonly Device[], options: OpenOptions = {}): Promise<Filesystem> {
  const members: Member[] = [];
  try {
    const filesystem = await load(await gatherMembers(members, devices, options), members, options);
    rejectStrangers(filesystem, options);
    if (options.useBackupRoot) useBackupRoot(filesystem);
    if (options.treeRoot !== undefined) filesystem.tree(TreeId.ROOT_TREE).root = { bytenr: options.treeRoot };
    return filesystem;
  } catch (error) {
    for (const device of new Set([...devices, ...members.map((member) => member.device)])) device.close();
    throw error;
  }
}
