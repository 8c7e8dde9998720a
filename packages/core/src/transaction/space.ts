import { BtrfsError, damaged } from "../errors.ts";
import {
  BLOCK_GROUP_KIND_MASK,
  BlockGroupFlag,
  BlockGroupItem,
  blockGroupKindLabel,
  CompatRo,
  Incompat,
  ObjectId,
} from "../format/index.ts";
import { MiB } from "../numbers.ts";
import type { Range } from "../range-set.ts";
import type { Chunk } from "../volume/index.ts";
import { type BlockGroup, blockGroupHome, blockGroupKey, openBlockGroup, usedRanges } from "./block-group.ts";
import { syncFreeSpaceTree } from "./free-space-tree.ts";
import type { Transaction } from "./transaction.ts";

export type SpaceKind = "DATA" | "METADATA" | "SYSTEM";

/** Hands out logical space, and keeps the block group items and the free space tree. Groups are loaded when needed. */
export class Space {
  /** The starts of chunks that nothing new is put into, such as one that is being emptied. */
  readonly closed = new Set<number>();
  private readonly groups = new Map<number, BlockGroup>();
  private readonly unrecorded = new Set<BlockGroup>();
  private readonly touched = new Set<BlockGroup>();
  private readonly lastUsed = new Map<bigint, BlockGroup>();
  /** On a zoned filesystem, the starts of the chunks in which this transaction has reserved. */
  private readonly writing = new Set<number>();

  constructor(private readonly transaction: Transaction) {}

  get hasUnrecorded(): boolean {
    return this.unrecorded.size > 0;
  }

  /** The block group flags of a kind of space on this filesystem. */
  flagsOf(kind: SpaceKind): bigint {
    const isMixed = kind !== "SYSTEM" && this.transaction.filesystem.hasIncompat(Incompat.MIXED_GROUPS);
    return isMixed ? BlockGroupFlag.DATA | BlockGroupFlag.METADATA : BlockGroupFlag[kind];
  }

  groupAt(logical: number): BlockGroup {
    const { filesystem, committed, options } = this.transaction;
    const chunk = filesystem.volume.chunkAt(logical);
    let group = this.groups.get(chunk.start);
    if (!group) {
      // Nothing in it has changed since the last commit, whose trees are not in the middle of an edit.
      group = openBlockGroup(filesystem, chunk, options.occupied?.(chunk) ?? usedRanges(committed, chunk));
      if (!options.occupied && group.used !== this.recordedUse(chunk)) {
        throw damaged(`the block group at ${chunk.start} disagrees with the extents in it; run 'btrfs check'`);
      }
      this.groups.set(chunk.start, group);
    }
    return group;
  }

  /** Sets aside `wanted` bytes, or fewer down to `least` where space is fragmented. They are used once an extent is. */
  reserve(kind: SpaceKind, wanted: number, least = wanted): Range {
    const flags = this.flagsOf(kind);
    // A large piece is worth a new chunk before the slivers are used. Zones are filled one after another.
    const decent = this.transaction.zoning ? least : Math.max(least, Math.min(wanted, MiB));
    const range =
      this.reserveInExisting(kind, wanted, decent) ??
      this.reserveInNew(kind, wanted, decent) ??
      this.reserveInExisting(kind, wanted, least) ??
      this.reserveInDegraded(kind, wanted, least);
    if (range) return range;
    throw new BtrfsError(
      "no-space",
      `no space is left for ${blockGroupKindLabel(flags).toLowerCase()} on ${this.transaction.filesystem.name}`,
    );
  }

  /** Whether this much can still be reserved, in pieces. */
  hasRoom(kind: SpaceKind, bytes: number): boolean {
    const last = this.lastUsed.get(this.flagsOf(kind));
    if (last && last.availableBytes >= bytes) return true;
    return this.hasRoomInGroups(kind, bytes - (this.transaction.chunks.plan(this.flagsOf(kind))?.length ?? 0));
  }

  /** The same, without a new chunk. */
  hasRoomInGroups(kind: SpaceKind, bytes: number): boolean {
    let room = 0;
    for (const { start } of this.openChunks(kind)) if (room < bytes) room += this.groupAt(start).availableBytes;
    return room >= bytes;
  }

  markUsed(start: number, length: number): void {
    this.changing(start).markUsed(start, start + length);
    this.transaction.filesystem.superblock.bytesUsed += length;
  }

  markUnused(start: number, length: number): void {
    this.changing(start).markUnused(start, start + length);
    this.transaction.filesystem.superblock.bytesUsed -= length;
  }

  /** The group that holds `logical`, whose items will be written again. */
  changing(logical: number): BlockGroup {
    const group = this.groupAt(logical);
    this.unrecorded.add(group);
    this.touched.add(group);
    return group;
  }

  addGroup(chunk: Chunk): BlockGroup {
    this.transaction.chunks.set(chunk);
    this.groups.set(chunk.start, openBlockGroup(this.transaction.filesystem, chunk, []));
    return this.changing(chunk.start);
  }

  /**
   * Gives a group other stripes, another profile or another length, at the same address. The caller has copied its
   * extents, and this transaction has not changed it yet.
   */
  restripeGroup(chunk: Chunk): void {
    const { transaction } = this;
    const { committed, filesystem } = transaction;
    const before = filesystem.volume.chunkAt(chunk.start);
    const group = openBlockGroup(filesystem, chunk, usedRanges(committed, before));
    if (group.used !== this.recordedUse(before)) {
      throw damaged(`the block group at ${chunk.start} disagrees with the extents in it; run 'btrfs check'`);
    }
    this.groups.set(chunk.start, group);
    transaction.chunks.set(chunk);
    this.changing(chunk.start);
    if (chunk.length !== before.length) this.removeItems(before);
  }

  /** Removes an empty group with its chunk. */
  removeGroup(chunk: Chunk): void {
    const { transaction } = this;
    this.closed.add(chunk.start);
    transaction.refs.apply();
    const group = this.groupAt(chunk.start);
    if (group.used > 0) throw new BtrfsError("busy", `the block group at ${chunk.start} is not empty`);
    this.unrecorded.delete(group);
    this.removeItems(chunk);
    transaction.chunks.remove(chunk);
  }

  /** Brings the items of the changed groups up to date. Doing so may change groups again. */
  record(): void {
    const { transaction } = this;
    for (const group of [...this.unrecorded]) {
      this.unrecorded.delete(group);
      const item = BlockGroupItem.encode({
        used: group.used,
        chunkObjectid: ObjectId.FIRST_CHUNK_TREE,
        flags: group.chunk.type,
      });
      transaction.put(blockGroupHome(transaction.filesystem, group.chunk), blockGroupKey(group.chunk), item);
      if (this.keepsFreeSpaceTree) syncFreeSpaceTree(transaction, group.chunk, group.unused);
    }
  }

  /** After a commit, what it freed may be used. */
  startTransaction(): void {
    for (const group of this.touched) group.startTransaction();
    this.touched.clear();
    this.lastUsed.clear();
    this.writing.clear();
    for (const start of this.groups.keys()) {
      if (this.transaction.filesystem.volume.findChunk(start)?.start === start) continue;
      this.groups.delete(start);
      this.closed.delete(start);
    }
  }

  /** The kernel rebuilds a free space tree that is not marked valid. */
  private get keepsFreeSpaceTree(): boolean {
    const { filesystem } = this.transaction;
    return filesystem.hasCompatRo(CompatRo.FREE_SPACE_TREE) && filesystem.hasCompatRo(CompatRo.FREE_SPACE_TREE_VALID);
  }

  private removeItems(chunk: Chunk): void {
    const { transaction } = this;
    transaction.remove(transaction.filesystem.blockGroupTreeId, blockGroupKey(chunk));
    if (this.keepsFreeSpaceTree) syncFreeSpaceTree(transaction, chunk);
  }

  private recordedUse(chunk: Chunk): number | undefined {
    const { committed } = this.transaction;
    const item = committed.findTree(blockGroupHome(committed, chunk))?.get(blockGroupKey(chunk));
    return item && BlockGroupItem.get.used(item);
  }

  private isOpen({ start, stripes }: Chunk): boolean {
    return !this.closed.has(start) && stripes.every(({ devid }) => this.transaction.chunks.isWritableDevice(devid));
  }

  /** Chunks of the profile that new ones would get come first. */
  private openChunks(kind: SpaceKind): Chunk[] {
    const flags = this.flagsOf(kind);
    const { filesystem, chunks, zoning } = this.transaction;
    const open = filesystem.volume.chunks.filter(
      (chunk) => (chunk.type & BLOCK_GROUP_KIND_MASK) === flags && this.isOpen(chunk),
    );
    const preferred = chunks.profileFor(flags);
    return (zoning?.inOrderOfUse(open) ?? open).sort(
      (a, b) => Number(b.profile === preferred) - Number(a.profile === preferred),
    );
  }

  private reserveIn(group: BlockGroup, kind: SpaceKind, wanted: number, least: number): Range | undefined {
    const { sectorSize, nodeSize } = this.transaction.filesystem;
    const range = group.reserve(wanted, least, kind === "DATA" ? sectorSize : nodeSize);
    if (range) {
      const left = this.lastUsed.get(this.flagsOf(kind));
      // Data is written as soon as it has its place, and tree blocks only later.
      if (kind === "DATA" && left !== group && left && left.availableBytes < least) left.abandonRest();
      this.lastUsed.set(this.flagsOf(kind), group);
      this.touched.add(group);
      if (this.transaction.zoning) this.noteWriting(group, range);
    }
    return range;
  }

  private noteWriting(group: BlockGroup, [start]: Range): void {
    const { zoning, chunks } = this.transaction;
    this.writing.add(group.chunk.start);
    if (start !== group.chunk.start) return;
    const isIdle = (chunk: Chunk): boolean =>
      !this.writing.has(chunk.start) && chunk.stripes.every(({ devid }) => chunks.isWritableDevice(devid));
    for (const chunk of zoning?.inTheWayOf(group.chunk, isIdle) ?? []) this.groupAt(chunk.start).abandonRest();
  }

  private reserveInExisting(kind: SpaceKind, wanted: number, least: number): Range | undefined {
    const last = this.lastUsed.get(this.flagsOf(kind));
    const nearby = last && this.isOpen(last.chunk) && this.reserveIn(last, kind, wanted, least);
    if (nearby) return nearby;
    for (const chunk of this.openChunks(kind)) {
      const used = this.groups.get(chunk.start)?.used ?? this.recordedUse(chunk) ?? 0;
      const range = chunk.length - used >= least && this.reserveIn(this.groupAt(chunk.start), kind, wanted, least);
      if (range) return range;
    }
    return undefined;
  }

  /** The last resort of a command that mends a missing device: a chunk that can still be read without it. */
  private reserveInDegraded(kind: SpaceKind, wanted: number, least: number): Range | undefined {
    const { filesystem, chunks } = this.transaction;
    const { volume } = filesystem;
    for (const { start, type, stripes, profile } of volume.chunks) {
      const present = stripes.filter(({ devid }) => volume.devices.has(devid));
      const missing = stripes.length - present.length;
      const isUsable =
        missing > 0 && missing <= profile.tolerates && present.every(({ devid }) => chunks.isWritableDevice(devid));
      if (!isUsable || this.closed.has(start) || (type & BLOCK_GROUP_KIND_MASK) !== this.flagsOf(kind)) continue;
      const range = this.reserveIn(this.groupAt(start), kind, wanted, least);
      if (range) return range;
    }
    return undefined;
  }

  private reserveInNew(kind: SpaceKind, wanted: number, least: number): Range | undefined {
    const chunk = this.transaction.chunks.plan(this.flagsOf(kind));
    return chunk && this.reserveIn(this.addGroup(chunk), kind, wanted, least);
  }
}
