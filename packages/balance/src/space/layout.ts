// Where a filesystem's chunks and extents lie. It is read through a `TreeReader`, so it serves mounted ones too.
import {
  BLOCK_GROUP_KIND_MASK,
  BlockGroupFlag,
  type Chunk,
  DevItem,
  type Device,
  damaged,
  ExtentFlag,
  ExtentHeader,
  type Filesystem,
  hasFlag,
  ItemType,
  keysOf,
  makeKey,
  metadataUuidOf,
  ObjectId,
  readChunkLayout,
  readUsed,
  TreeId,
  type TreeReader,
  toAddress,
  type Uuid,
} from "@btrfs-toolbox/core";

export interface LayoutDevice {
  readonly devid: bigint;
  readonly uuid: Uuid;
  readonly size: number;
  /** Neither missing nor a seed. */
  readonly writable: boolean;
}

export interface LayoutGroup {
  readonly chunk: Chunk;
  readonly used: number;
}

export interface Extent {
  readonly start: number;
  readonly length: number;
  /** Present for a tree block. */
  readonly generation?: bigint;
}

export interface LayoutSource {
  readonly reader: TreeReader;
  readonly sectorSize: number;
  readonly nodeSize: number;
  readonly compatRoFlags: bigint;
  readonly isMounted?: boolean;
  isWritable(device: DevItem): boolean;
}

export interface ZonedLayout {
  readonly size: number;
  readonly devices: ReadonlyMap<bigint, Device>;
}

export interface Layout extends Pick<LayoutSource, "sectorSize" | "nodeSize"> {
  readonly devices: readonly LayoutDevice[];
  /** By ascending address. */
  readonly groups: readonly LayoutGroup[];
  /** Present for a zoned filesystem that is not mounted. */
  readonly zones?: ZonedLayout;
  extentsOf(chunk: Chunk): readonly Extent[];
}

const MAX_REMEMBERED_EXTENTS = 1_000_000;

export const kindOf = (chunk: Chunk): bigint => chunk.type & BLOCK_GROUP_KIND_MASK;
export const holdsTrees = (chunk: Chunk): boolean => kindOf(chunk) !== BlockGroupFlag.DATA;
export const endOf = ({ start, length }: Pick<Extent, "start" | "length">): number => start + length;

export function readLayout(source: LayoutSource): Layout {
  const { reader, compatRoFlags, sectorSize, nodeSize, isMounted } = source;
  const devices = Array.from(
    reader.items(TreeId.CHUNK_TREE, keysOf(ObjectId.DEV_ITEMS, ItemType.DEV_ITEM)),
    ({ data }) => {
      const item = DevItem.read(data);
      return { devid: item.devid, uuid: item.uuid, size: item.totalBytes, writable: source.isWritable(item) };
    },
  );
  const groups = readChunkLayout(reader).map((chunk) => {
    const used = readUsed(reader, compatRoFlags, chunk);
    if (used === undefined && !isMounted) throw damaged(`the chunk at ${chunk.start} has no block group`);
    return { chunk, used: used ?? 0 };
  });
  // Planning tries several ways, and asks for the same groups each time.
  const remembered = new Map<number, Extent[]>();
  let room = MAX_REMEMBERED_EXTENTS;
  const extentsOf = (chunk: Chunk): readonly Extent[] => {
    let extents = remembered.get(chunk.start);
    if (extents) return extents;
    extents = [...extentsIn(reader, nodeSize, chunk)];
    room -= extents.length;
    if (room > 0) remembered.set(chunk.start, extents);
    return extents;
  };
  return { sectorSize, nodeSize, devices, groups, extentsOf };
}

export function isWritableIn({ volume, superblock }: Filesystem, { devid, fsid }: DevItem): boolean {
  return volume.devices.has(devid) && fsid === metadataUuidOf(superblock);
}

/** It reads extents when they are asked for, and so is good until the filesystem changes. */
export function imageLayout(filesystem: Filesystem): Layout {
  const { sectorSize, nodeSize, zoneSize, volume } = filesystem;
  const { compatRoFlags } = filesystem.superblock;
  const isWritable = (item: DevItem): boolean => isWritableIn(filesystem, item);
  const layout = readLayout({ reader: filesystem, sectorSize, nodeSize, compatRoFlags, isWritable });
  return zoneSize ? { ...layout, zones: { size: zoneSize, devices: volume.devices } } : layout;
}

/** By ascending address. */
export function* extentsIn(reader: TreeReader, nodeSize: number, chunk: Chunk): Generator<Extent, void> {
  const range = { min: makeKey(chunk.start, 0), max: makeKey(endOf(chunk) - 1, ItemType.METADATA_ITEM) };
  let previousEnd = chunk.start;
  for (const { key, data } of reader.items(TreeId.EXTENT_TREE, range)) {
    if (key.type !== ItemType.EXTENT_ITEM && key.type !== ItemType.METADATA_ITEM) continue;
    const start = toAddress(key.objectid);
    const extent = hasFlag(ExtentHeader.get.flags(data), ExtentFlag.TREE_BLOCK)
      ? { start, length: nodeSize, generation: ExtentHeader.get.generation(data) }
      : { start, length: toAddress(key.offset) };
    if (start < previousEnd || endOf(extent) > endOf(chunk)) {
      throw damaged(`the extent at ${start} overlaps another, or the end of its chunk`);
    }
    previousEnd = endOf(extent);
    yield extent;
  }
}
