// Saving what a command overwrites, and putting it back.
import { closeSync, fdatasyncSync, fsyncSync, openSync, unlinkSync, writeFileSync } from "node:fs";
import {
  attempt,
  BtrfsError,
  checkpoint,
  type Device,
  type JobOptions,
  MiB,
  readBytes,
  readSuperblockBytes,
  requireWithin,
  SUPERBLOCK_OFFSETS,
  SUPERBLOCK_SIZE,
  showName,
} from "@btrfs-toolbox/core";
import type { Path } from "@btrfs-toolbox/linux";
import { encodeHeading, encodeRecord, MAX_RECORD_BYTES, RecordKind, readRecords } from "./undo-format.ts";

const MAX_HELD_BYTES = 32 * MiB;
const MAX_HELD_WRITES = 4096;
const ZEROS = Buffer.alloc(MAX_RECORD_BYTES);

/** Any change to a filesystem shows in its first superblock, which also tells its devices apart. */
function stateOf(superblock: Buffer = ZEROS.subarray(0, SUPERBLOCK_SIZE)): Buffer {
  return process.getBuiltinModule("node:crypto").hash("sha256", superblock, "buffer");
}

interface HeldWrite {
  readonly device: Device;
  readonly data: Buffer;
  readonly position: number;
}

/** Writes are held back until the bytes that they replace are durable in the file, so that one flush serves many. */
export class UndoLog {
  private readonly fd: number;
  private readonly name: string;
  private held: HeldWrite[] = [];
  private heldBytes = 0;
  private deviceCount = 0;
  private hasSaved = false;

  /** It refuses to replace a file, which may be the only way back from an earlier command. */
  constructor(private readonly path: Path) {
    this.name = showName(path);
    this.fd = attempt(`cannot create the undo file ${this.name}`, () => openSync(path, "wx", 0o600));
    this.append(encodeHeading());
  }

  wrap(device: Device): Device {
    const index = this.deviceCount++;
    this.noteState(index, readSuperblockBytes(device));
    const { resize } = device;
    return {
      name: device.name,
      get size() {
        return device.size;
      },
      read: (into, position) => this.read(device, into, position),
      write: (data, position) => this.write(device, index, data, position),
      flush: () => {
        this.release();
        device.flush();
        this.append(encodeRecord({ kind: RecordKind.BARRIER }));
      },
      close: () => {
        try {
          this.release();
        } finally {
          device.close();
        }
      },
      resize:
        resize &&
        ((size) => {
          this.save(device, index, size, device.size - size);
          this.append(encodeRecord({ kind: RecordKind.SIZE, device: index, position: device.size }));
          this.release(true);
          resize.call(device, size);
        }),
    };
  }

  /** A file that has nothing to undo is removed. */
  close(): void {
    closeSync(this.fd);
    if (!this.hasSaved) unlinkSync(this.path);
  }

  private read(device: Device, into: Uint8Array, position: number): void {
    device.read(into, position);
    for (const write of this.held) {
      const shift = write.position - position;
      if (write.device !== device || shift >= into.length || -shift >= write.data.length) continue;
      write.data.copy(into, Math.max(0, shift), Math.max(0, -shift));
    }
  }

  private write(device: Device, index: number, data: Uint8Array, position: number): void {
    requireWithin(device, position, data.length);
    this.save(device, index, position, data.length);
    this.held.push({ device, data: Buffer.from(data), position });
    this.heldBytes += data.length;
    const [first] = SUPERBLOCK_OFFSETS;
    if (
      position < first + SUPERBLOCK_SIZE &&
      position + data.length > first &&
      device.size >= first + SUPERBLOCK_SIZE
    ) {
      const superblock = Buffer.allocUnsafe(SUPERBLOCK_SIZE);
      this.read(device, superblock, first);
      this.noteState(index, superblock);
    }
    if (this.heldBytes > MAX_HELD_BYTES || this.held.length > MAX_HELD_WRITES) this.release();
  }

  private save(device: Device, index: number, start: number, length: number): void {
    for (let position = start; position < start + length; position += MAX_RECORD_BYTES) {
      const old = readBytes(device, position, Math.min(MAX_RECORD_BYTES, start + length - position));
      const record = { device: index, position, length: old.length };
      const isZero = old.equals(ZEROS.subarray(0, old.length));
      this.append(
        isZero
          ? encodeRecord({ ...record, kind: RecordKind.ZEROS })
          : encodeRecord({ ...record, kind: RecordKind.BYTES }, old),
      );
    }
  }

  private noteState(device: number, superblock: Buffer | undefined): void {
    const state = stateOf(superblock);
    this.append(encodeRecord({ kind: RecordKind.STATE, device, length: state.length }, state));
  }

  private append(bytes: Buffer): void {
    attempt(`cannot write the undo file ${this.name}`, () => writeFileSync(this.fd, bytes));
  }

  private release(always = false): void {
    const { held } = this;
    if (held.length === 0 && !always) return;
    this.held = [];
    this.heldBytes = 0;
    // The first time, the file's name must become durable too.
    attempt(`cannot flush the undo file ${this.name}`, () => (this.hasSaved ? fdatasyncSync : fsyncSync)(this.fd));
    this.hasSaved = true;
    for (const { device, data, position } of held) device.write(data, position);
  }
}

/**
 * Puts back what the undo file saved, last write first, so that an interrupted undo passes only through states
 * that the command did, and is finished by running it again. The devices may come in any order.
 */
export function undo(file: Device, devices: readonly Device[], job: JobOptions = {}): void {
  const records = readRecords(file);
  const states = records.filter(({ kind }) => kind === RecordKind.STATE);
  const byIndex = new Map<number, Device>();
  for (const device of devices) {
    const state = stateOf(readSuperblockBytes(device));
    const match = states.find((record) => !byIndex.has(record.device) && record.payload().equals(state));
    if (!match)
      throw new BtrfsError(
        "invalid-argument",
        `${device.name} has changed since ${file.name} was written, or is not its device`,
      );
    byIndex.set(match.device, device);
  }
  const changes = records.filter(({ kind }) => kind !== RecordKind.STATE && kind !== RecordKind.BARRIER);
  const needed = new Set(changes.map(({ device }) => device));
  if ([...needed].some((index) => !byIndex.has(index))) {
    throw new BtrfsError("missing-device", `${file.name} restores ${needed.size} devices; name them all`);
  }
  if (changes.some(({ kind, device }) => kind === RecordKind.SIZE && !byIndex.get(device)?.resize)) {
    throw new BtrfsError("invalid-argument", `${file.name} restores the size of an image file, and this is not one`);
  }

  const flush = (): void => {
    for (const device of devices) device.flush();
  };
  for (const [done, { kind, device: index, position, length, payload }] of records.toReversed().entries()) {
    checkpoint(job, { phase: "restoring", unit: "items", done, total: records.length });
    const device = byIndex.get(index);
    if (kind === RecordKind.BARRIER) flush();
    else if (kind === RecordKind.SIZE) device?.resize?.(position);
    else if (kind !== RecordKind.STATE && device)
      restore(device, kind === RecordKind.BYTES ? payload() : ZEROS.subarray(0, length), position);
  }
  flush();
}

/** Bytes that are right already are left alone, which keeps an image sparse. Past the end are those of a later size. */
function restore(device: Device, old: Buffer, position: number): void {
  if (position + old.length > device.size) return;
  if (!readBytes(device, position, old.length).equals(old)) device.write(old, position);
}
