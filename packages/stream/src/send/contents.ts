// Sends the data of one file, or what differs from its previous version.
import {
  alignUp,
  Compression,
  type DiskExtent,
  damaged,
  type FileExtent,
  FileReader,
  type Filesystem,
  fileExtents,
  holdsData,
  MAX_COMPRESSED_EXTENT,
  maxBigint,
  minBigint,
  showTree,
} from "@btrfs-toolbox/core";
import { encodingNumber } from "../codec/encoding.ts";
import { PUNCH_HOLE } from "../codec/format.ts";
import type { StreamWriter } from "../codec/writer.ts";
import type { Clones, Match, Wanted } from "./clones.ts";
import type { SendOptions } from "./plan.ts";
import type { Snapshot, Version } from "./snapshot.ts";
import { addSpan, type Span } from "./tree-difference.ts";

export interface Sender {
  readonly writer: StreamWriter;
  readonly snapshot: Snapshot;
  readonly clones: Clones;
  readonly options: SendOptions;
  /** For reading file data, in a whole number of commands. */
  readonly buffer: Buffer;
  sourcePath(match: Match): Buffer;
}

/** A range of a file that shows one extent, or without one reads as zeros. */
interface Piece {
  readonly from: bigint;
  readonly to: bigint;
  readonly origin: bigint;
  readonly extent?: FileExtent;
}

/** They cover the range without a gap, also past the end of the file. */
function* pieces(filesystem: Filesystem, { id, item }: Version, from: bigint, to: bigint): Generator<Piece, void> {
  const limit = minBigint(to, item.size);
  let covered = from;
  for (const { start, end, extent } of fileExtents(filesystem, id, from, limit)) {
    if (!holdsData(extent)) continue;
    if (start < covered && covered > from) {
      throw damaged(`inode ${id.inode} of ${showTree(id.tree)} has overlapping extents at ${start}`);
    }
    if (start > covered) yield { from: covered, to: start, origin: 0n };
    const first = maxBigint(start, covered);
    covered = minBigint(end, limit);
    yield { from: first, to: covered, origin: extent.inline ? start : start - extent.offset, extent };
  }
  if (covered < to) yield { from: covered, to, origin: 0n };
}

function isSameData({ extent: a, origin }: Piece, { extent: b, origin: otherOrigin }: Piece): boolean {
  if (!a || !b) return a === b;
  if (a.inline || b.inline) return a.compression === b.compression && Boolean(b.inline && a.inline?.equals(b.inline));
  return a.diskBytenr === b.diskBytenr && origin === otherOrigin;
}

export class FileSender {
  private readonly filesystem: Filesystem;
  private readonly reader: FileReader;
  private readonly sector: bigint;
  /** Of the receiver's file, as the stream goes on. */
  private size: bigint;

  constructor(
    private readonly sender: Sender,
    private readonly path: Buffer,
    private readonly file: Version,
    private readonly old: Version | undefined,
  ) {
    this.filesystem = sender.snapshot.filesystem;
    this.reader = new FileReader(this.filesystem, file.id, file.item);
    this.sector = BigInt(this.filesystem.sectorSize);
    this.size = old?.item.size ?? 0n;
  }

  /** Outside `spans`, the previous version has the same extent items. */
  send(spans: readonly Span[]): void {
    const { size } = this.file.item;
    const common = minBigint(size, this.size);
    if (size < this.size) this.truncate(size);
    // The sector in which the old file ended goes whole if the file has grown, so that it can be cloned.
    const grownFrom = size > common ? this.roundDown(common) : size;
    for (const [from, to] of spans) {
      for (const piece of pieces(this.filesystem, this.file, from, minBigint(to, grownFrom))) this.sendChanges(piece);
    }
    for (const piece of pieces(this.filesystem, this.file, grownFrom, size)) {
      if (piece.extent) this.sendPiece(piece);
      else this.sendChanges(piece);
    }
    if (this.size !== size) this.truncate(size);
  }

  private sendChanges(piece: Piece): void {
    const changed: Span[] = [];
    for (const before of this.old ? pieces(this.filesystem, this.old, piece.from, piece.to) : []) {
      if (!isSameData(piece, before)) addSpan(changed, before.from, before.to);
    }
    for (const [from, to] of changed) {
      // An inline extent ends anywhere, and clones and holes need whole sectors.
      const end = minBigint(piece.to, this.roundDown(to + this.sector - 1n));
      this.sendPiece({ ...piece, from: maxBigint(piece.from, this.roundDown(from)), to: end });
    }
  }

  private sendPiece({ from, to, origin, extent }: Piece): void {
    if (!extent) this.sendHole(from, to);
    else if (extent.inline) this.sendBytes(from, to);
    else this.sendExtent({ from, to, origin, extent });
  }

  private sendExtent(wanted: Wanted): void {
    const { sender, path } = this;
    let done = wanted.from;
    for (const match of sender.clones.find(this.file, wanted)) {
      if (match.to <= done) continue;
      const offset = maxBigint(done, match.from);
      this.sendStored({ ...wanted, from: done, to: offset });
      const source = { from: sender.sourcePath(match), fromOffset: match.offset + offset - match.from };
      sender.writer.write({
        op: "clone",
        path,
        offset,
        length: match.to - offset,
        ...match.snapshot.identity,
        ...source,
      });
      done = match.to;
      this.size = maxBigint(this.size, done);
    }
    this.sendStored({ ...wanted, from: done });
  }

  private sendStored({ from, to, origin, extent }: Wanted): void {
    const compression = this.encodingOf(extent);
    if (compression <= 0 || extent.diskNumBytes > to - from) {
      this.sendBytes(from, to);
      return;
    }
    this.sender.writer.write({
      op: "encoded_write",
      path: this.path,
      offset: from,
      length: to - from,
      decodedLength: extent.ramBytes,
      decodedOffset: from - origin,
      compression,
      encryption: 0,
      data: this.reader.readStored(extent.diskBytenr, extent.diskNumBytes),
    });
    this.size = maxBigint(this.size, to);
  }

  /** Above 0 where the extent may go as it is stored. */
  private encodingOf({ compression, encryption, diskNumBytes }: DiskExtent): number {
    const { compressedData, noData } = this.sender.options;
    const isWanted = compressedData && !noData && encryption === 0 && diskNumBytes <= MAX_COMPRESSED_EXTENT;
    return encodingNumber(isWanted ? compression : Compression.NONE, this.filesystem.sectorSize);
  }

  private sendBytes(from: bigint, to: bigint): void {
    const { writer, buffer, options } = this.sender;
    const { path } = this;
    if (from >= to) return;
    if (options.noData) {
      writer.write({ op: "update_extent", path, offset: from, length: to - from });
      return;
    }
    for (let offset = from; offset < to; offset += BigInt(buffer.length)) {
      const length = Math.min(buffer.length, Number(to - offset));
      // Whole sectors are read in place; the reader would copy a ragged end through a buffer of its own.
      this.reader.read(buffer.subarray(0, alignUp(length, this.filesystem.sectorSize)), offset);
      for (let at = 0; at < length; at += writer.maxData) {
        const data = buffer.subarray(at, Math.min(length, at + writer.maxData));
        writer.write({ op: "write", path, offset: offset + BigInt(at), data });
      }
    }
    this.size = maxBigint(this.size, to);
  }

  /** Where the receiver has data. */
  private sendHole(from: bigint, to: bigint): void {
    const { writer, options, snapshot } = this.sender;
    const { path, size } = this;
    const start = minBigint(to, this.roundDown(from + this.sector - 1n));
    const length = to - start;
    if (options.noData) this.sendBytes(from, to);
    else if (to >= size) this.truncate(from);
    else if (writer.version > 1) {
      writer.write({ op: "fallocate", path, mode: PUNCH_HOLE, offset: from, length: to - from });
    } else if (length === 0n || length % this.sector !== 0n) this.sendBytes(from, to);
    else {
      // Version 1 cannot punch a hole, but it can clone one, from a tail that the file has for a moment.
      const fromOffset = this.roundDown(size + this.sector - 1n);
      this.sendBytes(from, start);
      this.truncate(fromOffset + length);
      writer.write({ op: "clone", path, offset: start, length, ...snapshot.identity, from: path, fromOffset });
      this.truncate(size);
    }
  }

  private truncate(size: bigint): void {
    this.sender.writer.write({ op: "truncate", path: this.path, size });
    this.size = size;
  }

  private roundDown(offset: bigint): bigint {
    return offset - (offset % this.sector);
  }
}
