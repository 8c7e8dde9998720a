import { bisect, type DataRange, type FileContents } from "@btrfs-toolbox/core";
import type { Blocks } from "./blocks.ts";

/** A part of a file: in whole blocks from `physical` on, or packed among metadata and given as `bytes`. */
interface Piece {
  readonly offset: number;
  length: number;
  readonly physical?: number;
  readonly bytes?: Buffer;
}

/** File contents, put together from pieces in ascending order. What lies past the file's size is left out. */
export class MappedContents implements FileContents {
  private readonly pieces: Piece[] = [];
  private end = 0;

  constructor(
    private readonly blocks: Blocks,
    readonly size: number,
    private readonly damage: (what: string) => Error,
  ) {}

  addBlocks(offset: number, length: number, physical: number): void {
    this.add({ offset, length, physical });
  }

  addBytes(offset: number, bytes: Buffer): void {
    this.add({ offset, length: bytes.length, bytes });
  }

  ranges(): DataRange[] {
    return this.pieces.map(({ offset, length, physical }) => ({ offset: BigInt(offset), length, physical }));
  }

  read(into: Buffer, position: bigint): void {
    const { pieces } = this;
    const from = Number(position);
    const to = from + into.length;
    let filled = 0;
    const first = bisect(pieces.length, (index) => endOf(pieces[index] as Piece) > from);
    for (let index = first, piece = pieces[index]; piece && piece.offset < to; piece = pieces[++index]) {
      const start = Math.max(from, piece.offset);
      into.fill(0, filled, start - from);
      filled = Math.min(to, endOf(piece)) - from;
      const part = into.subarray(start - from, filled);
      if (piece.bytes) piece.bytes.copy(part, 0, start - piece.offset);
      else this.blocks.readData(part, (piece.physical as number) + start - piece.offset);
    }
    into.fill(0, filled);
  }

  /** For what is known to be small. */
  readAll(): Buffer {
    const bytes = Buffer.allocUnsafe(this.size);
    this.read(bytes, 0n);
    return bytes;
  }

  close(): void {}

  private add(piece: Piece): void {
    if (piece.length === 0) return;
    if (piece.offset < this.end) throw this.damage(`has overlapping parts at byte ${piece.offset}`);
    this.end = endOf(piece);
    piece.length = Math.min(this.end, this.size) - piece.offset;
    if (piece.length <= 0) return;
    const last = this.pieces.at(-1);
    const continues = last?.physical !== undefined && last.physical + last.length === piece.physical;
    if (continues && endOf(last) === piece.offset) last.length += piece.length;
    else this.pieces.push(piece);
  }
}

function endOf({ offset, length }: Piece): number {
  return offset + length;
}
