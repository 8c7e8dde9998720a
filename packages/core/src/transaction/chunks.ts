import { BtrfsError } from "../errors.ts";
import {
  BLOCK_GROUP_KIND_MASK,
  BlockGroupFlag,
  chunkKey,
  DevExtent,
  DevItem,
  encodeChunkItem,
  encodeSystemChunks,
  hasFlag,
  ItemType,
  type Key,
  makeKey,
  metadataUuidOf,
  ObjectId,
  type Profile,
  Profiles,
  RESERVED_DEVICE_BYTES,
  SYSTEM_CHUNK_ARRAY_SIZE,
  TreeId,
} from "../format/index.ts";
import { alignUp, GiB, MiB, sum } from "../numbers.ts";
import { RangeSet } from "../range-set.ts";
import { allocatableZones, type Chunk, type DeviceSpace, planChunk } from "../volume/index.ts";
import type { Transaction } from "./transaction.ts";

/** Where a kind has several profiles, the kernel gives a new chunk the first of these. */
const PREFERENCE = ["raid1c4", "raid6", "raid1c3", "raid5", "raid10", "raid1", "dup", "raid0", "single"] as const;

export function devItemKey(devid: bigint): Key {
  return makeKey(ObjectId.DEV_ITEMS, ItemType.DEV_ITEM, devid);
}

/**
 * Adds, moves and removes chunks. The volume changes at once and the trees when `record` runs, because a chunk may
 * be needed in the middle of a change to one of those trees.
 */
export class Chunks {
  /** Overrides the profile of new chunks, by kind. */
  readonly targetProfiles = new Map<bigint, Profile>();
  /** Says how much of a device new chunks may use, where that is less than all. */
  readonly deviceLimits = new Map<bigint, number>();
  private readonly unrecorded: { readonly before?: Chunk; readonly after?: Chunk }[] = [];
  /** The last commit still uses their stripes and addresses. */
  private retired: Chunk[] = [];

  constructor(private readonly transaction: Transaction) {}

  get hasUnrecorded(): boolean {
    return this.unrecorded.length > 0;
  }

  /** A seed's devices belong to the filesystem, but are never written. */
  isWritableDevice(devid: bigint): boolean {
    const { devItems, volume, superblock } = this.transaction.filesystem;
    return volume.devices.has(devid) && devItems.get(devid)?.fsid === metadataUuidOf(superblock);
  }

  /** The unallocated space of each device that can take a new stripe. */
  deviceSpaces(limits: ReadonlyMap<bigint, number> = this.deviceLimits): DeviceSpace[] {
    const { devItems, volume, zoneSize } = this.transaction.filesystem;
    const spaces = new Map<bigint, DeviceSpace>();
    for (const { devid, uuid, totalBytes } of devItems.values()) {
      const end = Math.min(totalBytes, limits.get(devid) ?? totalBytes);
      const free = zoneSize ? allocatableZones(end, zoneSize) : new RangeSet([[RESERVED_DEVICE_BYTES, end]]);
      if (this.isWritableDevice(devid)) spaces.set(devid, { devid, uuid, free });
    }
    for (const { stripes, stripeSize } of [...volume.chunks, ...this.retired]) {
      for (const { devid, offset } of stripes) spaces.get(devid)?.free.remove(offset, offset + stripeSize);
    }
    return [...spaces.values()];
  }

  profileFor(kind: bigint): Profile {
    const inUse = this.transaction.filesystem.volume.chunks.filter(
      ({ type }) => (type & BLOCK_GROUP_KIND_MASK) === kind,
    );
    const writable = [...this.transaction.filesystem.devItems.keys()].filter((devid) => this.isWritableDevice(devid));
    const fitting = PREFERENCE.map((name) => Profiles[name]).filter(({ minDevices }) => minDevices <= writable.length);
    return (
      this.targetProfiles.get(kind) ??
      fitting.find((profile) => inUse.some((chunk) => chunk.profile === profile)) ??
      Profiles.single
    );
  }

  /** Where the next chunk can start. */
  nextAddress(): number {
    const all = [...this.transaction.filesystem.volume.chunks.slice(-1), ...this.retired];
    return alignUp(Math.max(MiB, ...all.map(({ start, length }) => start + length)), 64 * 1024);
  }

  /** Plans a chunk of the size that the kernel would choose, if the devices have room for one. It is not yet added. */
  plan(kind: bigint): Chunk | undefined {
    const { devItems, sectorSize } = this.transaction.filesystem;
    const request = { start: this.nextAddress(), kind, profile: this.profileFor(kind), sectorSize };
    if (this.transaction.zoning) return this.transaction.zoning.plan(request);
    const spaces = this.deviceSpaces();
    const total = sum(spaces, ({ devid }) => devItems.get(devid)?.totalBytes ?? 0);
    const isSystem = kind === BlockGroupFlag.SYSTEM;
    const usual = hasFlag(kind, BlockGroupFlag.DATA)
      ? 10 * GiB
      : isSystem
        ? 32 * MiB
        : total > 50 * GiB
          ? GiB
          : 256 * MiB;
    // Data leaves half of the last unallocated space, which the metadata that describes it may need.
    const share = kind === BlockGroupFlag.DATA ? sum(spaces, ({ free }) => free.total) / 4 : total;
    const length = alignUp(Math.max(1, Math.floor(Math.min(usual, total / 10, share))), isSystem ? MiB : 8 * MiB);
    return planChunk(spaces, { ...request, length, minLength: MiB });
  }

  /** Adds a chunk, or gives the one at its address new stripes or a new profile. The caller has copied its bytes. */
  set(chunk: Chunk): void {
    const { volume, superblock } = this.transaction.filesystem;
    const before = volume.findChunk(chunk.start);
    volume.setChunk(chunk);
    superblock.incompatFlags |= chunk.profile.incompat;
    if (before) this.retired.push(before);
    else this.transaction.zoning?.noteAdded(chunk);
    this.unrecorded.push({ before, after: chunk });
  }

  remove(chunk: Chunk): void {
    this.retired.push(chunk);
    this.transaction.zoning?.noteRemoved();
    this.unrecorded.push({ before: chunk });
  }

  /** Changes a device's item; its superblock follows at the commit. */
  setDevItem(item: DevItem): void {
    this.transaction.filesystem.devItems.set(item.devid, item);
    this.transaction.put(TreeId.CHUNK_TREE, devItemKey(item.devid), DevItem.encode(item));
  }

  /** Brings the chunk tree and the device tree up to date. */
  record(): void {
    const { transaction } = this;
    for (let change = this.unrecorded.shift(); change; change = this.unrecorded.shift()) {
      const { before, after } = change;
      if (before) this.recordStripes(before, -1);
      if (after) this.recordStripes(after, 1);
      if (after) transaction.put(TreeId.CHUNK_TREE, chunkKey(after.start), encodeChunkItem(after));
      else if (before) transaction.remove(TreeId.CHUNK_TREE, chunkKey(before.start));
    }
  }

  /** To be called when nothing more will be read as of the last commit: until then, removed chunks stay mapped. */
  finish(): void {
    const { filesystem } = this.transaction;
    const { volume, superblock } = filesystem;
    for (const { start } of this.retired) {
      if (!filesystem.tree(TreeId.CHUNK_TREE).get(chunkKey(start))) volume.removeChunk(start);
    }
    this.retired = [];
    const array = encodeSystemChunks(volume.chunks.filter(({ type }) => hasFlag(type, BlockGroupFlag.SYSTEM)));
    if (array.length > SYSTEM_CHUNK_ARRAY_SIZE)
      throw new BtrfsError("no-space", "the superblock has no room for another system chunk");
    superblock.systemChunkArray = Buffer.concat([array], SYSTEM_CHUNK_ARRAY_SIZE);
    superblock.systemChunkArraySize = array.length;
  }

  private recordStripes({ start, stripes, stripeSize }: Chunk, sign: 1 | -1): void {
    const { transaction } = this;
    for (const { devid, offset } of stripes) {
      const key = makeKey(devid, ItemType.DEV_EXTENT, offset);
      const extent = {
        chunkTree: TreeId.CHUNK_TREE,
        chunkObjectid: ObjectId.FIRST_CHUNK_TREE,
        chunkOffset: start,
        length: stripeSize,
        chunkTreeUuid: transaction.blocks.chunkTreeUuid,
      };
      if (sign > 0) transaction.put(TreeId.DEV_TREE, key, DevExtent.encode(extent));
      else transaction.remove(TreeId.DEV_TREE, key);
      const item = transaction.filesystem.devItems.get(devid);
      if (item) this.setDevItem({ ...item, bytesUsed: item.bytesUsed + sign * stripeSize });
    }
  }
}
