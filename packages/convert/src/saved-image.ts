// The original filesystem, kept as a file whose bytes lie where they always did, but for those that btrfs displaced.
import {
  BtrfsError,
  Compression,
  type Device,
  type FileContents,
  FileReader,
  type FileSource,
  type Filesystem,
  fileExtents,
  findSignatures,
  holdsData,
  InodeFlag,
  type InodeId,
  ItemType,
  locateCopies,
  lookUp,
  Mode,
  memoryDevice,
  ObjectId,
  pathFromTop,
  type Range,
  RangeSet,
  RESERVED_DEVICE_BYTES,
  readInode,
  STRIPE_LENGTH,
  SUPERBLOCK_OFFSETS,
  subvolumeLink,
  type Timestamp,
} from "@btrfs-toolbox/core";
import { isSourceType } from "./source/open.ts";

/** btrfs-progs looks for the image by these, whatever the subvolume is called. */
const SAVED_SUBVOLUME = ObjectId.FIRST_FREE;
export const IMAGE_NAME = Buffer.from("image");

/** What btrfs needs for itself on any device: the first megabyte, and the places of the other superblocks. */
export const DISPLACED: readonly Range[] = [
  [0, RESERVED_DEVICE_BYTES],
  ...SUPERBLOCK_OFFSETS.slice(1).map((start): Range => [start, start + STRIPE_LENGTH]),
];

/** The first `size` bytes of a device as a file, with holes where they are not `kept`. */
export function imageFile(device: Device, size: number, kept: RangeSet, time: Timestamp): FileSource {
  const contents: FileContents = {
    *ranges() {
      for (const [start, end] of kept) yield { offset: BigInt(start), length: end - start, physical: start };
    },
    read: (into, offset) => device.read(into, Number(offset)),
    close() {},
  };
  const refuse = (): never => {
    throw new Error("the image is a regular file");
  };
  const times = { atime: time, mtime: time, ctime: time };
  return {
    attributes: { mode: Mode.FILE | 0o400, uid: 0, gid: 0, size: BigInt(size), flags: InodeFlag.READONLY, ...times },
    xattrs: () => [],
    contents: () => contents,
    entries: refuse,
    linkTarget: refuse,
  };
}

export interface SavedImage {
  readonly path: Buffer;
  readonly size: number;
  /** What the original had in each of the `DISPLACED` ranges; zeros past its end. */
  readonly displaced: readonly Buffer[];
  /** Where on the device the byte at `offset` of the image is; 0 in a hole. */
  locate(offset: number): number;
  /** The first byte that was not displaced, yet no longer lies at its own position. */
  firstMovedOffset(): bigint | undefined;
}

function physicalOf(filesystem: Filesystem, logical: number): number {
  return locateCopies(filesystem.volume.chunkAt(logical), logical)[0]?.physical ?? 0;
}

function firstMovedOffset(filesystem: Filesystem, image: InodeId): bigint | undefined {
  const displaced = new RangeSet(DISPLACED);
  for (const { start, end, extent } of fileExtents(filesystem, image)) {
    if (extent.inline || extent.compression !== Compression.NONE) return start;
    if (!holdsData(extent) || displaced.covers(Number(start), Number(end))) continue;
    if (physicalOf(filesystem, extent.diskBytenr + Number(extent.offset)) !== Number(start)) return start;
    if (displaced.overlaps(Number(start), Number(end))) return start;
  }
  return undefined;
}

function isOriginal(head: Buffer): boolean {
  const device = memoryDevice(head.length);
  device.write(head, 0);
  return findSignatures(device).some(({ type }) => isSourceType(type));
}

export function openSavedImage(filesystem: Filesystem): SavedImage {
  const top = { tree: SAVED_SUBVOLUME, inode: ObjectId.ROOT_DIR };
  const entry = subvolumeLink(filesystem, SAVED_SUBVOLUME) && lookUp(filesystem, top, IMAGE_NAME);
  const gone = (): BtrfsError => {
    const reason = "that was deleted, or it was never converted";
    return new BtrfsError("not-found", `${filesystem.name} has no ext2_saved/image or reiserfs_saved/image: ${reason}`);
  };
  if (entry?.location.type !== ItemType.INODE_ITEM) throw gone();

  const image = { tree: SAVED_SUBVOLUME, inode: entry.location.objectid };
  const size = Number(readInode(filesystem, image).size);
  const reader = new FileReader(filesystem, image);
  const displaced = DISPLACED.map(([start, end]) => {
    const bytes = Buffer.alloc(end - start);
    if (start < size) reader.read(bytes.subarray(0, size - start), BigInt(start));
    return bytes;
  });
  // Once the subvolume is deleted, another can be given its number.
  if (!isOriginal(displaced[0] as Buffer)) throw gone();
  return {
    path: pathFromTop(filesystem, image) ?? IMAGE_NAME,
    size,
    displaced,
    firstMovedOffset: () => firstMovedOffset(filesystem, image),
    locate(offset) {
      const [placed] = fileExtents(filesystem, image, BigInt(offset), BigInt(offset + 1));
      if (!placed || placed.extent.inline || !holdsData(placed.extent)) return 0;
      return physicalOf(filesystem, placed.extent.diskBytenr + Number(placed.extent.offset - placed.start) + offset);
    },
  };
}
