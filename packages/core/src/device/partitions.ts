import { type Field, fixedBytes, struct, u8, u32, u64 } from "../format/index.ts";
import { type Device, readBytes } from "./device.ts";

export interface Partition {
  /** As Linux numbers it: from 1, and from 5 for an MBR's logical partitions. */
  readonly number: number;
  readonly offset: number;
  readonly size: number;
}

export interface PartitionTable {
  readonly type: "dos" | "gpt";
  readonly partitions: Partition[];
}

const MBR_SECTOR = 512;
const MBR_ENTRIES_AT = 446;
const PROTECTIVE_TYPE = 0xee;
const EXTENDED_TYPES = [0x05, 0x0f, 0x85];
const MAX_PARTITIONS = 1024;

/** A number too large to be exact lies past the end of any device, which is all that matters about it. */
const sectorNumber: Field<number> = {
  size: u64.size,
  read: (bytes, at) => Number(u64.read(bytes, at)),
  write: (bytes, at, value) => u64.write(bytes, at, BigInt(value)),
};

const MbrEntry = struct({
  status: u8,
  firstChs: fixedBytes(3),
  type: u8,
  lastChs: fixedBytes(3),
  first: u32,
  sectors: u32,
});
const GptHeader = struct({
  signature: fixedBytes(8),
  other: fixedBytes(64),
  entriesSector: sectorNumber,
  entryCount: u32,
  entrySize: u32,
});
const GptEntry = struct({ type: fixedBytes(16), id: fixedBytes(16), first: sectorNumber, last: sectorNumber });

function mbrEntries(device: Device, sector: number): ReturnType<typeof MbrEntry.read>[] | undefined {
  if ((sector + 1) * MBR_SECTOR > device.size) return undefined;
  const bytes = readBytes(device, sector * MBR_SECTOR, MBR_SECTOR);
  if (bytes.readUInt16LE(MBR_SECTOR - 2) !== 0xaa55) return undefined;
  const entries = [0, 1, 2, 3].map((index) => MbrEntry.read(bytes, MBR_ENTRIES_AT + index * MbrEntry.size));
  // A filesystem's boot sector ends in the same two bytes, and has code or text here.
  return entries.every(({ status }) => (status & 0x7f) === 0) ? entries : undefined;
}

function logicalPartitions(device: Device, extendedStart: number): Partition[] {
  const partitions: Partition[] = [];
  const seen = new Set<number>();
  for (let sector = extendedStart; !seen.has(sector) && seen.size < MAX_PARTITIONS; ) {
    seen.add(sector);
    const [own, next] = mbrEntries(device, sector) ?? [];
    if (own?.sectors) {
      partitions.push({
        number: 5 + partitions.length,
        offset: (sector + own.first) * MBR_SECTOR,
        size: own.sectors * MBR_SECTOR,
      });
    }
    if (next?.sectors) sector = extendedStart + next.first;
  }
  return partitions;
}

function gptPartitions(device: Device, sectorSize: number, headerAt: number): Partition[] | undefined {
  if (headerAt < sectorSize || headerAt + sectorSize > device.size) return undefined;
  const bytes = readBytes(device, headerAt, GptHeader.size);
  if (GptHeader.get.signature(bytes).toString("latin1") !== "EFI PART") return undefined;
  const { entriesSector, entryCount, entrySize } = GptHeader.read(bytes);
  const partitions: Partition[] = [];
  for (let index = 0; index < Math.min(entryCount, MAX_PARTITIONS); index++) {
    const position = entriesSector * sectorSize + index * entrySize;
    if (position + GptEntry.size > device.size) break;
    const { type, first, last } = GptEntry.read(readBytes(device, position, GptEntry.size));
    if (last < first || !type.some((byte) => byte !== 0)) continue;
    partitions.push({ number: index + 1, offset: first * sectorSize, size: (last - first + 1) * sectorSize });
  }
  return partitions;
}

/** Reads an MBR or a GPT, with sectors of 512 or 4096 bytes. A partition may reach past the end of a cut-off image. */
export function readPartitionTable(device: Device): PartitionTable | undefined {
  const entries = mbrEntries(device, 0);
  if (!entries) return undefined;
  if (entries.some(({ type }) => type === PROTECTIVE_TYPE)) {
    const [partitions = []] = [512, 4096].flatMap((size) =>
      [size, device.size - size].map((at) => gptPartitions(device, size, at)).filter((found) => found !== undefined),
    );
    return { type: "gpt", partitions };
  }
  const partitions = entries.flatMap(({ type, first, sectors }, index) => {
    if (sectors === 0) return [];
    if (EXTENDED_TYPES.includes(type)) return logicalPartitions(device, first);
    return [{ number: index + 1, offset: first * MBR_SECTOR, size: sectors * MBR_SECTOR }];
  });
  return { type: "dos", partitions: partitions.sort((a, b) => a.number - b.number) };
}
