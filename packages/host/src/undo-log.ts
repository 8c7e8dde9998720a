// Saving what a command overwrites.
import { closeSync, fdatasyncSync, fsyncSync, openSync, unlinkSync, writeFileSync } from "node:fs";
import {
  alignDown,
  alignUp,
  attempt,
  type Device,
  isZero,
  MiB,
  readBytes,
  readSuperblockBytes,
  refuseZoned,
  requireWithin,
  SUPERBLOCK_OFFSETS,
  SUPERBLOCK_SIZE,
  showName,
} from "@btrfs-toolbox/core";
import type { Path } from "@btrfs-toolbox/linux";
import {
  encodeHeading,
  encodeRecord,
  MAX_RECORD_BYTES,
  RecordKind,
  SECTOR,
  sectorSums,
  stateOf,
} from "./undo-format.ts";

const MAX_HELD_BYTES = 32 * MiB;
const MAX_HELD_WRITES = 4096;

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
    refuseZoned(device, "an undo file cannot be used: what a zone held cannot be written back");
    const index = this.deviceCount++;
    this.noteState(index, device.size, readSuperblockBytes(device));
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
      resize: device.resize && ((size) => this.resize(device, index, size)),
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

  private write(device: Device, index: number, given: Uint8Array, at: number): void {
    requireWithin(device, at, given.length);
    const position = alignDown(at, SECTOR);
    const data = Buffer.allocUnsafe(Math.min(alignUp(at + given.length, SECTOR), device.size) - position);
    if (data.length > given.length) this.read(device, data, position);
    data.set(given, at - position);
    this.save(device, index, position, data.length, data);
    this.held.push({ device, data, position });
    this.heldBytes += data.length;

    const [first] = SUPERBLOCK_OFFSETS;
    const end = first + SUPERBLOCK_SIZE;
    if (position < end && position + data.length > first && device.size >= end) {
      const superblock = Buffer.allocUnsafe(SUPERBLOCK_SIZE);
      this.read(device, superblock, first);
      this.noteState(index, device.size, superblock);
    }
    if (this.heldBytes > MAX_HELD_BYTES || this.held.length > MAX_HELD_WRITES) this.release();
  }

  private resize(device: Device, index: number, size: number): void {
    this.release();
    if (size < device.size) {
      const start = alignDown(size, SECTOR);
      this.save(device, index, start, device.size - start, readBytes(device, start, size - start));
    }
    this.append(encodeRecord({ kind: RecordKind.SIZE, device: index, position: device.size }));
    const keepsSuperblock = size >= SUPERBLOCK_OFFSETS[0] + SUPERBLOCK_SIZE;
    this.noteState(index, size, keepsSuperblock ? readSuperblockBytes(device) : undefined);
    this.release(true);
    device.resize?.(size);
  }

  /** Records a range's old bytes, and what takes their place: `next`, and then zeros. */
  private save(device: Device, index: number, start: number, length: number, next: Buffer): void {
    for (let done = 0; done < length; done += MAX_RECORD_BYTES) {
      const record = { device: index, position: start + done, length: Math.min(MAX_RECORD_BYTES, length - done) };
      const old = readBytes(device, record.position, record.length);
      const part = next.subarray(done, done + record.length);
      this.append(
        isZero(old)
          ? encodeRecord({ ...record, kind: RecordKind.ZEROS })
          : encodeRecord({ ...record, kind: RecordKind.BYTES }, old),
        isZero(part)
          ? encodeRecord({ ...record, kind: RecordKind.NEW_ZEROS })
          : encodeRecord({ ...record, kind: RecordKind.NEW_SUMS }, sectorSums(Buffer.concat([part], record.length))),
      );
    }
  }

  private noteState(device: number, size: number, superblock: Buffer | undefined): void {
    const state = stateOf(superblock);
    this.append(encodeRecord({ kind: RecordKind.STATE, device, position: size, length: state.length }, state));
  }

  private append(...records: Buffer[]): void {
    attempt(`cannot write the undo file ${this.name}`, () => writeFileSync(this.fd, Buffer.concat(records)));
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
