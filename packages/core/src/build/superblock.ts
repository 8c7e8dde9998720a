import { BtrfsError } from "../errors.ts";
import {
  BlockGroupFlag,
  CompatRo,
  encodeSystemChunks,
  hasFlag,
  Incompat,
  MAGIC,
  ObjectId,
  RootBackup,
  Superblock,
  SuperFlag,
  SYSTEM_CHUNK_ARRAY_SIZE,
  TreeId,
  U64_MAX,
} from "../format/index.ts";
import { compressionFeature } from "../fs/index.ts";
import { KiB, sum } from "../numbers.ts";
import type { Plan } from "./plan.ts";
import { topOf } from "./root-trees.ts";
import { BUILD_GENERATION, type BuildSettings } from "./settings.ts";
import type { PlacedTree } from "./tree-writer.ts";

const generation = BUILD_GENERATION;

const BACKED_UP = {
  treeRoot: TreeId.ROOT_TREE,
  chunkRoot: TreeId.CHUNK_TREE,
  extentRoot: TreeId.EXTENT_TREE,
  fsRoot: TreeId.FS_TREE,
  devRoot: TreeId.DEV_TREE,
  csumRoot: TreeId.CSUM_TREE,
} as const;

function incompatFlags(settings: BuildSettings, hasDefault: boolean): bigint {
  const { incompat, nodeSize, dataProfile, metadataProfile, compression } = settings;
  const sizes = nodeSize > 4 * KiB ? Incompat.BIG_METADATA : 0n;
  const contents = compressionFeature(compression?.type ?? 0) | (hasDefault ? Incompat.DEFAULT_SUBVOL : 0n);
  return incompat | Incompat.MIXED_BACKREF | sizes | contents | dataProfile.incompat | metadataProfile.incompat;
}

/** One for each member. */
export function makeSuperblocks(settings: BuildSettings, plan: Plan, hasDefault: boolean): Superblock[] {
  const { fsid, label, nodeSize, sectorSize, checksum, compatRo } = settings;
  const chunks = plan.groups.map(({ chunk }) => chunk);
  const systemChunkArray = encodeSystemChunks(chunks.filter(({ type }) => hasFlag(type, BlockGroupFlag.SYSTEM)));
  if (systemChunkArray.length > SYSTEM_CHUNK_ARRAY_SIZE) {
    throw new BtrfsError("no-space", "the free space is too scattered to hold the chunk tree");
  }
  const totals = {
    totalBytes: sum(plan.devices, ({ totalBytes }) => totalBytes),
    bytesUsed: sum(plan.groups, ({ used }) => used),
    numDevices: plan.devices.length,
  };
  const backup = RootBackup.read(RootBackup.encode(totals));
  for (const name of Object.keys(BACKED_UP) as (keyof typeof BACKED_UP)[]) {
    const { bytenr, level } = topOf(plan.trees.get(BACKED_UP[name]) as PlacedTree);
    backup[name] = bytenr;
    backup[`${name}Level`] = level;
    backup[`${name}Generation`] = generation;
  }
  const hasFreeSpaceTree = hasFlag(compatRo, CompatRo.FREE_SPACE_TREE);
  const shared = Superblock.encode({
    ...totals,
    fsid,
    label,
    flags: SuperFlag.WRITTEN,
    magic: MAGIC,
    generation,
    root: backup.treeRoot,
    rootLevel: backup.treeRootLevel,
    chunkRoot: backup.chunkRoot,
    chunkRootLevel: backup.chunkRootLevel,
    chunkRootGeneration: generation,
    rootDirObjectid: ObjectId.ROOT_TREE_DIR,
    sectorSize,
    nodeSize,
    leafSize: nodeSize,
    stripeSize: sectorSize,
    systemChunkArray,
    systemChunkArraySize: systemChunkArray.length,
    compatRoFlags: compatRo | (hasFreeSpaceTree ? CompatRo.FREE_SPACE_TREE_VALID : 0n),
    incompatFlags: incompatFlags(settings, hasDefault),
    checksumType: checksum.kind.type,
    // Without the tree, this asks the kernel to start the older cache, which it overwrites in place.
    cacheGeneration: hasFreeSpaceTree || settings.zoneSize ? 0n : U64_MAX,
    uuidTreeGeneration: generation,
    backups: [backup],
  });
  return plan.devices.map((devItem) => ({ ...Superblock.read(shared), devItem }));
}
