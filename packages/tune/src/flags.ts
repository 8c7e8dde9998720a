// Changes to the superblock alone. They need no free space, and so work on an image that is quite full.
import {
  BtrfsError,
  type Filesystem,
  Incompat,
  isSeed,
  publishSuperblock,
  requireWritable,
  type Superblock,
  SuperFlag,
  withFlag,
} from "@btrfs-toolbox/core";

export function enableFeatures(filesystem: Filesystem, incompat: bigint, evenOnSeed = false): void {
  requireWritable(filesystem, evenOnSeed ? ["seed"] : []);
  filesystem.superblock.incompatFlags |= incompat;
  publishSuperblock(filesystem);
}

/** Without the devices of a seed that it grew from. */
function ownSuperblocks({ members, superblock: { fsid } }: Filesystem): Superblock[] {
  return members.map(({ superblock }) => superblock).filter((superblock) => superblock.fsid === fsid);
}

/** Whether every device says so already. After an interruption only some do. */
export function hasSeeding(filesystem: Filesystem, seeding: boolean): boolean {
  return ownSuperblocks(filesystem).every((superblock) => isSeed(superblock) === seeding);
}

export function setSeeding(filesystem: Filesystem, seeding: boolean): void {
  requireWritable(filesystem, ["seed"]);
  if (seeding && filesystem.hasIncompat(Incompat.METADATA_UUID)) {
    const message = `${filesystem.name} cannot be a seed while it has a separate metadata UUID; 'btrfstune -u' ends that`;
    throw new BtrfsError("unsupported", message);
  }
  filesystem.superblock.flags = withFlag(filesystem.superblock.flags, SuperFlag.SEEDING, seeding);
  publishSuperblock(filesystem);
}
