// An archive's bytes, decompressed if need be, and read strictly forward.
import { pipeline, Readable } from "node:stream";
import { createGunzip } from "node:zlib";
import { BtrfsError, damaged, isZero, KiB } from "@btrfs-toolbox/core";

export type Pieces = Iterable<Uint8Array>;

/** Enough to tell the formats apart. */
const MAGIC_LENGTH = 10;
/** Each matches the first bytes, in hexadecimal. */
const GZIP = /^1f8b08/;
/** A frame, or one to be skipped, with which pzstd starts. */
const ZSTD = /^(28b52ffd|5.2a4d18)/;
const OTHER_FORMATS = { xz: /^fd377a585a00/, bzip2: /^425a683.314159265359/, zip: /^504b0304/, lz4: /^04224d18/ };

async function* gunzip(pieces: Pieces): AsyncIterable<Uint8Array> {
  // The stream reads ahead, while a piece is valid only until the next.
  const copies = function* (): Iterable<Buffer> {
    for (const piece of pieces) yield Buffer.from(piece);
  };
  yield* pipeline(Readable.from(copies(), { objectMode: false }), createGunzip({ chunkSize: 256 * KiB }), () => {});
}

async function* decompressed(pieces: Pieces, name: string): AsyncGenerator<Uint8Array, void> {
  const rest = (function* () {
    yield* pieces;
  })();
  try {
    let head = Buffer.alloc(0);
    for (let next = rest.next(); !next.done; next = rest.next()) {
      head = Buffer.concat([head, next.value]);
      if (head.length >= MAGIC_LENGTH) break;
    }
    const all = (function* () {
      yield head;
      yield* rest;
    })();
    const magic = head.toString("hex", 0, MAGIC_LENGTH);
    const [other] = Object.entries(OTHER_FORMATS).find(([, pattern]) => pattern.test(magic)) ?? [];
    if (other)
      throw new BtrfsError("unsupported", `${name} is in the ${other} format; pipe it to --tar - as a plain tar`);
    if (GZIP.test(magic)) yield* gunzip(all);
    else if (ZSTD.test(magic)) yield* await (await import("./unzstd.ts")).unzstd(all);
    else yield* all;
  } catch (error) {
    if (error instanceof BtrfsError || !(error instanceof Error)) throw error;
    throw damaged(`${name} does not decompress: ${error.message}`);
  } finally {
    rest.return();
  }
}

export class ArchiveInput {
  /** How many plain bytes have been taken. */
  position = 0;
  private readonly pieces: AsyncGenerator<Uint8Array, void>;
  private piece: Uint8Array = new Uint8Array(0);
  private at = 0;

  constructor(
    pieces: Pieces,
    readonly name: string,
  ) {
    this.pieces = decompressed(pieces, name);
  }

  /** Takes `length` bytes, into `into` if it is given. Throws if the archive ends first. */
  async take(length: number, into?: Uint8Array): Promise<void> {
    for (let done = 0; done < length; ) {
      if (this.at === this.piece.length && !(await this.refill())) {
        throw damaged(`${this.name} is truncated: it ends after ${this.position} bytes`);
      }
      const count = Math.min(length - done, this.piece.length - this.at);
      into?.set(this.piece.subarray(this.at, this.at + count), done);
      this.at += count;
      this.position += count;
      done += count;
    }
  }

  async read(length: number): Promise<Buffer> {
    const bytes = Buffer.allocUnsafe(length);
    await this.take(length, bytes);
    return bytes;
  }

  /** Reads to the end, so that a compressor's checksum is verified and a writer to a pipe is not cut off. */
  async drain(): Promise<void> {
    while (await this.refill());
  }

  async hasOnlyZerosLeft(): Promise<boolean> {
    do if (!isZero(this.piece.subarray(this.at))) return false;
    while (await this.refill());
    return true;
  }

  async close(): Promise<void> {
    await this.pieces.return();
  }

  private async refill(): Promise<boolean> {
    const next = await this.pieces.next();
    this.piece = next.value ?? new Uint8Array(0);
    this.at = 0;
    return !next.done;
  }
}
