// The undo file: a heading with the version, then records in the order of the writes that they precede.
import {
  address,
  BtrfsError,
  crc32c,
  type Device,
  fixedBytes,
  readBytes,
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
  /** A digest follows of a first superblock that the device had, or was about to get. */
  STATE: 5,
} as const;

/** `checksum` is the CRC-32C of the rest of the record. */
const RecordHeader = struct({ checksum: u32, kind: u8, device: u16, position: address, length: u32 });
export type UndoRecord = Omit<ValueOf<typeof RecordHeader>, "checksum">;

/** The most old bytes in one record. */
export const MAX_RECORD_BYTES = 1024 * 1024;

function payloadLength({ kind, length }: UndoRecord): number {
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

/** Verifies the whole file. A record that is cut off at the end is left out: its write never happened. */
export function readRecords(file: Device): StoredRecord[] {
  const heading = file.size >= Heading.size ? Heading.read(readBytes(file, 0, Heading.size)) : undefined;
  if (heading?.magic.toString("latin1") !== MAGIC)
    throw new BtrfsError("invalid-argument", `${file.name} is not an undo file`);
  if (heading.version !== VERSION) {
    throw new BtrfsError(
      "unsupported",
      `${file.name} is an undo file of version ${heading.version}; a later release reads it`,
    );
  }
  const records: StoredRecord[] = [];
  for (let at = Heading.size; at + RecordHeader.size <= file.size; ) {
    const damage = (): BtrfsError => new BtrfsError("damaged", `the undo file ${file.name} is damaged at byte ${at}`);
    const header = readBytes(file, at, RecordHeader.size);
    const record = RecordHeader.read(header);
    if (record.length > MAX_RECORD_BYTES) throw damage();
    const payloadAt = at + RecordHeader.size;
    const end = payloadAt + payloadLength(record);
    if (end > file.size) break;
    const payload = (): Buffer => readBytes(file, payloadAt, end - payloadAt);
    if (crc32c(payload(), crc32c(header.subarray(u32.size))) !== record.checksum) throw damage();
    records.push({ ...record, payload });
    at = end;
  }
  return records;
}
