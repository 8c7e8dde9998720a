import { type Filesystem, firstItem, isSeed, keysOf } from "../btree/index.ts";
import { BtrfsError, damaged } from "../errors.ts";
import {
  CompatRo,
  DevReplaceItem,
  hasFlag,
  Incompat,
  ItemType,
  makeKey,
  ObjectId,
  ReplaceState,
  SuperFlag,
  TreeId,
  unknownFlags,
} from "../format/index.ts";
import { requireZoneSize } from "../volume/index.ts";

/** A state in which a filesystem is not changed, except by the command that exists to mend it. */
export type Obstacle =
  | "missing-device"
  | "short-device"
  | "log"
  | "seed"
  | "balance"
  | "replace"
  | "changing-uuid"
  | "changing-block-groups"
  | "changing-checksum"
  | "metadata-dump";

type Objection = (filesystem: Filesystem) => BtrfsError | false | undefined;

function unfinished(flags: bigint, what: string, command: string): Objection {
  return ({ name, members }) =>
    members.some(({ superblock }) => hasFlag(superblock.flags, flags)) &&
    new BtrfsError("busy", `${name} has an unfinished ${what}; finish it with '${command}'`);
}

function isReplacing(filesystem: Filesystem): boolean {
  const item = filesystem.tree(TreeId.DEV_TREE).get(makeKey(0, ItemType.DEV_REPLACE));
  const state = item && DevReplaceItem.read(item).state;
  return state === ReplaceState.STARTED || state === ReplaceState.SUSPENDED;
}

function isBalancing(filesystem: Filesystem): boolean {
  return [ObjectId.BALANCE, TreeId.TREE_RELOC].some((id) => firstItem(filesystem, TreeId.ROOT_TREE, keysOf(id)));
}

/** Those that read no tree come first. */
const OBJECTIONS: Readonly<Record<Obstacle, Objection>> = {
  "changing-uuid": unfinished(
    SuperFlag.CHANGING_FSID | SuperFlag.CHANGING_FSID_V2,
    "change of UUID",
    "btrfstune -u or -m",
  ),
  "changing-block-groups": unfinished(SuperFlag.CHANGING_BG_TREE, "block group tree conversion", "btrfstune"),
  "changing-checksum": unfinished(
    SuperFlag.CHANGING_DATA_CSUM | SuperFlag.CHANGING_META_CSUM,
    "change of checksum",
    "btrfstune --csum",
  ),
  "metadata-dump": ({ name, superblock }) =>
    hasFlag(superblock.flags, SuperFlag.METADUMP | SuperFlag.METADUMP_V2) &&
    new BtrfsError("read-only", `${name} was restored from a metadata dump, and has no file data`),
  seed: ({ name, superblock }) =>
    isSeed(superblock) &&
    new BtrfsError("read-only", `${name} is a seed; add a device to it, or clear that with 'btrfstune -S 0'`),
  log: ({ name, superblock }) =>
    superblock.logRoot !== 0 &&
    new BtrfsError(
      "busy",
      `${name} has a log to replay; mount it once, or give up the log with 'btrfs rescue zero-log'`,
    ),
  "missing-device": ({ name, missingDevices: [missing] }) =>
    missing &&
    new BtrfsError(
      "missing-device",
      `device ${missing.devid} of the filesystem on ${name} is missing; name it with --image`,
    ),
  "short-device": ({ devItems, volume }) => {
    for (const [devid, { name, size }] of volume.devices) {
      const expected = devItems.get(devid)?.totalBytes ?? 0;
      if (size < expected) return damaged(`${name} has ${size} bytes, but the filesystem on it has ${expected}`);
    }
    return false;
  },
  balance: (filesystem) =>
    isBalancing(filesystem) &&
    new BtrfsError("busy", `${filesystem.name} has an unfinished balance; mount it, and let that finish or cancel it`),
  replace: (filesystem) =>
    isReplacing(filesystem) &&
    new BtrfsError(
      "busy",
      `${filesystem.name} has an unfinished device replacement; mount it, and let that finish or cancel it`,
    ),
};

/** The filesystem's half of the gate to writing. Holding the devices exclusively is the host's half. */
export function requireWritable(filesystem: Filesystem, allowed: readonly Obstacle[] = []): void {
  const refuse = (what: string): BtrfsError =>
    new BtrfsError("unsupported", `${filesystem.name} cannot be changed: ${what}`);
  const unknown = unknownFlags(CompatRo, filesystem.superblock.compatRoFlags);
  if (unknown !== 0n) throw refuse(`it uses the unknown features 0x${unknown.toString(16)}`);
  if (!filesystem.hasIncompat(Incompat.MIXED_BACKREF)) throw refuse("its format is from before Linux 2.6.31");
  for (const device of filesystem.volume.devices.values()) requireZoneSize(device, filesystem.zoneSize);
  for (const [obstacle, objection] of Object.entries(OBJECTIONS)) {
    const error = !allowed.includes(obstacle as Obstacle) && objection(filesystem);
    if (error) throw error;
  }
}
