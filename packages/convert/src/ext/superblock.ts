// The superblock of ext2, ext3 and ext4, and the reasons in it not to go on.
import {
  BtrfsError,
  type Device,
  fixedBytes,
  isPowerOfTwo,
  KiB,
  rawCrc32c,
  readBytes,
  struct,
  u16,
  u32,
  uuid,
  type ValueOf,
} from "@btrfs-toolbox/core";
import type { Damage } from "../source/blocks.ts";

export const SUPERBLOCK_POSITION = KiB;

const Layout = struct({
  inodeCount: u32,
  blockCountLow: u32,
  skipped1: fixedBytes(8),
  freeInodes: u32,
  firstDataBlock: u32,
  logBlockSize: u32,
  logClusterSize: u32,
  blocksPerGroup: u32,
  clustersPerGroup: u32,
  inodesPerGroup: u32,
  skipped2: fixedBytes(14),
  state: u16,
  skipped3: fixedBytes(16),
  revision: u32,
  skipped4: fixedBytes(4),
  firstInode: u32,
  inodeSize: u16,
  groupNumber: u16,
  compat: u32,
  incompat: u32,
  roCompat: u32,
  uuid,
  label: fixedBytes(16),
  skipped5: fixedBytes(70),
  reservedDescriptorBlocks: u16,
  skipped6: fixedBytes(24),
  lastOrphan: u32,
  skipped7: fixedBytes(18),
  descriptorSize: u16,
  skipped8: fixedBytes(4),
  firstMetaGroup: u32,
  skipped9: fixedBytes(72),
  blockCountHigh: u32,
  skipped10: fixedBytes(20),
  mmpBlockLow: u32,
  mmpBlockHigh: u32,
  skipped11: fixedBytes(220),
  firstBackupGroup: u32,
  secondBackupGroup: u32,
  skipped12: fixedBytes(28),
  checksumSeed: u32,
  skipped13: fixedBytes(392),
  checksum: u32,
});

export const Compat = { SPARSE_SUPER2: 0x200 } as const;
export const ExtIncompat = {
  RECOVER: 0x4,
  JOURNAL_DEV: 0x8,
  META_BG: 0x10,
  BIT64: 0x80,
  MMP: 0x100,
  CSUM_SEED: 0x2000,
  LARGEDIR: 0x4000,
} as const;
export const RoCompat = {
  SPARSE_SUPER: 0x1,
  GDT_CSUM: 0x10,
  BIGALLOC: 0x200,
  METADATA_CSUM: 0x400,
  VERITY: 0x8000,
  ORPHAN_PRESENT: 0x10000,
} as const;

/** The bits that are handled, or that change nothing for a reader. */
const UNDERSTOOD = { compat: 0x1e7f, incompat: 0xe7d6, roCompat: 0x1b77b } as const;
const NAMED_FEATURES: readonly (readonly [keyof typeof UNDERSTOOD, number, string])[] = [
  ["incompat", 0x1, "compression"],
  ["incompat", 0x1000, "dirdata"],
  ["incompat", 0x10000, "encrypt (encrypted directories)"],
  ["incompat", 0x20000, "casefold (case-folded directories)"],
  ["roCompat", 0x4000, "shared_blocks"],
];

export type ExtSuperblock = ValueOf<typeof Layout> & {
  readonly blockSize: number;
  readonly blockCount: number;
  readonly blocksPerCluster: number;
  readonly groupCount: number;
  /** What every checksum starts from. Absent without `metadata_csum`. */
  readonly seed?: number;
};

function requireKnownFeatures(device: Device, stored: ValueOf<typeof Layout>): void {
  if (stored.incompat & ExtIncompat.JOURNAL_DEV) {
    throw new BtrfsError("unsupported", `${device.name} is the external journal of a filesystem; name that instead`);
  }
  const names: string[] = [];
  for (const word of ["compat", "incompat", "roCompat"] as const) {
    for (let bit = 1; bit < 2 ** 32; bit *= 2) {
      if ((stored[word] & ~UNDERSTOOD[word] & bit) === 0) continue;
      const named = NAMED_FEATURES.find((feature) => feature[0] === word && feature[1] === bit);
      names.push(named?.[2] ?? `unknown (${word} 0x${bit.toString(16)})`);
    }
  }
  if (names.length === 0) return;
  const remedy = "turn them off with tune2fs, or copy the files to a new btrfs";
  throw new BtrfsError(
    "unsupported",
    `${device.name} has features that cannot be converted: ${names.join(", ")}; ${remedy}`,
  );
}

function requireClean(device: Device, { state, incompat, roCompat, lastOrphan }: ValueOf<typeof Layout>): void {
  const problems: [unknown, string][] = [
    [incompat & ExtIncompat.RECOVER, "has a journal to replay"],
    [state & 2, "has recorded errors"],
    [state !== 1, "was not cleanly unmounted"],
    [lastOrphan || roCompat & RoCompat.ORPHAN_PRESENT, "has orphaned inodes"],
  ];
  const problem = problems.find(([holds]) => holds)?.[1];
  if (problem) throw new BtrfsError("damaged", `the filesystem on ${device.name} ${problem}; run 'e2fsck -f' first`);
}

function hasSoundGeometry(superblock: ExtSuperblock): boolean {
  const { blockSize, clustersPerGroup, blocksPerCluster, inodesPerGroup, inodeSize, descriptorSize } = superblock;
  const isWithin = (value: number, least: number, most: number): boolean => value >= least && value <= most;
  return (
    isWithin(blockSize, KiB, 64 * KiB) &&
    isWithin(blocksPerCluster, 1, 2 ** 20) &&
    isWithin(clustersPerGroup, 8, 8 * blockSize) &&
    isWithin(inodesPerGroup, 1, 8 * blockSize) &&
    isWithin(inodeSize, 128, blockSize) &&
    isWithin(descriptorSize, 32, KiB) &&
    isPowerOfTwo(inodeSize) &&
    isPowerOfTwo(descriptorSize) &&
    superblock.firstDataBlock === (blockSize === KiB && !(superblock.roCompat & RoCompat.BIGALLOC) ? 1 : 0) &&
    superblock.blocksPerGroup === clustersPerGroup * blocksPerCluster &&
    superblock.groupCount > 0 &&
    superblock.groupCount * inodesPerGroup === superblock.inodeCount
  );
}

export function readExtSuperblock(device: Device, damage: Damage): ExtSuperblock {
  const bytes = readBytes(device, SUPERBLOCK_POSITION, Layout.size);
  const stored = Layout.read(bytes);
  const hasChecksums = (stored.roCompat & RoCompat.METADATA_CSUM) !== 0;
  if (hasChecksums && rawCrc32c(~0, bytes, 0, Layout.offsetOf.checksum) !== stored.checksum) {
    throw damage("its superblock has a wrong checksum");
  }
  requireKnownFeatures(device, stored);
  requireClean(device, stored);

  const isWide = (stored.incompat & ExtIncompat.BIT64) !== 0;
  const blockCount = stored.blockCountLow + (isWide ? stored.blockCountHigh * 2 ** 32 : 0);
  const uuidSeed = rawCrc32c(~0, bytes, Layout.offsetOf.uuid, Layout.offsetOf.label);
  const seed = stored.incompat & ExtIncompat.CSUM_SEED ? stored.checksumSeed : uuidSeed;
  const hasClusters = (stored.roCompat & RoCompat.BIGALLOC) !== 0;
  const superblock = {
    ...stored,
    ...(stored.revision === 0 && { inodeSize: 128, firstInode: 11 }),
    descriptorSize: isWide ? stored.descriptorSize : 32,
    blockSize: KiB * 2 ** stored.logBlockSize,
    blockCount,
    clustersPerGroup: hasClusters ? stored.clustersPerGroup : stored.blocksPerGroup,
    blocksPerCluster: hasClusters ? 2 ** (stored.logClusterSize - stored.logBlockSize) : 1,
    groupCount: Math.ceil((blockCount - stored.firstDataBlock) / stored.blocksPerGroup),
    seed: hasChecksums ? seed : undefined,
  };
  if (!hasSoundGeometry(superblock)) throw damage("the sizes in its superblock do not fit together");
  return superblock;
}

const scratch = Buffer.alloc(4);

/** Continues a checksum over a 32-bit number. */
export function crcOfNumber(seed: number, value: number): number {
  u32.write(scratch, 0, value);
  return rawCrc32c(seed, scratch);
}
