import { type Device, padZone } from "../device/index.ts";
import { BtrfsError, damaged, isUnreadable } from "../errors.ts";
import { STRIPE_LENGTH } from "../format/index.ts";
import { bisect } from "../numbers.ts";
import {
  type Cell,
  type Chunk,
  cellOf,
  contiguousLength,
  type Location,
  locateCell,
  locateCopies,
  rowLength,
} from "./chunk.ts";
import { computeParity, rebuildColumn } from "./parity.ts";

/** The logical address space of a filesystem: its chunks, on whichever of its devices are present. */
export class Volume {
  /** By devid. A missing member has no entry. */
  readonly devices = new Map<bigint, Device>();
  private readonly sorted: Chunk[] = [];

  /** By ascending address. */
  get chunks(): readonly Chunk[] {
    return this.sorted;
  }

  /** Adds a chunk, or replaces the one that starts at the same address. */
  setChunk(chunk: Chunk): void {
    const index = this.indexOfChunkEndingAfter(chunk.start);
    const replaced = this.sorted[index]?.start === chunk.start ? 1 : 0;
    const next = this.sorted[index + replaced];
    if (next && next.start < chunk.start + chunk.length) {
      throw damaged(`the chunks at ${chunk.start} and ${next.start} overlap`);
    }
    this.sorted.splice(index, replaced, chunk);
  }

  removeChunk(start: number): void {
    const index = this.indexOfChunkEndingAfter(start);
    if (this.sorted[index]?.start === start) this.sorted.splice(index, 1);
  }

  findChunk(logical: number): Chunk | undefined {
    const chunk = this.sorted[this.indexOfChunkEndingAfter(logical)];
    return chunk && chunk.start <= logical ? chunk : undefined;
  }

  chunkAt(logical: number): Chunk {
    const chunk = this.findChunk(logical);
    if (!chunk) throw damaged(`no chunk holds the address ${logical}`);
    return chunk;
  }

  /** In how many ways `readCopy` can get the bytes at `logical`: each mirror, or each way to rebuild from parity. */
  copyCount(logical: number): number {
    const { profile, stripes } = this.chunkAt(logical);
    return profile.parity === 2 ? stripes.length : profile.copies + profile.parity;
  }

  /** Reads one copy, counted from 0. With parity, copy 0 is the data itself and the others are rebuilt. */
  readCopy(into: Uint8Array, logical: number, copy: number): void {
    this.eachPiece(into, logical, (piece, chunk, at) => this.readPiece(piece, chunk, at, copy));
  }

  /** Reads each part from the first copy that the devices can give. Nothing is verified. */
  read(into: Uint8Array, logical: number): void {
    this.eachPiece(into, logical, (piece, chunk, at) =>
      this.withFirstGoodCopy(at, (copy) => this.readPiece(piece, chunk, at, copy)),
    );
  }

  /** Reads copy after copy into `into` until `verify` does not throw, and gives its result. */
  readVerified<T>(into: Uint8Array, logical: number, verify: () => T): T {
    return this.withFirstGoodCopy(logical, (copy) => {
      this.readCopy(into, logical, copy);
      return verify();
    });
  }

  /** Writes every copy, and the parity. It leaves out missing devices: the caller has decided that they may be. */
  write(data: Uint8Array, logical: number): void {
    for (let done = 0; done < data.length; ) {
      const at = logical + done;
      const chunk = this.chunkAt(at);
      const hasParity = chunk.profile.parity > 0;
      const length = hasParity
        ? rowLength(chunk) - ((at - chunk.start) % rowLength(chunk))
        : contiguousLength(chunk, at);
      const part = data.subarray(done, done + length);
      if (hasParity) this.writeInRow(part, chunk, at);
      else for (const location of locateCopies(chunk, at)) this.writeAt(part, location);
      done += part.length;
    }
  }

  readAt(into: Uint8Array, { devid, physical }: Location): void {
    const device = this.devices.get(devid);
    if (!device) throw new BtrfsError("missing-device", `device ${devid} is missing`);
    device.read(into, physical);
  }

  writeAt(data: Uint8Array, { devid, physical }: Location): void {
    const device = this.devices.get(devid);
    // A block that was freed before it was written leaves a gap.
    if (device?.zones) padZone(device, physical);
    device?.write(data, physical);
  }

  /** The same bytes of every column of a row, parity last. One that cannot be read is absent. */
  readRow(chunk: Chunk, { row, within }: Omit<Cell, "column">, length: number): (Uint8Array | undefined)[] {
    return chunk.stripes.map((_, column) => {
      const bytes = new Uint8Array(length);
      try {
        this.readAt(bytes, locateCell(chunk, { row, column, within }));
        return bytes;
      } catch (error) {
        if (!isUnreadable(error)) throw error;
        return undefined;
      }
    });
  }

  flush(): void {
    for (const device of this.devices.values()) device.flush();
  }

  private indexOfChunkEndingAfter(logical: number): number {
    return bisect(this.sorted.length, (index) => {
      const { start, length } = this.sorted[index] as Chunk;
      return start + length > logical;
    });
  }

  private eachPiece(
    bytes: Uint8Array,
    logical: number,
    visit: (piece: Uint8Array, chunk: Chunk, at: number) => void,
  ): void {
    for (let done = 0; done < bytes.length; ) {
      const chunk = this.chunkAt(logical + done);
      const piece = bytes.subarray(done, done + contiguousLength(chunk, logical + done));
      visit(piece, chunk, logical + done);
      done += piece.length;
    }
  }

  private withFirstGoodCopy<T>(logical: number, attempt: (copy: number) => T): T {
    let failure: BtrfsError | undefined;
    for (let copy = 0, count = this.copyCount(logical); copy < count; copy++) {
      try {
        return attempt(copy);
      } catch (error) {
        if (!isUnreadable(error)) throw error;
        // What is wrong with a copy that is there says more than that another is not.
        if (!failure || (failure.code === "missing-device" && error.code !== "missing-device")) failure = error;
      }
    }
    throw failure;
  }

  private readPiece(into: Uint8Array, chunk: Chunk, logical: number, copy: number): void {
    const cell = cellOf(chunk, logical);
    if (chunk.profile.parity === 0 || copy === 0) {
      this.readAt(into, locateCell(chunk, cell, copy % chunk.profile.copies));
      return;
    }
    const row = this.readRow(chunk, cell, into.length);
    row[cell.column] = undefined;
    // Copy 1 trusts the rest of the row. Each later one also distrusts another column: the data in turn, then P.
    if (copy > 1) row[copy - 2 < cell.column ? copy - 2 : copy - 1] = undefined;
    if (!rebuildColumn(into, row, chunk.dataStripes, cell.column)) {
      throw new BtrfsError("missing-device", `too many devices are missing to rebuild the address ${logical}`);
    }
  }

  /** Parity is made from what the rest of the row holds now, so it is right even where the row was never written. */
  private writeInRow(data: Uint8Array, chunk: Chunk, logical: number): void {
    const { row, column: firstColumn, within: firstWithin } = cellOf(chunk, logical);
    const rowStart = chunk.start + row * rowLength(chunk);
    const isInOneColumn = firstWithin + data.length <= STRIPE_LENGTH;
    const within = isInOneColumn ? firstWithin : 0;
    const length = isInOneColumn ? data.length : STRIPE_LENGTH;

    const columns = Array.from({ length: chunk.dataStripes }, (_, column) => {
      const from = rowStart + column * STRIPE_LENGTH + within - logical;
      const written = data.subarray(Math.max(0, from), Math.max(0, from + length));
      if (written.length === length) return written;
      const merged = new Uint8Array(length);
      this.read(merged, logical + from);
      merged.set(written, column === firstColumn ? firstWithin - within : 0);
      return merged;
    });
    this.eachPiece(data, logical, (piece, _, at) => this.writeAt(piece, locateCell(chunk, cellOf(chunk, at))));
    for (const [index, parity] of computeParity(columns, length, chunk.profile.parity).entries()) {
      this.writeAt(parity, locateCell(chunk, { row, column: chunk.dataStripes + index, within }));
    }
  }
}
