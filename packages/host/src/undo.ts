// Putting back what an undo file saved.
import {
  alignUp,
  BtrfsError,
  checkpoint,
  type Device,
  type JobOptions,
  RangeSet,
  readBytes,
  readSuperblockBytes,
  u32,
} from "@btrfs-toolbox/core";
import {
  RecordKind,
  readRecords,
  SECTOR,
  type StoredRecord,
  sectorSums,
  stateOf,
  wholeSectors,
  ZEROS,
} from "./undo-format.ts";

const { BYTES, NEW_SUMS, NEW_ZEROS, STATE, SIZE, BARRIER } = RecordKind;

const holdsOldBytes = ({ kind }: StoredRecord): boolean => kind === BYTES || kind === RecordKind.ZEROS;

function bytesOf({ kind, length, payload }: StoredRecord): Buffer {
  return kind === BYTES ? payload() : ZEROS.subarray(0, length);
}

/** Adds the sectors of a record's range in which the device has what the record says. */
function addMatching(matching: RangeSet, device: Device, record: StoredRecord, length: number): void {
  const { position } = record;
  const bytes = wholeSectors(readBytes(device, position, length));
  const [actual, expected, unit] =
    record.kind === NEW_SUMS
      ? [sectorSums(bytes), record.payload(), u32.size]
      : [bytes, wholeSectors(bytesOf(record)), SECTOR];
  if (actual.equals(expected)) matching.add(position, position + bytes.length);
  for (let at = 0; at < actual.length && !matching.covers(position, position + bytes.length); at += unit) {
    const start = position + (at / unit) * SECTOR;
    if (actual.compare(expected, at, at + unit, at, at + unit) === 0) matching.add(start, start + SECTOR);
  }
}

/**
 * Whether each sector that the command wrote still holds its old bytes or its new. The superblock alone would miss a
 * later change that has led to the same one, and any change to a device that is no longer btrfs.
 */
function isUntouchedSince(device: Device, records: readonly StoredRecord[], job: JobOptions): boolean {
  const written = new RangeSet();
  const matching = new RangeSet();
  for (const [done, record] of records.entries()) {
    checkpoint(job, { phase: "comparing", unit: "items", done, total: records.length });
    const { kind, position } = record;
    const length = Math.min(record.length, device.size - position);
    if (length <= 0 || !(holdsOldBytes(record) || kind === NEW_SUMS || kind === NEW_ZEROS)) continue;
    written.add(position, position + alignUp(length, SECTOR));
    if (!matching.covers(position, position + length)) addMatching(matching, device, record, length);
  }
  return matching.total === written.total;
}

/** Whether the device is as the command found it, or left it at some moment. `records` are those of one device. */
function fits(device: Device, records: readonly StoredRecord[], job: JobOptions): boolean {
  const states = records.filter(({ kind }) => kind === STATE);
  const state = stateOf(readSuperblockBytes(device));
  // Giving a file its old size must not cut off what was added later.
  const isResized = records.some(({ kind }) => kind === SIZE);
  return (
    states.some(({ payload }) => payload().equals(state)) &&
    states.some(({ position }) => (isResized ? position === device.size : position <= device.size)) &&
    isUntouchedSince(device, records, job)
  );
}

/** The devices by their numbers in the file. It throws unless all that were changed are there, as they were left. */
function identify(
  file: Device,
  records: readonly StoredRecord[],
  devices: readonly Device[],
  job: JobOptions,
): Map<number, Device> {
  const unclaimed = new Map<number, StoredRecord[]>();
  for (const record of records) {
    if (record.kind === BARRIER) continue;
    if (!unclaimed.has(record.device)) unclaimed.set(record.device, []);
    unclaimed.get(record.device)?.push(record);
  }
  const isChanged = (own: StoredRecord[]): boolean => own.some(({ kind }) => kind !== STATE);
  const changedCount = [...unclaimed.values()].filter(isChanged).length;
  const byIndex = new Map<number, Device>();
  for (const device of devices) {
    const [index, own] = [...unclaimed].find(([, candidate]) => fits(device, candidate, job)) ?? [];
    if (index === undefined || !own) {
      const message = `${device.name} has changed since ${file.name} was written, or is not its device`;
      throw new BtrfsError("invalid-argument", message);
    }
    if (!device.resize && own.some(({ kind }) => kind === SIZE)) {
      const message = `${file.name} restores the size of an image file, and ${device.name} is not one`;
      throw new BtrfsError("invalid-argument", message);
    }
    unclaimed.delete(index);
    byIndex.set(index, device);
  }
  if (![...unclaimed.values()].some(isChanged)) return byIndex;
  throw new BtrfsError("missing-device", `${file.name} restores ${changedCount} devices; name them all`);
}

/** Bytes that are right already are left alone, which keeps an image sparse. Past the end are those of a later size. */
function restore(device: Device, old: Buffer, position: number): void {
  const part = old.subarray(0, Math.max(0, device.size - position));
  if (part.length > 0 && !readBytes(device, position, part.length).equals(part)) device.write(part, position);
}

/**
 * Puts back what the undo file saved, last write first, so that an interrupted undo passes only through states
 * that the command did, and is finished by running it again. The devices may come in any order.
 */
export function undo(file: Device, devices: readonly Device[], job: JobOptions = {}): void {
  const records = readRecords(file);
  const byIndex = identify(file, records, devices, job);
  const flush = (): void => {
    for (const device of devices) device.flush();
  };
  for (const [done, record] of records.toReversed().entries()) {
    checkpoint(job, { phase: "restoring", unit: "items", done, total: records.length });
    const device = byIndex.get(record.device);
    if (record.kind === BARRIER) flush();
    else if (record.kind === SIZE) device?.resize?.(record.position);
    else if (device && holdsOldBytes(record)) restore(device, bytesOf(record), record.position);
  }
  flush();
}
