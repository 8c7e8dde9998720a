// When the trees that everything hangs from cannot be read, the error says what is most likely to help.
import { isUnreadable } from "../errors.ts";
import { type BlockPointer, Superblock, type TreeBlock, TreeId } from "../format/index.ts";
import { readSuperblockBytes } from "../volume/index.ts";
import type { Filesystem } from "./filesystem.ts";
import { Tree } from "./tree.ts";

function succeeds(read: () => unknown): boolean {
  try {
    return Boolean(read());
  } catch (error) {
    if (!isUnreadable(error)) throw error;
    return false;
  }
}

function rootIn(superblock: Superblock, tree: bigint): BlockPointer {
  const { root, rootLevel, generation, chunkRoot, chunkRootLevel, chunkRootGeneration } = superblock;
  return tree === TreeId.ROOT_TREE
    ? { bytenr: root, level: rootLevel, generation }
    : { bytenr: chunkRoot, level: chunkRootLevel, generation: chunkRootGeneration };
}

function spareSuperblock(filesystem: Filesystem, tree: bigint): string | undefined {
  const { members, blocks, checksum } = filesystem;
  const failed = filesystem.tree(tree).root;
  for (const { device } of members) {
    for (const copy of [1, 2]) {
      const leadsElsewhere = succeeds(() => {
        const bytes = readSuperblockBytes(device, copy);
        const root = bytes && checksum.isSealed(bytes) && rootIn(Superblock.read(bytes), tree);
        return root && (root.bytenr !== failed.bytenr || root.generation !== failed.generation) && blocks.read(root);
      });
      if (!leadsElsewhere) continue;
      return `superblock ${copy} of ${device.name} leads to a readable one: try 'btrfs check -s ${copy}', then 'btrfs-select-super -s ${copy}'`;
    }
  }
  return undefined;
}

/** The newest of the superblock's backup roots that can be read, other than the one at `except`. */
export function readableBackupRoot({ superblock, blocks }: Filesystem, except?: number): BlockPointer | undefined {
  return superblock.backups
    .toSorted((a, b) => Number(b.treeRootGeneration - a.treeRootGeneration))
    .map((backup) => ({ bytenr: backup.treeRoot, level: backup.treeRootLevel, generation: backup.treeRootGeneration }))
    .find((pointer) => pointer.bytenr !== except && succeeds(() => blocks.read(pointer)));
}

function nextStep(filesystem: Filesystem, tree: bigint): string {
  const { superblock, volume } = filesystem;
  if (volume.devices.size < superblock.numDevices) {
    return `only ${volume.devices.size} of the ${superblock.numDevices} devices are here: name the others with --image`;
  }
  const spare = spareSuperblock(filesystem, tree);
  if (spare) return spare;
  const { bytenr } = filesystem.tree(TreeId.ROOT_TREE).root;
  if (tree === TreeId.CHUNK_TREE || (bytenr === superblock.root && !volume.findChunk(bytenr))) {
    return "'btrfs rescue chunk-recover' rebuilds the chunk tree";
  }
  const backup = readableBackupRoot(filesystem, bytenr);
  return backup
    ? `the backup root of generation ${backup.generation} can be read: try 'btrfs check --backup', or copy the files out with 'btrfs restore -t ${backup.bytenr}'`
    : "no backup root can be read: look for an older root with 'btrfs-find-root', and give it to 'btrfs restore -t'";
}

/** Adds the next step to an error from reading the root tree or the chunk tree. Other errors pass unchanged. */
export function withNextStep(error: unknown, filesystem: Filesystem, tree: bigint): unknown {
  if (isUnreadable(error) && error.code !== "io") error.message += `; ${nextStep(filesystem, tree)}`;
  return error;
}

/** Opening reads none of the root tree, so its errors get their advice wherever they arise. */
export class RootTree extends Tree {
  constructor(private readonly filesystem: Filesystem) {
    super(TreeId.ROOT_TREE, filesystem.blocks, rootIn(filesystem.superblock, TreeId.ROOT_TREE));
  }

  override rootBlock(): TreeBlock {
    return this.advising(() => super.rootBlock());
  }

  override child(node: TreeBlock, slot: number): TreeBlock {
    return this.advising(() => super.child(node, slot));
  }

  private advising(read: () => TreeBlock): TreeBlock {
    try {
      return read();
    } catch (error) {
      throw withNextStep(error, this.filesystem, this.id);
    }
  }
}
