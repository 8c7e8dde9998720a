// The undo file: a heading with the version, then records in the order of the writes that they precede.
// Documentation/recovery.md describes it. Version 1 must stay readable.
import {
  address,
  alignUp,
  BtrfsError,
  crc32c,
  type Device,
  fixedBytes,
  isZero,
  MiB,
  readBytes,
  SUPERBLOCK_SIZE,
  struct,
  u8,
  u16,
  u32,
  type ValueOf,
} from "@btrfs-toolbox/core";

const MAGIC = "btrfs-toolbox undo\n";
const VERSION = 1;
const Heading = struct({ magic: fixedBytes(MAGIC.length), version: u32 });

export const RecordKind = {
  /** The old bytes follow. */
  BYTES: 1,
  /** The old bytes were zeros. */
  ZEROS: 2,
  /** `position` was the device's size. */
  SIZE: 3,
  /** The devices were flushed here. */
  BARRIER: 4,
  /** A digest follows of a first superblock that the device had, or was about to get. `position` is its size then. */
  STATE: 5,
  /** A CRC-32C follows for each sector of the new bytes. */
  NEW_SUMS: 6,
  /** The new bytes are zeros. */
  NEW_ZEROS: 7,
} as const;

/** `checksum` is the CRC-32C of the rest of the record. */
const RecordHeader = struct({ checksum: u32, kind: u8, device: u16, position: address, length: u32 });
export type UndoRecord = Omit<ValueOf<typeof RecordHeader>, "checksum">;

/** The most bytes of a device that one record speaks of. */
export const MAX_RECORD_BYTES = MiB;
export const ZEROS = Buffer.alloc(MAX_RECORD_BYTES);
/** No disk tears a write finer than this. Records start at a multiple of it. */
export const SECTOR = 512;

/** Any commit shows in the first superblock, which also tells a filesystem's devices apart. */
export function stateOf(superblock: Buffer = ZEROS.subarray(0, SUPERBLOCK_SIZE)): Buffer {
  return process.getBuiltinModule("node:crypto").hash("sha256", superblock, "buffer");
}

/** Zeros fill up the last sector. */
export function wholeSectors(bytes: Buffer): Buffer {
  return bytes.length % SECTOR === 0 ? bytes : Buffer.concat([bytes], alignUp(bytes.length, SECTOR));
}

export function sectorSums(bytes: Buffer): Buffer {
  const whole = wholeSectors(bytes);
  const sums = Buffer.allocUnsafe((whole.length / SECTOR) * u32.size);
  for (let at = 0; at < whole.length; at += SECTOR) {
    u32.write(sums, (at / SECTOR) * u32.size, crc32c(whole.subarray(at, at + SECTOR)));
  }
  return sums;
}

function payloadLength({ kind, length }: UndoRecord): number {
  if (kind === RecordKind.NEW_SUMS) return Math.ceil(length / SECTOR) * u32.size;
  return kind === RecordKind.BYTES || kind === RecordKind.STATE ? length : 0;
}

export function encodeHeading(): Buffer {
  return Heading.encode({ magic: Buffer.from(MAGIC), version: VERSION });
}

export function encodeRecord(record: Partial<UndoRecord>, ...payload: Uint8Array[]): Buffer {
  const bytes = RecordHeader.encode(record, ...payload);
  RecordHeader.set.checksum(bytes, 0, crc32c(bytes.subarray(u32.size)));
  return bytes;
}

export interface StoredRecord extends UndoRecord {
  payload(): Buffer;
}

function requireHeading(file: Device): void {
  const heading = file.size >= Heading.size ? Heading.read(readBytes(file, 0, Heading.size)) : undefined;
  if (heading?.magic.toString("latin1") !== MAGIC) {
    throw new BtrfsError("invalid-argument", `${file.name} is not an undo file`);
  }
  if (heading.version === VERSION) return;
  const message = `${file.name} is an undo file of version ${heading.version}; a later release reads it`;
  throw new BtrfsError("unsupported", message);
}

function isZeroFrom(file: Device, start: number): boolean {
  for (let at = start; at < file.size; at += ZEROS.length) {
    if (!isZero(readBytes(file, at, Math.min(ZEROS.length, file.size - at)))) return false;
  }
  return true;
}

/**
 * Verifies the whole file. Where it is cut off, or runs out into zeros as after a power cut, the rest is left out:
 * those records never became durable, so their writes never happened.
 */
export function readRecords(file: Device): StoredRecord[] {
  requireHeading(file);
  const records: StoredRecord[] = [];
  for (let at = Heading.size; at + RecordHeader.size <= file.size; ) {
    const damage = (): BtrfsError => new BtrfsError("damaged", `the undo file ${file.name} is damaged at byte ${at}`);
    const header = readBytes(file, at, RecordHeader.size);
    const isPlausible =
      RecordHeader.get.length(header) <= MAX_RECORD_BYTES &&
      header.readUInt32LE(RecordHeader.offsetOf.position + 4) < 2 ** 21;
    if (!isPlausible) throw damage();
    const record = RecordHeader.read(header);
    const payloadAt = at + RecordHeader.size;
    const end = payloadAt + payloadLength(record);
    if (end > file.size) break;
    const payload = (): Buffer => readBytes(file, payloadAt, end - payloadAt);
    if (crc32c(payload(), crc32c(header.subarray(u32.size))) !== record.checksum) {
      if (isZeroFrom(file, Math.max(at, end - 1 - ((end - 1) % SECTOR)))) break;
      throw damage();
    }
    records.push({ ...record, payload });
    at = end;
  }
  return records;
}
