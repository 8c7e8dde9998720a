// The two ways to a new UUID: rewriting every block, or keeping the old one for the metadata.
import {
  BlockHeader,
  BtrfsError,
  type Filesystem,
  hasFlag,
  Incompat,
  isChangingUuid,
  type JobOptions,
  metadataUuidOf,
  NIL_UUID,
  publishSuperblock,
  requireWritable,
  SuperFlag,
  TreeId,
  transact,
  type Uuid,
  withFlag,
} from "@btrfs-toolbox/core";
import { requireRewritable, rewriteBlocks } from "./rewrite-blocks.ts";

const { CHANGING_FSID, CHANGING_FSID_V2 } = SuperFlag;
const allow = ["changing-uuid"] as const;

/** The UUID that an interrupted rewriting was heading for. */
export function pendingUuid({ members, superblock }: Filesystem): Uuid | undefined {
  return members.some((member) => hasFlag(member.superblock.flags, CHANGING_FSID)) ? superblock.fsid : undefined;
}

function setFlags(filesystem: Filesystem, flags: bigint, on: boolean): void {
  filesystem.superblock.flags = withFlag(filesystem.superblock.flags, flags, on);
  publishSuperblock(filesystem);
}

function setUuids({ superblock }: Filesystem, fsid: Uuid, metadataUuid: Uuid): void {
  const differ = fsid !== metadataUuid;
  const incompatFlags = withFlag(superblock.incompatFlags, Incompat.METADATA_UUID, differ);
  Object.assign(superblock, { fsid, metadataUuid: differ ? metadataUuid : NIL_UUID, incompatFlags });
}

/**
 * The devices cannot change their UUID at one instant. So all are marked first, and a marked one is known by its
 * device UUID alone. Says whether it marked them.
 */
function announce(filesystem: Filesystem): boolean {
  const isNeeded =
    filesystem.members.length > 1 && !filesystem.members.every(({ superblock }) => isChangingUuid(superblock));
  if (isNeeded) setFlags(filesystem, CHANGING_FSID_V2, true);
  return isNeeded;
}

/** Quick, but kernels before 5.0 cannot mount the result. Going back to the metadata's own UUID undoes it. */
export function changeVisibleUuid(filesystem: Filesystem, fsid: Uuid): void {
  if (pendingUuid(filesystem)) {
    throw new BtrfsError("busy", `${filesystem.name} has an unfinished change of UUID; finish it with 'btrfstune -u'`);
  }
  requireWritable(filesystem, allow);
  announce(filesystem);
  setUuids(filesystem, fsid, metadataUuidOf(filesystem.superblock));
  setFlags(filesystem, CHANGING_FSID_V2, false);
}

/** The device items change in a transaction: they are not in a block's first sector. */
async function startRewriting(filesystem: Filesystem, fsid: Uuid): Promise<void> {
  const { devItems, blocks } = filesystem;
  // An interrupted run of btrfs-progs leaves them behind the superblock, and they must agree for it to be written.
  for (const item of devItems.values())
    devItems.set(item.devid, { ...item, fsid: metadataUuidOf(filesystem.superblock) });
  const wasAnnounced = announce(filesystem);
  blocks.fsids.add(fsid);
  try {
    await transact(
      filesystem,
      ({ chunks }) => {
        setUuids(filesystem, fsid, fsid);
        filesystem.superblock.flags = (filesystem.superblock.flags | CHANGING_FSID) & ~CHANGING_FSID_V2;
        for (const item of devItems.values()) devItems.set(item.devid, { ...item, fsid });
        for (const item of devItems.values()) chunks.setDevItem(item);
      },
      { allow },
    );
  } catch (error) {
    if (wasAnnounced && error instanceof BtrfsError && error.code === "no-space")
      setFlags(filesystem, CHANGING_FSID_V2, false);
    throw error;
  }
}

export type RewriteStep = "marking" | "blocks" | "unmarking";

export async function rewriteUuid(
  filesystem: Filesystem,
  fsid: Uuid,
  job: JobOptions & { onStep?: (step: RewriteStep) => void } = {},
): Promise<void> {
  requireWritable(filesystem, allow);
  requireRewritable(filesystem, job);
  job.onStep?.("marking");
  await startRewriting(filesystem, fsid);
  job.onStep?.("blocks");
  const chunkTreeUuid = BlockHeader.get.chunkTreeUuid(filesystem.tree(TreeId.ROOT_TREE).rootBlock().bytes);
  rewriteBlocks(filesystem, filesystem.checksum, (bytes) => BlockHeader.write(bytes, 0, { fsid, chunkTreeUuid }), job);
  job.onStep?.("unmarking");
  setFlags(filesystem, CHANGING_FSID, false);
}
