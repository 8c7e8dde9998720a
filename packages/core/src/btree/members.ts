// Decides which devices make up one filesystem, and whose superblock speaks for it.
import type { Device } from "../device/index.ts";
import { BtrfsError } from "../errors.ts";
import { hasFlag, type Superblock, SuperFlag } from "../format/index.ts";
import { readSuperblock } from "../volume/index.ts";
import type { Member } from "./filesystem.ts";

/** Opens further devices of this machine whose superblock `wanted` accepts. */
export type MemberSearch = (wanted: (superblock: Superblock) => boolean, role: "sibling" | "seed") => Promise<Device[]>;

export function isSeed(superblock: Superblock): boolean {
  return hasFlag(superblock.flags, SuperFlag.SEEDING);
}

/** Says that the other members may have another UUID, because a change of it was interrupted. */
export function isChangingUuid(superblock: Superblock): boolean {
  return hasFlag(superblock.flags, SuperFlag.CHANGING_FSID | SuperFlag.CHANGING_FSID_V2);
}

/** A copy of an array has the same device UUIDs, and after `btrfstune -m` the same metadata UUID: only this differs. */
export function maySpeakForOneFilesystem(a: Superblock, b: Superblock): boolean {
  return a.fsid === b.fsid || isChangingUuid(a) || isChangingUuid(b);
}

/** Adds devices to `members`. Two copies of one member are refused, since there is no telling which is meant. */
export async function addMembers(members: Member[], devices: readonly Device[], copy = 0): Promise<void> {
  for (const device of devices) {
    const superblock = await readSuperblock(device, copy);
    const { devid, uuid } = superblock.devItem;
    const twin = members.find(({ superblock: { devItem } }) => devItem.devid === devid && devItem.uuid === uuid);
    if (twin) {
      const names = `${twin.device.name} and ${device.name}`;
      throw new BtrfsError(
        "invalid-argument",
        `${names} are both device ${devid} of ${superblock.fsid}; name only one`,
      );
    }
    members.push({ device, superblock });
  }
}

/** A sprout outranks its seeds. After a power cut, some members may be one commit behind. */
export function leadingMember(members: readonly Member[]): Member {
  const [first, ...rest] = members;
  if (!first) throw new BtrfsError("invalid-argument", "no device was given");
  const sprouts = members.filter(({ superblock }) => !isSeed(superblock));
  return (sprouts.length > 0 ? sprouts : rest).reduce((best, member) => {
    const isSameFilesystem = maySpeakForOneFilesystem(member.superblock, best.superblock);
    const isNewer = member.superblock.generation > best.superblock.generation;
    return isNewer && (isSameFilesystem || sprouts.length === 0) ? member : best;
  }, sprouts[0] ?? first);
}
