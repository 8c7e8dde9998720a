import { ItemType, maxChecksumsPerItem, ObjectId } from "../format/index.ts";
import { bisect, MiB } from "../numbers.ts";
import type { Range } from "../range-set.ts";
import type { Volume } from "../volume/index.ts";
import type { BuildSettings } from "./settings.ts";
import { SPOOL_PAGE, Spool } from "./spool.ts";
import { NumberTable } from "./table.ts";
import type { LeafPacker } from "./tree-writer.ts";

const [START, END, POSITION] = [0, 1, 2];
const MEMORY_LIMIT = 16 * MiB;

/** The checksums of data: noted as it is written, or for data in place worked out when their tree is. */
export class DataSums {
  /** Every checksum size divides its pages, so it has no gaps. */
  private readonly spool = new Spool(MEMORY_LIMIT);
  private readonly runs = new NumberTable(3);
  private readonly readBuffer = Buffer.allocUnsafeSlow(MiB);

  constructor(
    private readonly settings: BuildSettings,
    private readonly volume: Volume,
  ) {}

  /** Addresses must ascend from call to call. */
  note(data: Buffer, logical: number): void {
    const { runs, spool } = this;
    const { checksum, sectorSize } = this.settings;
    if (runs.rows === 0 || runs.get(runs.rows - 1, END) !== logical) runs.add(logical, logical, spool.length);
    runs.set(runs.rows - 1, END, logical + data.length);
    for (let from = 0; from < data.length; from += sectorSize) {
      const at = spool.reserve(checksum.size);
      checksum.digest(new Uint8Array(data.buffer, data.byteOffset + from, sectorSize), spool.page, at);
    }
  }

  /** The checksum tree's items for these ranges. `onItem` hears how much data each covers. */
  produce(packer: LeafPacker, ranges: Iterable<Range>, onItem: (length: number) => void): void {
    const { checksum, sectorSize, nodeSize } = this.settings;
    const most = maxChecksumsPerItem(nodeSize, checksum.size);
    for (const [start, end] of ranges) {
      for (let logical = start; logical < end; ) {
        const fitting = Math.floor(packer.room / checksum.size);
        const count = Math.min((end - logical) / sectorSize, most, fitting > 0 ? fitting : most);
        const at = packer.add(ObjectId.EXTENT_CSUM, ItemType.EXTENT_CSUM, logical, count * checksum.size);
        if (!packer.isCounting) {
          this.fill(packer.bytes.subarray(at, at + count * checksum.size), logical);
          onItem(count * sectorSize);
        }
        logical += count * sectorSize;
      }
    }
  }

  close(): void {
    this.spool.close();
  }

  private fill(into: Buffer, start: number): void {
    const { runs, spool } = this;
    const { checksum, sectorSize } = this.settings;
    const ratio = sectorSize / checksum.size;
    for (let done = 0; done < into.length; ) {
      const logical = start + done * ratio;
      const run = bisect(runs.rows, (row) => runs.get(row, END) > logical);
      const runStart = run < runs.rows ? runs.get(run, START) : Infinity;
      if (runStart <= logical) {
        const position = runs.get(run, POSITION) + (logical - runStart) / ratio;
        const at = position % SPOOL_PAGE;
        const end = Math.min(SPOOL_PAGE, at + (runs.get(run, END) - logical) / ratio);
        done += spool.pageAt(position).copy(into, done, at, end);
      } else {
        done += this.sumInPlace(
          into.subarray(done, Math.min(into.length, done + (runStart - logical) / ratio)),
          logical,
        );
      }
    }
  }

  /** Fills the start of `into`, and gives how much. A sparse image may hold many gigabytes of unused inode tables. */
  private sumInPlace(into: Buffer, position: number): number {
    const { checksum, sectorSize, members } = this.settings;
    const zeroSectors = Math.floor((members[0]?.device.zerosAt?.(position) ?? 0) / sectorSize);
    if (zeroSectors > 0) {
      const sum = checksum.ofSectors(Buffer.alloc(sectorSize), sectorSize);
      return into.subarray(0, zeroSectors * checksum.size).fill(sum).length;
    }
    const data = this.readBuffer.subarray(0, (into.length / checksum.size) * sectorSize);
    this.volume.read(data, position);
    return checksum.ofSectors(data, sectorSize).copy(into);
  }
}
