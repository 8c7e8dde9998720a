// Mending that needs nothing but superblocks, and so works where no tree can be read.
import {
  BtrfsError,
  type Device,
  findSignatures,
  isSeed,
  type JobOptions,
  leadingMember,
  loadChecksum,
  type Member,
  openFilesystem,
  readSuperblock,
  SUPERBLOCK_OFFSETS,
  type Superblock,
  superblockCopies,
  TreeId,
  tryReadSuperblock,
  writeSuperblock,
} from "@btrfs-toolbox/core";
import type { OpenedDevices } from "@btrfs-toolbox/host";

/** A device, with the best of its superblocks. Copies are numbered from 0. */
export interface SurveyedMember extends Member {
  readonly good: number[];
  readonly bad: number[];
}

const isValid = (copy: Superblock | BtrfsError): copy is Superblock => !(copy instanceof BtrfsError);

function copiesOf({ device, superblock }: Member): number[] {
  return superblockCopies(device, superblock.devItem.totalBytes);
}

/**
 * A device is judged by its own copies alone: giving it a fellow member's newer superblock would hide that it has
 * missed commits.
 */
async function survey(device: Device, job: JobOptions): Promise<SurveyedMember> {
  const copies = await Promise.all(SUPERBLOCK_OFFSETS.map((_, copy) => tryReadSuperblock(device, copy)));
  // Further on, an earlier and larger filesystem may have left copies. Where none is valid, this throws the reason.
  const first = copies.find(isValid) ?? (await readSuperblock(device));
  const isOwn = (copy?: Superblock | BtrfsError): copy is Superblock =>
    copy !== undefined && isValid(copy) && copy.fsid === first.fsid && copy.devItem.uuid === first.devItem.uuid;
  const superblock = copies.filter(isOwn).reduce((best, copy) => (copy.generation > best.generation ? copy : best));
  const isGood = (index: number): boolean => isOwn(copies[index]) && copies[index].generation === superblock.generation;
  const all = copiesOf({ device, superblock });
  const foreign = first === copies[0] ? undefined : findSignatures(device).find(({ type }) => type !== "btrfs");
  if (foreign) job.onWarning?.(`${device.name} starts with ${foreign.description}, which recovering btrfs will damage`);
  return { device, superblock, good: all.filter(isGood), bad: all.filter((index) => !isGood(index)) };
}

function requireOneFilesystem(members: readonly Member[]): void {
  const { fsid } = leadingMember(members).superblock;
  for (const [index, { device, superblock }] of members.entries()) {
    if (superblock.fsid !== fsid && !isSeed(superblock)) {
      throw new BtrfsError("invalid-argument", `${device.name} is not a device of the filesystem ${fsid}`);
    }
    const twin = members.slice(0, index).find((other) => other.superblock.devItem.uuid === superblock.devItem.uuid);
    if (!twin) continue;
    throw new BtrfsError(
      "invalid-argument",
      `${twin.device.name} and ${device.name} are copies of one device; name only one`,
    );
  }
}

/** The devices that were named, and their fellow members among the block devices. */
export async function surveyMembers(opened: OpenedDevices, job: JobOptions = {}): Promise<SurveyedMember[]> {
  const members: SurveyedMember[] = [];
  for (const device of opened.devices) members.push(await survey(device, job));
  const { fsid, numDevices } = leadingMember(members).superblock;
  const isWanted = (found: Superblock): boolean =>
    found.fsid === fsid && members.every(({ superblock }) => superblock.devItem.uuid !== found.devItem.uuid);
  const siblings = members.length < numDevices ? await opened.searchMembers?.(isWanted, "sibling") : undefined;
  for (const device of siblings ?? []) members.push(await survey(device, job));
  requireOneFilesystem(members);
  return members;
}

/** Copy by copy, so that each device has a whole one at any moment. */
async function writeCopies(members: readonly (Member & { readonly bad: number[] })[]): Promise<void> {
  for (const copy of SUPERBLOCK_OFFSETS.keys()) {
    for (const { device, superblock, bad } of members) {
      if (!bad.includes(copy)) continue;
      writeSuperblock(device, superblock, await loadChecksum(superblock.checksumType), [copy]);
      device.flush();
    }
  }
}

/** Overwrites each device's bad superblocks with its best. */
export function recoverSuperblocks(members: readonly SurveyedMember[]): Promise<void> {
  return writeCopies(members);
}

/** A sprout's seeds are never written. */
function ownMembers(members: readonly SurveyedMember[], job: JobOptions): SurveyedMember[] {
  const { fsid, numDevices } = leadingMember(members).superblock;
  if (members.length < numDevices) {
    job.onWarning?.(`only ${members.length} of ${numDevices} devices are here; the others stay as they are`);
  }
  return members.filter(({ superblock }) => superblock.fsid === fsid);
}

/** Gives up what was fsynced since the last commit. */
export function zeroLog(members: readonly SurveyedMember[], job: JobOptions = {}): Promise<void> {
  return writeCopies(
    ownMembers(members, job).map((member) => ({
      device: member.device,
      superblock: { ...member.superblock, logRoot: 0, logRootLevel: 0 },
      bad: member.superblock.logRoot === 0 ? member.bad : copiesOf(member),
    })),
  );
}

/** Overwrites each device's other superblocks with this copy, once its trees have been seen to be there. */
export async function selectSuperblock(
  members: readonly SurveyedMember[],
  copy: number,
  job: JobOptions = {},
): Promise<void> {
  const own = ownMembers(members, job).map(({ device }) => device);
  const filesystem = await openFilesystem(
    members.map(({ device }) => device),
    { superblockCopy: copy },
  );
  filesystem.tree(TreeId.ROOT_TREE).rootBlock();
  const chosen = filesystem.members.filter(({ device }) => own.includes(device));
  await writeCopies(chosen.map((member) => ({ ...member, bad: copiesOf(member).filter((other) => other !== copy) })));
}
