import { Compression, MAX_COMPRESSED_EXTENT } from "../compression/index.ts";
import type { Device } from "../device/index.ts";
import { type Encoded, encodeSectors, isCompressing } from "../fs/index.ts";
import { alignDown } from "../numbers.ts";
import { contiguousLength, locateCopies } from "../volume/index.ts";
import type { DataSums } from "./data-sums.ts";
import type { ExtentList, Piece } from "./extent-list.ts";
import type { RunWriter } from "./run-writer.ts";
import type { BuildSettings } from "./settings.ts";
import type { DataSpace } from "./space.ts";
import { NumberTable } from "./table.ts";

/** The file that data is being written for. */
export interface OpenFile {
  readonly extents: ExtentList;
  readonly size: number;
  /** Data without checksums is neither compressed nor shared. */
  readonly isSummed: boolean;
  readonly fd?: number;
}

/** Gives sectors of files their place, and writes them: compressed, cloned, or not again. */
export class DataWriter {
  /** With `dedupe`: by the hash of a run, the first of the rows of `pieces` that hold it. */
  private readonly known = new Map<string, number>();
  private readonly pieces = new NumberTable(4);

  constructor(
    private readonly settings: BuildSettings,
    private readonly space: DataSpace,
    private readonly writer: RunWriter,
    private readonly sums: DataSums,
  ) {}

  /** `run` is whole sectors. */
  write(file: OpenFile, run: Buffer, offset: number): void {
    const { dedupe, compression, compressor } = this.settings;
    if (dedupe && file.isSummed && this.shareKnown(file, run, offset)) return;
    if (!file.isSummed || !isCompressing(compression)) {
      this.writeRaw(file, run, offset);
      return;
    }
    let done = 0;
    for (const { compression, bytes } of compressor?.(run) ?? this.compressInTurn(run)) {
      const length = Math.min(MAX_COMPRESSED_EXTENT, run.length - done);
      if (compression === Compression.NONE) this.writeRaw(file, bytes, offset + done);
      else {
        const [logical] = this.space.allocate(bytes.length, bytes.length);
        this.put(file, bytes, logical, 0);
        this.addPiece(file, offset + done, { length, logical, diskLength: bytes.length, compression });
      }
      done += length;
    }
  }

  private *compressInTurn(run: Buffer): Iterable<Encoded> {
    for (let at = 0; at < run.length; at += MAX_COMPRESSED_EXTENT) {
      yield encodeSectors(
        run.subarray(at, at + MAX_COMPRESSED_EXTENT),
        this.settings.compression,
        this.settings.sectorSize,
      );
    }
  }

  /** If the run is new, the pieces that are added next are remembered for it. */
  private shareKnown(file: OpenFile, run: Buffer, offset: number): boolean {
    const { pieces } = this;
    const hash = process.getBuiltinModule("node:crypto").hash("sha256", run, "base64");
    const first = this.known.get(hash);
    if (first === undefined) {
      this.known.set(hash, pieces.rows);
      return false;
    }
    for (let row = first, done = 0; done < run.length; row++) {
      const [length, logical] = [pieces.get(row, 0), pieces.get(row, 1)];
      file.extents.add(offset + done, {
        length,
        logical,
        diskLength: pieces.get(row, 2),
        compression: pieces.get(row, 3),
      });
      done += length;
    }
    return true;
  }

  private addPiece(file: OpenFile, offset: number, piece: Piece): void {
    const isShareable = this.settings.dedupe && file.isSummed;
    if (isShareable) this.pieces.add(piece.length, piece.logical, piece.diskLength, piece.compression);
    if (isShareable || piece.compression !== Compression.NONE) file.extents.add(offset, piece);
    else file.extents.extend(offset, piece, offset === 0 ? 0 : this.space.volume.chunkAt(piece.logical).start);
  }

  private writeRaw(file: OpenFile, data: Buffer, offset: number): void {
    for (let done = 0; done < data.length; ) {
      const [logical, end] = this.space.allocate(data.length - done, this.settings.sectorSize);
      const length = end - logical;
      const part = length === data.length ? data : data.subarray(done, done + length);
      this.put(file, part, logical, this.clone(file, offset + done, logical, length));
      this.addPiece(file, offset + done, { length, logical, diskLength: length, compression: Compression.NONE });
      done += length;
    }
  }

  private put(file: OpenFile, data: Buffer, logical: number, cloned: number): void {
    if (this.settings.dryRun) return;
    if (file.isSummed) this.sums.note(data, logical);
    if (cloned < data.length) this.writer.write(cloned > 0 ? data.subarray(cloned) : data, logical + cloned);
  }

  /** Gives how many bytes from the start were cloned. A last sector that the file does not fill never is. */
  private clone({ fd, size }: OpenFile, offset: number, logical: number, length: number): number {
    const { clone, dryRun, sectorSize, dataProfile } = this.settings;
    if (!clone || dryRun || fd === undefined || dataProfile.parity > 0) return 0;
    const { volume } = this.space;
    const chunk = volume.chunkAt(logical);
    const whole = Math.min(length, alignDown(size, sectorSize) - offset);
    for (let done = 0; done < whole; ) {
      const count = Math.min(whole - done, contiguousLength(chunk, logical + done));
      for (const { devid, physical } of locateCopies(chunk, logical + done)) {
        if (!clone({ fd, offset: offset + done }, volume.devices.get(devid) as Device, physical, count)) return done;
      }
      done += count;
    }
    return whole;
  }
}
