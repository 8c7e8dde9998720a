// The superblock of reiserfs, its journal's state and its bitmaps.
import {
  BtrfsError,
  type Device,
  fixedBytes,
  isPowerOfTwo,
  KiB,
  NIL_UUID,
  readBytes,
  struct,
  u16,
  u32,
  untilZero,
  uuid,
  type ValueOf,
} from "@btrfs-toolbox/core";
import type { Blocks, Damage } from "../source/blocks.ts";

const POSITION = 64 * KiB;

/** In the 3.5 format it ends before `inodeGeneration`. */
const Layout = struct({
  blockCount: u32,
  freeBlocks: u32,
  rootBlock: u32,
  journalStart: u32,
  journalDevice: u32,
  journalSize: u32,
  journalTuning: fixedBytes(20),
  blockSize: u16,
  objectIdMapSizes: u32,
  unmountState: u16,
  magic: fixedBytes(10),
  checkerState: u16,
  hashFunction: u32,
  treeHeight: u16,
  bitmapCount: u16,
  version: u16,
  reservedForJournal: u16,
  inodeGeneration: u32,
  flags: u32,
  uuid,
  label: fixedBytes(16),
});
export type ReiserSuperblock = ValueOf<typeof Layout>;

const JournalHeader = struct({ lastFlushed: u32, firstUnflushedAt: u32, mountId: u32 });
const TransactionHeader = struct({ id: u32, length: u32, mountId: u32 });
const TRANSACTION_MAGIC = "ReIsErLB";
const CLEANLY_UNMOUNTED = 1;

function unclean(device: Device, problem: string): BtrfsError {
  return new BtrfsError("damaged", `the filesystem on ${device.name} ${problem}; run reiserfsck first`);
}

export function readReiserSuperblock(device: Device, damage: Damage): ReiserSuperblock {
  const superblock = Layout.read(readBytes(device, POSITION, Layout.size));
  const magic = untilZero(superblock.magic).toString("latin1");
  // The third magic stands for a journal of another size or place, in either format.
  const version = new Map([
    ["ReIsErFs", 0],
    ["ReIsEr2Fs", 2],
    ["ReIsEr3Fs", superblock.version],
  ]).get(magic);
  if (version !== 0 && version !== 2) {
    const remedy = "copy the files to a new btrfs";
    throw new BtrfsError("unsupported", `${device.name} has a reiserfs format other than 3.5 and 3.6; ${remedy}`);
  }
  if (superblock.unmountState !== CLEANLY_UNMOUNTED) throw unclean(device, "was not cleanly unmounted");
  if (superblock.checkerState !== 0) throw unclean(device, "has recorded errors");
  if (!isPowerOfTwo(superblock.blockSize) || superblock.blockSize < 512) throw damage("its block size is impossible");
  return version === 2 ? superblock : { ...superblock, flags: 0, uuid: NIL_UUID, label: Buffer.alloc(0) };
}

/** After a crash soon after mounting, the superblock that says so may itself be only in the journal. */
export function requireEmptyJournal(superblock: ReiserSuperblock, blocks: Blocks): void {
  const { journalDevice, journalStart, journalSize } = superblock;
  if (journalDevice !== 0) return;
  const header = JournalHeader.read(blocks.readUncached(journalStart + journalSize));
  if (header.firstUnflushedAt >= journalSize) return;
  const block = blocks.readUncached(journalStart + header.firstUnflushedAt);
  const { id, length, mountId } = TransactionHeader.read(block);
  const isTransaction =
    length > 0 && block.toString("latin1", block.length - 12, block.length - 4) === TRANSACTION_MAGIC;
  if (isTransaction && id > header.lastFlushed && mountId >= header.mountId) {
    throw unclean(blocks.device, "has a journal to replay");
  }
}

/** Marks every block in use. The first bitmap follows the superblock; each other one starts the blocks that it maps. */
export function readBitmaps(superblock: ReiserSuperblock, blocks: Blocks): void {
  const perBitmap = blocks.size * 8;
  let free = 0;
  for (let first = 0; first < blocks.count; first += perBitmap) {
    const number = first || POSITION / blocks.size + 1;
    free += blocks.markFromBitmap(blocks.readUncached(number), Math.min(perBitmap, blocks.count - first), first);
    blocks.requireUsed(first, number + 1 - first);
  }
  if (free !== superblock.freeBlocks) throw blocks.damage("its bitmaps disagree with its count of free blocks");
}
