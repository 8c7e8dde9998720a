// Reading and writing the copies of a device's superblock.
import { CHECKSUM_KINDS, type Checksum, loadChecksum } from "../checksum/index.ts";
import {
  type Device,
  findSignatures,
  readBytes,
  storeSuperblock,
  superblockCopies,
  superblockPosition,
} from "../device/index.ts";
import { BtrfsError, damaged, isUnreadable } from "../errors.ts";
import {
  MAGIC,
  MAX_LEVEL,
  SUPERBLOCK_OFFSETS,
  SUPERBLOCK_SIZE,
  Superblock,
  SYSTEM_CHUNK_ARRAY_SIZE,
} from "../format/index.ts";
import { isPowerOfTwo, KiB } from "../numbers.ts";

export const MIN_BLOCK_SIZE = 4 * KiB;
const MAX_BLOCK_SIZE = 64 * KiB;

export function isBlockSize(size: number): boolean {
  return isPowerOfTwo(size) && size >= MIN_BLOCK_SIZE && size <= MAX_BLOCK_SIZE;
}

/** The bytes of copy 0, 1 or 2, unchecked; none where the device is too small to have it. */
export function readSuperblockBytes(device: Device, copy = 0): Buffer | undefined {
  const position = superblockPosition(device, copy);
  return position === undefined ? undefined : readBytes(device, position, SUPERBLOCK_SIZE);
}

export function hasSuperblock(device: Device, copy = 0): boolean {
  const bytes = readSuperblockBytes(device, copy);
  return bytes !== undefined && Superblock.get.magic(bytes) === MAGIC;
}

async function superblockProblem(bytes: Buffer, copy: number): Promise<string | undefined> {
  const type = Superblock.get.checksumType(bytes);
  if (!CHECKSUM_KINDS[type]) return `has the unknown checksum type ${type}`;
  if (!(await loadChecksum(type)).isSealed(bytes)) return "has a wrong checksum";
  const { bytenr, sectorSize, nodeSize, systemChunkArraySize, ...rest } = Superblock.read(bytes);
  if (bytenr !== SUPERBLOCK_OFFSETS[copy]) return `says that it belongs at byte ${bytenr}`;
  if (!isBlockSize(sectorSize)) return `has the sector size ${sectorSize}`;
  if (!isBlockSize(nodeSize) || nodeSize < sectorSize) return `has the node size ${nodeSize}`;
  if (systemChunkArraySize > SYSTEM_CHUNK_ARRAY_SIZE) return `has a chunk array of ${systemChunkArraySize} bytes`;
  if (Math.max(rest.rootLevel, rest.chunkRootLevel, rest.logRootLevel) > MAX_LEVEL) return "has a tree level above 7";
  return undefined;
}

/** A copy that can be relied on to open the filesystem, or the reason why it cannot. */
export async function tryReadSuperblock(device: Device, copy = 0): Promise<Superblock | BtrfsError> {
  const subject = `superblock ${copy} of ${device.name}`;
  try {
    const bytes = readSuperblockBytes(device, copy);
    if (!bytes || Superblock.get.magic(bytes) !== MAGIC) return new BtrfsError("not-btrfs", `there is no ${subject}`);
    const problem = await superblockProblem(bytes, copy);
    return problem ? damaged(`${subject} ${problem}`) : Superblock.read(bytes);
  } catch (error) {
    if (!isUnreadable(error)) throw error;
    return new BtrfsError(error.code, `cannot use ${subject}: ${error.message}`);
  }
}

/** Throws an error that says what the device holds instead, or which other copy is good. */
export async function readSuperblock(device: Device, copy = 0): Promise<Superblock> {
  const result = await tryReadSuperblock(device, copy);
  if (!(result instanceof BtrfsError)) return result;
  if (copy !== 0) throw result;
  const [foreign] = result.code === "not-btrfs" ? findSignatures(device) : [];
  if (foreign) {
    const verb = foreign.kind === "container" ? "is" : "holds";
    throw new BtrfsError("not-btrfs", `${device.name} is not a btrfs filesystem: it ${verb} ${foreign.description}`);
  }
  for (const spare of [1, 2]) {
    if ((await tryReadSuperblock(device, spare)) instanceof BtrfsError) continue;
    throw damaged(`${result.message}, but copy ${spare} is good; 'btrfs rescue super-recover' restores from it`);
  }
  if (result.code !== "not-btrfs") throw result;
  throw new BtrfsError("not-btrfs", `${device.name} is not a btrfs filesystem${device.size ? "" : ": it is empty"}`);
}

/** Writes those of the given copies that fit into the filesystem's part of the device. It does not flush. */
export function writeSuperblock(device: Device, superblock: Superblock, checksum: Checksum, copies = [0, 1, 2]): void {
  for (const copy of superblockCopies(device, superblock.devItem.totalBytes)) {
    if (!copies.includes(copy)) continue;
    // In a log too, a copy names the place that it has on other devices.
    const bytes = Superblock.encode({ ...superblock, bytenr: SUPERBLOCK_OFFSETS[copy] });
    checksum.seal(bytes);
    storeSuperblock(device, copy, bytes);
  }
}
