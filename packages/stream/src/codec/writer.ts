import { BtrfsError, KiB, MiB, u16 } from "@btrfs-toolbox/core";
import {
  AttributeHeader,
  CommandHeader,
  type CommandLayout,
  commandChecksum,
  FILE_DATA,
  LAYOUTS,
  type Operation,
  STREAM_MAGIC,
  StreamHeader,
} from "./format.ts";

/** Takes all the bytes before it returns. The caller then uses their memory again. */
export type ByteSink = (bytes: Buffer) => void;

const BY_NAME = new Map(LAYOUTS.map((layout) => [layout.op, layout]));
const MAX_ATTRIBUTE = 0xffff;

export class StreamWriter {
  /** The most file data in one command, and the longest command: as in Linux, so that every receiver has room. */
  readonly maxData: number;
  private readonly maxCommand: number;
  private readonly buffer = Buffer.allocUnsafeSlow(MiB);
  private used = 0;

  constructor(
    private readonly sink: ByteSink,
    readonly version: number,
  ) {
    this.maxData = (version === 1 ? 48 : 128) * KiB;
    this.maxCommand = this.maxData + 16 * KiB;
  }

  writeHeader(): void {
    this.makeRoom();
    StreamHeader.write(this.buffer, this.used, { magic: STREAM_MAGIC, version: this.version });
    this.used += StreamHeader.size;
  }

  write(operation: Operation): void {
    this.makeRoom();
    const { buffer, used: start } = this;
    const { number, attributes } = BY_NAME.get(operation.op) as CommandLayout;
    let at = start + CommandHeader.size;
    for (const { key, type, field } of attributes) {
      const value = (operation as Record<string, unknown>)[key];
      const length = field ? field.size : (value as Buffer).length;
      const hasLength = type !== FILE_DATA.type || this.version === 1;
      const valueAt = at + (hasLength ? AttributeHeader.size : u16.size);
      if (valueAt + length - start >= this.maxCommand || (hasLength && length > MAX_ATTRIBUTE)) {
        throw new BtrfsError("unsupported", `a path or attribute is too long for a stream's ${operation.op} command`);
      }
      AttributeHeader.set.type(buffer, at, type);
      if (hasLength) AttributeHeader.set.length(buffer, at, length);
      if (field) field.write(buffer, valueAt, value);
      else buffer.set(value as Buffer, valueAt);
      at = valueAt + length;
    }
    CommandHeader.write(buffer, start, { length: at - start - CommandHeader.size, command: number, checksum: 0 });
    CommandHeader.set.checksum(buffer, start, commandChecksum(buffer, start, at));
    this.used = at;
  }

  flush(): void {
    if (this.used > 0) this.sink(this.buffer.subarray(0, this.used));
    this.used = 0;
  }

  private makeRoom(): void {
    if (this.used + this.maxCommand > this.buffer.length) this.flush();
  }
}
