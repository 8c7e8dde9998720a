// The step from one filesystem to the other. It comes down to two places: where ext has its superblock, and where
// btrfs and reiserfs have theirs. One write covers both, so no kill can part them. A power cut can, and for that a
// record in an unused sector says how to put the original back. See Documentation/converting.md.
import {
  address,
  array,
  BtrfsError,
  crc32c,
  type Device,
  damaged,
  fixedBytes,
  KiB,
  loadChecksum,
  readBytes,
  SUPERBLOCK_OFFSETS,
  SUPERBLOCK_SIZE,
  type Superblock,
  struct,
  tryReadSuperblock,
  u32,
  type ValueOf,
  writeSuperblock,
} from "@btrfs-toolbox/core";
import { DISPLACED, type SavedImage } from "./saved-image.ts";

const SECTOR = 512;
const RECORD_AT = SECTOR;
const [EXT_START, EXT_END] = [KiB, 2 * KiB];
const SUPERBLOCK_AT = SUPERBLOCK_OFFSETS[0];
/** The start of the device, to the end of the btrfs superblock. */
export const HEAD_SIZE = SUPERBLOCK_AT + SUPERBLOCK_SIZE;

const sectorsOf = (start: number, end: number): number[] =>
  Array.from({ length: (end - start) / SECTOR }, (_, index) => start + index * SECTOR);
const EXT_SECTORS = sectorsOf(EXT_START, EXT_END);
/** The sectors in which the two sides of the switch differ. */
const SWITCHED = [...EXT_SECTORS, ...sectorsOf(SUPERBLOCK_AT, HEAD_SIZE)];

const MAGIC = Buffer.from("btrfs-convert\0\0\0");
const VERSION = 1;
const SwitchRecord = struct({
  checksum: u32,
  magic: fixedBytes(MAGIC.length),
  version: u32,
  /** Where the saved image has the original's first 4 KiB, and those at 64 KiB; 0 for zeros. */
  firstCopy: address,
  secondCopy: address,
  /** CRC-32C of what the record replaced, and of each switched sector on either side. */
  replaced: u32,
  original: array(u32, SWITCHED.length),
  btrfs: array(u32, SWITCHED.length),
});
type SwitchRecord = ValueOf<typeof SwitchRecord>;

const sumAt = (head: Buffer, at: number): number => crc32c(head.subarray(at, at + SECTOR));
const sumsOf = (head: Buffer): number[] => SWITCHED.map((at) => sumAt(head, at));

function writeDurably(device: Device, head: Buffer, start: number, end: number): void {
  device.write(head.subarray(start, end), start);
  device.flush();
}

function writeRecord(device: Device, image: SavedImage, btrfsHead: Buffer): void {
  const original = image.displaced[0] as Buffer;
  const bytes = Buffer.alloc(SECTOR);
  SwitchRecord.write(bytes, 0, {
    magic: MAGIC,
    version: VERSION,
    firstCopy: image.locate(0),
    secondCopy: image.locate(SUPERBLOCK_AT),
    replaced: sumAt(original, RECORD_AT),
    original: sumsOf(original),
    btrfs: sumsOf(btrfsHead),
  });
  SwitchRecord.set.checksum(bytes, 0, crc32c(bytes.subarray(u32.size)));
  device.write(bytes, RECORD_AT);
  device.flush();
}

function readRecord(device: Device): SwitchRecord | undefined {
  if (device.size < HEAD_SIZE) return undefined;
  const bytes = readBytes(device, RECORD_AT, SECTOR);
  if (!SwitchRecord.get.magic(bytes).equals(MAGIC)) return undefined;
  if (SwitchRecord.get.checksum(bytes) !== crc32c(bytes.subarray(u32.size))) return undefined;
  if (SwitchRecord.get.version(bytes) === VERSION) return SwitchRecord.read(bytes);
  throw new BtrfsError("unsupported", `a later btrfs-convert was interrupted on ${device.name}; run that one again`);
}

/** What follows the switch to btrfs: the other superblocks, and zeros over what is left of the original's start. */
export async function finishSwitch(device: Device, superblock: Superblock): Promise<void> {
  const zeros = Buffer.alloc(SUPERBLOCK_AT);
  writeSuperblock(device, superblock, await loadChecksum(superblock.checksumType), [1, 2]);
  device.write(zeros.subarray(0, RECORD_AT), 0);
  writeDurably(device, zeros, EXT_START, SUPERBLOCK_AT);
  writeDurably(device, zeros, RECORD_AT, EXT_START);
}

/** `superblock` is the new one's bytes. Everything that it points to has been written. */
export function switchToBtrfs(device: Device, image: SavedImage, superblock: Buffer): void {
  const head = readBytes(device, 0, HEAD_SIZE).fill(0, EXT_START, EXT_END);
  head.set(superblock, SUPERBLOCK_AT);
  device.flush();
  writeRecord(device, image, head);
  writeDurably(device, head, EXT_START, HEAD_SIZE);
}

/** `btrfsSize` is how much of the device btrfs has now. Until the last steps, it lacks only its spare superblocks. */
export function switchToOriginal(device: Device, image: SavedImage, btrfsSize: number): void {
  const [head, ...others] = image.displaced as [Buffer, ...Buffer[]];
  const btrfsHead = readBytes(device, 0, HEAD_SIZE).fill(0, EXT_START, EXT_END);
  writeRecord(device, image, btrfsHead);
  const restore = (bytes: Buffer, position: number): void => {
    const length = Math.min(Math.max(image.size, btrfsSize), device.size) - position;
    if (length > 0) device.write(bytes.subarray(0, length), position);
  };
  for (const [index, bytes] of others.entries()) restore(bytes, DISPLACED[index + 1]?.[0] as number);
  restore(head.subarray(HEAD_SIZE), HEAD_SIZE);
  restore(head.subarray(EXT_END, SUPERBLOCK_AT), EXT_END);
  restore(head.subarray(0, RECORD_AT), 0);
  writeDurably(device, btrfsHead, EXT_START, EXT_END);
  writeDurably(device, head, EXT_START, HEAD_SIZE);
  writeDurably(device, head, RECORD_AT, EXT_START);
}

/** The head as it is, with the saved copies in their places. Whether they are still intact is for the caller to see. */
function withSavedCopies(device: Device, head: Buffer, { firstCopy, secondCopy }: SwitchRecord): Buffer {
  const copyAt = (position: number, length: number): Buffer =>
    position > 0 && position + length <= device.size ? readBytes(device, position, length) : Buffer.alloc(length);
  return Buffer.concat([
    copyAt(firstCopy, EXT_END),
    head.subarray(EXT_END, SUPERBLOCK_AT),
    copyAt(secondCopy, SUPERBLOCK_SIZE),
  ]);
}

/**
 * Sees to a switch that was cut off, in either direction. Gives the superblock if btrfs is there, "original" once the
 * original is, and nothing if no switch was under way.
 */
export async function settleSwitch(device: Device): Promise<Superblock | "original" | undefined> {
  const record = readRecord(device);
  if (!record) return undefined;
  const head = readBytes(device, 0, HEAD_SIZE);
  const sums = sumsOf(head);
  const isExpected = sums.map((sum, index) => sum === record.original[index] || sum === record.btrfs[index]);
  const superblock = await tryReadSuperblock(device);
  // Either filesystem may have been mounted since, and has then changed its superblock.
  if (!(superblock instanceof BtrfsError) && isExpected.slice(0, EXT_SECTORS.length).every(Boolean)) return superblock;
  const saved = withSavedCopies(device, head, record);
  if (isExpected.every(Boolean) && sums.join() !== record.original.join()) {
    if (sumsOf(saved).join() !== record.original.join()) {
      throw damaged(
        `btrfs-convert was interrupted on ${device.name}, and the saved superblock has been overwritten since`,
      );
    }
    writeDurably(device, saved, EXT_START, HEAD_SIZE);
  }
  if (sumAt(saved, RECORD_AT) !== record.replaced) saved.fill(0);
  writeDurably(device, saved, RECORD_AT, EXT_START);
  return "original";
}
