// A chunk maps a range of logical addresses to stripes on devices.
import { damaged } from "../errors.ts";
import {
  BLOCK_GROUP_KIND_MASK,
  BlockGroupFlag,
  type DevItem,
  dataStripeCount,
  type PlacedChunkItem,
  type Profile,
  profileOf,
  STRIPE_LENGTH,
  type Stripe,
  SUPERBLOCK_OFFSETS,
  TreeId,
} from "../format/index.ts";

export interface Chunk extends Readonly<PlacedChunkItem> {
  readonly profile: Profile;
  /** Stripes of a row that hold distinct data. */
  readonly dataStripes: number;
  /** What each stripe takes of its device. */
  readonly stripeSize: number;
}

export interface Location {
  readonly devid: bigint;
  readonly physical: number;
}

function geometryProblem(item: PlacedChunkItem, profile: Profile): string | undefined {
  const count = item.stripes.length;
  const dataStripes = dataStripeCount(profile, count);
  if ((item.type & BLOCK_GROUP_KIND_MASK) === 0n) return "is for neither data nor metadata";
  if (item.length === 0 || !Number.isSafeInteger(item.start + item.length)) return `has the length ${item.length}`;
  if (item.stripeLength !== STRIPE_LENGTH) return `has the stripe length ${item.stripeLength}`;
  if (!Number.isInteger(dataStripes) || dataStripes < 1 || (!profile.striped && dataStripes > 1)) {
    return `has ${count} stripes, which ${profile.name} cannot`;
  }
  if (profile.name === "raid10" && item.subStripes !== profile.copies) return `has ${item.subStripes} sub-stripes`;
  return undefined;
}

/** Throws unless addresses can be mapped through the item. */
export function makeChunk(item: PlacedChunkItem): Chunk {
  const profile = profileOf(item.type);
  if (!profile) throw damaged(`the chunk at ${item.start} has several profiles`);
  const problem = geometryProblem(item, profile);
  if (problem) throw damaged(`the chunk at ${item.start} ${problem}`);
  const dataStripes = dataStripeCount(profile, item.stripes.length);
  return { ...item, profile, dataStripes, stripeSize: Math.ceil(item.length / dataStripes) };
}

/** Maps every address to the same place on one device. */
export function identityChunk({ devid, uuid }: Pick<DevItem, "devid" | "uuid">, sectorSize: number): Chunk {
  return makeChunk({
    start: 0,
    length: 2 ** 52,
    owner: TreeId.EXTENT_TREE,
    stripeLength: STRIPE_LENGTH,
    type: BlockGroupFlag.SYSTEM,
    ioAlign: STRIPE_LENGTH,
    ioWidth: STRIPE_LENGTH,
    sectorSize,
    subStripes: 1,
    stripes: [{ devid, offset: 0, devUuid: uuid }],
  });
}

/** The logical bytes of one row of stripes. */
export function rowLength(chunk: Chunk): number {
  return chunk.dataStripes * STRIPE_LENGTH;
}

/** How many bytes from `logical` on lie together on each device. */
export function contiguousLength(chunk: Chunk, logical: number): number {
  const toEnd = chunk.start + chunk.length - logical;
  return chunk.profile.striped ? Math.min(toEnd, STRIPE_LENGTH - ((logical - chunk.start) % STRIPE_LENGTH)) : toEnd;
}

export interface Cell {
  readonly row: number;
  /** Below `dataStripes` for data; then P, then Q. */
  readonly column: number;
  readonly within: number;
}

export function cellOf(chunk: Chunk, logical: number): Cell {
  const offset = logical - chunk.start;
  const unit = Math.floor(offset / STRIPE_LENGTH);
  return {
    row: Math.floor(unit / chunk.dataStripes),
    column: unit % chunk.dataStripes,
    within: offset % STRIPE_LENGTH,
  };
}

function stripeIndex({ profile, stripes }: Chunk, row: number, column: number, copy: number): number {
  // With parity, each row starts one device further on.
  return profile.parity > 0 ? (row + column) % stripes.length : column * profile.copies + copy;
}

export function locateCell(chunk: Chunk, { row, column, within }: Cell, copy = 0): Location {
  const { devid, offset } = chunk.stripes[stripeIndex(chunk, row, column, copy)] as Stripe;
  return { devid, physical: offset + row * STRIPE_LENGTH + within };
}

/** Where each whole copy of the byte at `logical` lies. */
export function locateCopies(chunk: Chunk, logical: number): Location[] {
  const cell = cellOf(chunk, logical);
  return Array.from({ length: chunk.profile.copies }, (_, copy) => locateCell(chunk, cell, copy));
}

/**
 * The logical ranges, as [start, end), that nothing may be stored in because a superblock lies there.
 * They count as free in the free space tree. With parity, the whole row is lost.
 */
export function superblockRanges(chunk: Chunk): [number, number][] {
  const ranges: [number, number][] = [];
  const hasParity = chunk.profile.parity > 0;
  for (const [index, { offset }] of chunk.stripes.entries()) {
    for (const position of SUPERBLOCK_OFFSETS) {
      if (position < offset || position >= offset + chunk.stripeSize) continue;
      const rowStart = chunk.start + Math.floor((position - offset) / STRIPE_LENGTH) * rowLength(chunk);
      const column = Math.floor(index / chunk.profile.copies);
      const start = hasParity ? rowStart : rowStart + column * STRIPE_LENGTH + ((position - offset) % STRIPE_LENGTH);
      const end = start + (hasParity ? rowLength(chunk) : STRIPE_LENGTH);
      ranges.push([start, Math.min(end, chunk.start + chunk.length)]);
    }
  }
  // The kernel also keeps the logical addresses below the first superblock unused.
  if (chunk.start < SUPERBLOCK_OFFSETS[0]) ranges.push([chunk.start, SUPERBLOCK_OFFSETS[0]]);
  return ranges.sort(([a], [b]) => a - b);
}
