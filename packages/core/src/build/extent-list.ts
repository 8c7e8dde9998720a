import { Compression } from "../compression/index.ts";
import {
  address,
  DiskExtent,
  FileExtentType,
  hasFlag,
  Incompat,
  InlineExtent,
  ItemType,
  MAX_EXTENT_SIZE,
} from "../format/index.ts";
import type { Encoded } from "../fs/index.ts";
import type { ItemLog } from "./item-log.ts";
import { BUILD_GENERATION, type BuildSettings } from "./settings.ts";

/** The contents of a file, once they are in the filesystem. Any number of inodes may have them. */
export interface StoredFile {
  /** The stretch of the item log that holds its extents. */
  readonly start: number;
  readonly end: number;
  /** What the inode counts as allocated. */
  readonly nbytes: number;
}

/** A part of a file, and the extent that it shows. */
export interface Piece {
  length: number;
  readonly logical: number;
  diskLength: number;
  readonly compression: number;
  /** Where the part starts within the extent. */
  readonly within?: number;
}

const GENERATION = Number(BUILD_GENERATION);
const AT = DiskExtent.offsetOf;

/** Fields are set one by one and from numbers, since this runs for every file. */
function logExtent(log: ItemLog, offset: number, size: number, ramBytes: number, compression: number): number {
  const at = log.add(ItemType.EXTENT_DATA, offset, size);
  address.write(log.page, at + AT.generation, GENERATION);
  address.write(log.page, at + AT.ramBytes, ramBytes);
  log.page[at + AT.compression] = compression;
  return at;
}

export function logInline(log: ItemLog, length: number, { compression, bytes }: Encoded): StoredFile {
  const start = log.length;
  const at = logExtent(log, 0, InlineExtent.size + bytes.length, length, compression);
  log.page.set(bytes, at + InlineExtent.size);
  return { start, end: log.length, nbytes: length };
}

/** Logs the extent items of one file, from its pieces in order. */
export class ExtentList {
  private readonly start: number;
  private nbytes = 0;
  /** The end in the file of the pieces so far. */
  private end = 0;
  private growing: Piece | undefined;

  constructor(
    private readonly settings: BuildSettings,
    private readonly log: ItemLog,
  ) {
    this.start = log.length;
  }

  add(offset: number, piece: Piece): void {
    this.advanceTo(offset);
    this.logPiece(offset, piece);
    this.end += piece.length;
  }

  /** For raw data that nothing else refers to yet. It joins the piece before, if that ends here in the same chunk. */
  extend(offset: number, piece: Piece, chunkStart: number): void {
    const { growing } = this;
    const follows = growing && offset === this.end && growing.logical + growing.length === piece.logical;
    if (follows && piece.logical !== chunkStart && growing.length + piece.length <= MAX_EXTENT_SIZE) {
      growing.diskLength = growing.length += piece.length;
    } else {
      this.advanceTo(offset);
      this.growing = piece;
    }
    this.end = offset + piece.length;
  }

  /** `end` is the file's size, rounded up to a sector. */
  finish(end: number): StoredFile {
    this.advanceTo(end);
    return { start: this.start, end: this.log.length, nbytes: this.nbytes };
  }

  private advanceTo(offset: number): void {
    if (this.growing) this.logPiece(this.end - this.growing.length, this.growing);
    this.growing = undefined;
    if (offset > this.end && !hasFlag(this.settings.incompat, Incompat.NO_HOLES)) {
      this.logPiece(this.end, { length: offset - this.end, logical: 0, diskLength: 0, compression: Compression.NONE });
    }
    this.end = offset;
  }

  private logPiece(offset: number, { length, logical, diskLength, compression, within = 0 }: Piece): void {
    const isRaw = compression === Compression.NONE && logical !== 0;
    const at = logExtent(this.log, offset, DiskExtent.size, isRaw ? diskLength : length, compression);
    const { page } = this.log;
    page[at + AT.type] = FileExtentType.REGULAR;
    address.write(page, at + AT.diskBytenr, logical);
    address.write(page, at + AT.diskNumBytes, diskLength);
    address.write(page, at + AT.offset, within);
    address.write(page, at + AT.numBytes, length);
    if (logical !== 0) this.nbytes += length;
  }
}
