// The last step of a commit: the superblocks.
import type { Filesystem } from "../btree/index.ts";
import { metadataUuidOf, RootBackup, TreeId } from "../format/index.ts";
import { writeSuperblock } from "../volume/index.ts";

/** The superblock keeps the roots of the last four commits, in a ring. */
function recordBackup(filesystem: Filesystem): void {
  const { superblock } = filesystem;
  const { backups, totalBytes, bytesUsed, numDevices } = superblock;
  const backup = { ...RootBackup.read(Buffer.alloc(RootBackup.size)), totalBytes, bytesUsed, numDevices };
  const trees = [
    ["tree", TreeId.ROOT_TREE],
    ["chunk", TreeId.CHUNK_TREE],
    ["extent", TreeId.EXTENT_TREE],
    ["fs", TreeId.FS_TREE],
    ["dev", TreeId.DEV_TREE],
    ["csum", TreeId.CSUM_TREE],
  ] as const;
  for (const [name, id] of trees) {
    const root = filesystem.findTree(id)?.root;
    backup[`${name}Root`] = root?.bytenr ?? 0;
    backup[`${name}RootGeneration`] = root?.generation ?? 0n;
    backup[`${name}RootLevel`] = root?.level ?? 0;
  }
  const newest = backups.findIndex(({ treeRootGeneration }) => treeRootGeneration === superblock.generation);
  superblock.backups = backups.with((newest + 1) % backups.length, backup);
}

/** Points the superblock, in memory, at the trees as they are. */
export function advanceSuperblock(filesystem: Filesystem, generation: bigint): void {
  const { superblock } = filesystem;
  recordBackup(filesystem);
  const root = filesystem.tree(TreeId.ROOT_TREE).rootBlock();
  const chunkRoot = filesystem.tree(TreeId.CHUNK_TREE).rootBlock();
  // While it equals the generation, the kernel trusts the UUID tree. Leaving the old space cache's behind voids that cache.
  if (superblock.uuidTreeGeneration === superblock.generation) superblock.uuidTreeGeneration = generation;
  Object.assign(superblock, {
    generation,
    root: root.bytenr,
    rootLevel: root.level,
    chunkRoot: chunkRoot.bytenr,
    chunkRootLevel: chunkRoot.level,
    chunkRootGeneration: chunkRoot.generation,
  });
}

/**
 * Makes everything written so far durable, then writes `filesystem.superblock` to every device but a seed's.
 * The spare copies follow the first ones, so that one of them is whole at any moment.
 */
export function publishSuperblock(filesystem: Filesystem): void {
  const { superblock, devItems, volume, checksum, members } = filesystem;
  const own = [...devItems.values()].flatMap((devItem) => {
    const device = volume.devices.get(devItem.devid);
    return device && devItem.fsid === metadataUuidOf(superblock) ? [{ device, devItem }] : [];
  });
  const flush = (): void => {
    for (const { device } of own) device.flush();
  };
  flush();
  for (const copies of [[0], [1, 2]]) {
    for (const { device, devItem } of own) writeSuperblock(device, { ...superblock, devItem }, checksum, copies);
    flush();
  }
  for (const [index, { device }] of members.entries()) {
    const devItem = own.find((written) => written.device === device)?.devItem;
    if (devItem) members[index] = { device, superblock: { ...superblock, devItem } };
  }
}
