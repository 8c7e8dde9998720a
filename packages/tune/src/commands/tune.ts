import {
  CHANGES_IMAGE,
  type Context,
  checksumValue,
  choice,
  command,
  flag,
  holdImage,
  option,
  optional,
  path,
  shownAs,
  usageError,
  uuidValue,
} from "@btrfs-toolbox/command";
import {
  BtrfsError,
  type Filesystem,
  Incompat,
  NIL_UUID,
  requireOverwritable,
  requireWritable,
  type Uuid,
} from "@btrfs-toolbox/core";
import { scanBlockDevices } from "@btrfs-toolbox/host";
import { setBlockGroupTree } from "../block-group-tree.ts";
import { changeChecksum } from "../checksum.ts";
import { enableFeatures, hasSeeding, setSeeding } from "../flags.ts";
import { convertToFreeSpaceTree } from "../free-space-tree.ts";
import { enableSimpleQuota, removeSimpleQuota } from "../simple-quota.ts";
import { changeVisibleUuid, pendingUuid, type RewriteStep, rewriteUuid } from "../uuid.ts";

type Change = (filesystem: Filesystem) => Promise<number | undefined> | number | undefined;

function seed(filesystem: Filesystem, seeding: boolean, force: boolean, context: Context): number {
  if (hasSeeding(filesystem, seeding)) {
    if (seeding && force) return 0;
    context.warn(`seeding flag is ${seeding ? "already" : "not"} set on ${filesystem.name}`);
    return 1;
  }
  if (!seeding && !force) {
    context.warn("a filesystem that was sprouted from this seed may not mount once the seed has changed");
    if (!context.confirm("We are going to clear the seeding flag, are you sure?")) {
      throw new BtrfsError("aborted", "clear seeding flag canceled");
    }
  }
  setSeeding(filesystem, seeding);
  if (!seeding) context.warn(`seeding flag cleared on ${filesystem.name}`);
  return 0;
}

/** The kernel would take two filesystems with one UUID for one. */
async function chooseUuid(filesystem: Filesystem, wanted: Uuid | undefined): Promise<Uuid> {
  if (wanted === undefined) return newFilesystemUuid(filesystem);
  if (wanted === NIL_UUID) throw usageError("the UUID of a filesystem cannot be all zeros");
  const own = new Set(Array.from(filesystem.devItems.values(), ({ uuid }) => uuid));
  const other = (await scanBlockDevices()).find(
    ({ superblock }) => superblock.fsid === wanted && !own.has(superblock.devItem.uuid),
  );
  if (other) throw new BtrfsError("exists", `the UUID ${wanted} is not unique: ${other.path} has it`);
  return wanted;
}

/** Random even under SOURCE_DATE_EPOCH: its purpose is to tell copies of one image apart. */
function newFilesystemUuid(filesystem: Filesystem): Uuid {
  return pendingUuid(filesystem) ?? crypto.randomUUID();
}

const STEP_LINES: Readonly<Record<RewriteStep, string>> = {
  marking: "Set superblock flag CHANGING_FSID",
  blocks: "Change fsid in extent tree\nChange fsid in chunk tree",
  unmarking: "Clear superblock flag CHANGING_FSID",
};

async function rewrite(
  filesystem: Filesystem,
  wanted: Uuid | undefined,
  force: boolean,
  context: Context,
): Promise<undefined> {
  requireWritable(filesystem, ["changing-uuid"]);
  requireOverwritable(filesystem, "changing the UUID in every tree block", "-m and -M do without that");
  const fsid = await chooseUuid(filesystem, wanted);
  if (!force) {
    context.warn("this rewrites every metadata block; if it is interrupted, run it again before mounting");
    if (!context.confirm("We are going to change UUID, are you sure?"))
      throw new BtrfsError("aborted", "UUID change canceled");
  }
  context.info(`Current fsid: ${filesystem.superblock.fsid}\nNew fsid: ${fsid}`);
  await rewriteUuid(filesystem, fsid, { ...context.job, onStep: (step) => context.info(STEP_LINES[step]) });
  context.info("Fsid change finished");
}

export const tune = command({
  name: "tune",
  summary: "Change the flags, UUID, features or checksum of an unmounted filesystem",
  description: `The features -r, -x and -n may be turned on together with one other change.

A change that was interrupted is finished by running it again. The other devices of an array are found among this machine's block devices; name image files with --image.`,
  added: true,
  supports: CHANGES_IMAGE,
  usage: ["[options] <device>"],
  operands: { device: optional(path) },
  options: {
    extref: flag("r", "allow up to 65535 hard links to a file within one directory (extref)"),
    skinny: flag("x", "use smaller items for the extents of tree blocks (skinny-metadata)"),
    noHoles: flag("n", "store nothing for the holes in files (no-holes)"),
    seeding: option(
      "S",
      shownAs("0|1", choice({ 0: false, 1: true })),
      "make it a read-only seed for other filesystems, or end that",
    ),
    enableSimple: flag("enable-simple-quota", "turn on simple quotas, for what is written from now on"),
    removeSimple: flag("remove-simple-quota", "turn off simple quotas and remove their marks from every extent"),
    toGroupTree: flag("b|convert-to-block-group-tree", "keep block groups in a tree of their own, for quicker mounts"),
    fromGroupTree: flag(
      "convert-from-block-group-tree",
      "keep block groups in the extent tree, as kernels before 6.1 need",
    ),
    toFreeSpaceTree: flag("convert-to-free-space-tree", "replace the old free space cache with the free space tree"),
    randomUuid: flag("u", "write a random new UUID into every metadata block"),
    uuid: option("U", uuidValue, "write this UUID into every metadata block"),
    randomVisibleUuid: flag("m", "take a random new UUID, and leave the old one in the metadata"),
    visibleUuid: option("M", uuidValue, "take this UUID, and leave the old one in the metadata"),
    checksum: option("csum", checksumValue, "checksum all data and metadata anew with this algorithm").added(),
    force: flag("f", "do not ask"),
  },
  async run(values, context) {
    const { device, force, seeding, checksum, uuid, visibleUuid } = values;
    const { job } = context;
    const saying =
      (line: string, work: (filesystem: Filesystem) => Promise<void>): Change =>
      async (filesystem) => {
        await work(filesystem);
        if (line) context.info(line);
        return 0;
      };
    const visible = saying("", async (filesystem) =>
      changeVisibleUuid(filesystem, await chooseUuid(filesystem, visibleUuid)),
    );
    const offered: Record<string, Change | false | undefined> = {
      "-S": seeding !== undefined && ((filesystem) => seed(filesystem, seeding, force, context)),
      "-u": values.randomUuid && ((filesystem) => rewrite(filesystem, undefined, force, context)),
      "-U": uuid !== undefined && ((filesystem) => rewrite(filesystem, uuid, force, context)),
      "-m": values.randomVisibleUuid && visible,
      "-M": visibleUuid !== undefined && visible,
      "--enable-simple-quota": values.enableSimple && saying("", enableSimpleQuota),
      "--remove-simple-quota": values.removeSimple && saying("", (filesystem) => removeSimpleQuota(filesystem, job)),
      "--convert-to-block-group-tree":
        values.toGroupTree &&
        saying("Converted the filesystem to block group tree feature", (filesystem) =>
          setBlockGroupTree(filesystem, true, job),
        ),
      "--convert-from-block-group-tree":
        values.fromGroupTree &&
        saying("Converted filesystem with block-group-tree to extent tree feature", (filesystem) =>
          setBlockGroupTree(filesystem, false, job),
        ),
      "--convert-to-free-space-tree":
        values.toFreeSpaceTree &&
        saying("Converted to free space tree feature", (filesystem) => convertToFreeSpaceTree(filesystem, job)),
      "--csum":
        checksum &&
        saying(`Converted the checksums to ${checksum.name}`, (filesystem) =>
          changeChecksum(filesystem, checksum, job),
        ),
    };
    const [first, second] = Object.entries(offered).flatMap(([name, change]) => (change ? [{ name, change }] : []));
    const features =
      (values.extref ? Incompat.EXTENDED_IREF : 0n) |
      (values.skinny ? Incompat.SKINNY_METADATA : 0n) |
      (values.noHoles ? Incompat.NO_HOLES : 0n);
    if (first && second)
      throw usageError(`${first.name} and ${second.name} cannot be used together; run one after the other`);
    if (!first && features === 0n) throw usageError("nothing to change: give at least one option");

    return await holdImage(context, { devices: device ? [device] : [] }, async (filesystem) => {
      // The features come last, so that a refusal changes nothing, and must then be allowed on a seed just made.
      const status = (await first?.change(filesystem)) ?? 0;
      if (status === 0 && features !== 0n) enableFeatures(filesystem, features, seeding === true);
      return status;
    });
  },
});
