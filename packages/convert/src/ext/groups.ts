// Block groups: where each one's inode table lies, and which blocks are in use.
import { alignDown, alignUp, rawCrc32c, readU32, u16 } from "@btrfs-toolbox/core";
import type { Blocks } from "../source/blocks.ts";
import { Compat, crcOfNumber, ExtIncompat, type ExtSuperblock, RoCompat, SUPERBLOCK_POSITION } from "./superblock.ts";

/** Where a descriptor's fields lie. In one of 64 bytes, most have an upper half further on. */
const At = { blockBitmap: 0, inodeBitmap: 4, inodeTable: 8, free: 12, flags: 18, bitmapSum: 24, checksum: 30 } as const;
const UPPER_HALF = 32;
const BLOCK_UNINIT = 0x2;

function isPowerOf(base: number, value: number): boolean {
  let power = 1;
  while (power < value) power *= base;
  return power === value;
}

function hasSuperblockCopy(superblock: ExtSuperblock, group: number): boolean {
  if (group === 0) return true;
  if (superblock.compat & Compat.SPARSE_SUPER2) {
    return group === superblock.firstBackupGroup || group === superblock.secondBackupGroup;
  }
  return !(superblock.roCompat & RoCompat.SPARSE_SUPER) || [3, 5, 7].some((base) => isPowerOf(base, group));
}

function groupStart({ firstDataBlock, blocksPerGroup }: ExtSuperblock, group: number): number {
  return firstDataBlock + group * blocksPerGroup;
}

/** The block after a group's copy of the superblock, or its first where it has none. */
function afterSuperblockCopy(superblock: ExtSuperblock, group: number): number {
  if (group === 0) return Math.floor(SUPERBLOCK_POSITION / superblock.blockSize) + 1;
  return groupStart(superblock, group) + Number(hasSuperblockCopy(superblock, group));
}

const descriptorsPerBlock = ({ blockSize, descriptorSize }: ExtSuperblock): number => blockSize / descriptorSize;

/** Descriptor blocks from this one on lie among the groups that they describe. */
function firstScatteredBlock(superblock: ExtSuperblock): number {
  const all = Math.ceil(superblock.groupCount / descriptorsPerBlock(superblock));
  return superblock.incompat & ExtIncompat.META_BG ? Math.min(all, superblock.firstMetaGroup) : all;
}

/** The block after the copies of the superblock and the descriptors that a group starts with. */
function afterCopies(superblock: ExtSuperblock, group: number): number {
  const perBlock = descriptorsPerBlock(superblock);
  const start = afterSuperblockCopy(superblock, group);
  if (group >= firstScatteredBlock(superblock) * perBlock) {
    return start + Number([0, 1, perBlock - 1].includes(group % perBlock));
  }
  if (!hasSuperblockCopy(superblock, group)) return start;
  return start + firstScatteredBlock(superblock) + superblock.reservedDescriptorBlocks;
}

function* descriptors(superblock: ExtSuperblock, blocks: Blocks): Generator<[number, Buffer], void> {
  const { groupCount, descriptorSize, seed } = superblock;
  for (let index = 0, group = 0; group < groupCount; index++) {
    const isScattered = index >= firstScatteredBlock(superblock);
    const block = blocks.readUncached(
      isScattered ? afterSuperblockCopy(superblock, group) : afterSuperblockCopy(superblock, 0) + index,
    );
    for (let at = 0; at < block.length && group < groupCount; at += descriptorSize, group++) {
      const descriptor = block.subarray(at, at + descriptorSize);
      const stored = u16.read(descriptor, At.checksum);
      u16.write(descriptor, At.checksum, 0);
      if (seed !== undefined && (rawCrc32c(crcOfNumber(seed, group), descriptor) & 0xffff) !== stored) {
        throw blocks.damage(`the descriptor of group ${group} has a wrong checksum`);
      }
      yield [group, descriptor];
    }
  }
}

function blockField(descriptor: Buffer, at: number): number {
  const high = descriptor.length > UPPER_HALF ? readU32(descriptor, at + UPPER_HALF) : 0;
  return high * 2 ** 32 + readU32(descriptor, at);
}

function shortField(descriptor: Buffer, at: number): number {
  const high = descriptor.length > UPPER_HALF ? u16.read(descriptor, at + UPPER_HALF) : 0;
  return high * 2 ** 16 + u16.read(descriptor, at);
}

function markFromBitmap(superblock: ExtSuperblock, blocks: Blocks, group: number, descriptor: Buffer): void {
  const { seed, clustersPerGroup, blocksPerCluster } = superblock;
  const bitmap = blocks.readUncached(blockField(descriptor, At.blockBitmap));
  if (seed !== undefined) {
    const sum = rawCrc32c(seed, bitmap, 0, clustersPerGroup >> 3);
    if ((descriptor.length > UPPER_HALF ? sum : sum & 0xffff) !== shortField(descriptor, At.bitmapSum)) {
      throw blocks.damage(`the block bitmap of group ${group} has a wrong checksum`);
    }
  }
  const start = groupStart(superblock, group);
  const bits = Math.min(clustersPerGroup, Math.ceil((blocks.count - start) / blocksPerCluster));
  if (blocks.markFromBitmap(bitmap, bits, start, blocksPerCluster) !== shortField(descriptor, At.free)) {
    throw blocks.damage(`the block bitmap of group ${group} disagrees with its count of free blocks`);
  }
}

/** Marks every block in use, and gives the first block of each group's inode table. */
export function readGroups(superblock: ExtSuperblock, blocks: Blocks): number[] {
  const { blocksPerCluster, inodesPerGroup, inodeSize, blockSize } = superblock;
  const trustsFlags = (superblock.roCompat & (RoCompat.GDT_CSUM | RoCompat.METADATA_CSUM)) !== 0;
  const tableBlocks = Math.ceil((inodesPerGroup * inodeSize) / blockSize);
  const mark = (first: number, end: number): void => {
    const start = alignDown(first, blocksPerCluster);
    blocks.markUsed(start, Math.max(end, Math.min(alignUp(end, blocksPerCluster), blocks.count)) - start);
  };
  const inodeTables: number[] = [];
  for (const [group, descriptor] of descriptors(superblock, blocks)) {
    // The bitmap of an uninitialised group was never written, so what each group needs for itself is marked here.
    mark(group === 0 ? 0 : groupStart(superblock, group), Math.min(afterCopies(superblock, group), blocks.count));
    for (const at of [At.blockBitmap, At.inodeBitmap, At.inodeTable]) {
      const first = blockField(descriptor, at);
      mark(first, first + (at === At.inodeTable ? tableBlocks : 1));
    }
    inodeTables.push(blockField(descriptor, At.inodeTable));
    const isUninitialised = trustsFlags && u16.read(descriptor, At.flags) & BLOCK_UNINIT;
    if (!isUninitialised) markFromBitmap(superblock, blocks, group, descriptor);
  }
  return inodeTables;
}
