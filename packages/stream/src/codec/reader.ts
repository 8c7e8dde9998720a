import { BtrfsError, checkpoint, type JobOptions, MiB } from "@btrfs-toolbox/core";
import {
  AttributeHeader,
  CommandHeader,
  type CommandLayout,
  commandChecksum,
  FILE_DATA,
  HIGHEST_ATTRIBUTE,
  LAYOUTS,
  NEWEST_PROTOCOL,
  type Operation,
  STREAM_MAGIC,
  StreamHeader,
} from "./format.ts";

/** Puts at least one byte into `into` and gives their count, or gives 0 at the end. */
export type ByteSource = (into: Buffer) => number;

export class StreamError extends BtrfsError {
  constructor(
    problem: string,
    readonly offset: number,
    /** Whether reading can go on with the next command. */
    readonly isSkippable = false,
  ) {
    super("damaged", `invalid stream at byte ${offset}: ${problem}`);
  }
}

export interface ReadOptions extends JobOptions {
  /** Ends at the first end command, and takes no byte past it from the source. */
  readonly stopAtEnd?: boolean;
}

/** Linux writes at most 144 KiB. */
const MAX_COMMAND = 16 * MiB;
const BY_NUMBER = new Map(LAYOUTS.map((layout) => [layout.number, layout]));

/** Decodes and verifies one stream, or several end to end. */
export class StreamReader {
  /** Where the latest command began. */
  offset = 0;
  private buffer = Buffer.allocUnsafeSlow(MiB);
  /** The unread bytes of the buffer. */
  private start = 0;
  private end = 0;
  private bytesRead = 0;
  /** 0 between two streams. */
  private version = 0;
  private readonly valueStarts = new Int32Array(HIGHEST_ATTRIBUTE + 1);
  private readonly valueEnds = new Int32Array(HIGHEST_ATTRIBUTE + 1);

  constructor(
    private readonly source: ByteSource,
    private readonly options: ReadOptions = {},
  ) {}

  /** Nothing after the last command. The buffers of an operation are good until the next call. */
  next(): Operation | undefined {
    if (this.version === 0 && !this.readHeader()) return undefined;
    this.offset = this.position;
    if (!this.fill(CommandHeader.size)) throw this.cutOff();
    const size = CommandHeader.size + CommandHeader.get.length(this.buffer, this.start);
    if (size > MAX_COMMAND) throw new StreamError(`a command claims ${size} bytes; the limit is 16 MiB`, this.offset);
    const layout = BY_NUMBER.get(CommandHeader.get.command(this.buffer, this.start));
    if (!this.fill(size, layout?.op === "end" ? 0 : CommandHeader.size)) throw this.cutOff();
    const { buffer, start } = this;
    this.start += size;
    const stored = CommandHeader.get.checksum(buffer, start);
    CommandHeader.set.checksum(buffer, start, 0);
    if (commandChecksum(buffer, start, start + size) !== stored) throw this.badCommand("crc32 mismatch in command");
    if (!layout) throw this.badCommand(`command ${CommandHeader.get.command(buffer, start)} is unknown`);
    this.findValues(start + CommandHeader.size, start + size);
    if (layout.op === "end") this.version = 0;
    return this.decode(layout);
  }

  private get position(): number {
    return this.bytesRead - (this.end - this.start);
  }

  private readHeader(): boolean {
    const isFirst = this.position === 0;
    if (!isFirst && this.options.stopAtEnd) return false;
    const isWhole = this.fill(StreamHeader.size);
    const present = this.buffer.subarray(this.start, Math.min(this.end, this.start + STREAM_MAGIC.length));
    if (present.length === 0 && isFirst) throw new BtrfsError("damaged", "empty stream is not considered valid");
    if (present.length === 0) return false;
    if (!present.equals(STREAM_MAGIC.subarray(0, present.length))) {
      throw new StreamError("unexpected header; this is not the output of 'btrfs send'", this.position);
    }
    if (!isWhole) throw this.cutOff();
    const version = StreamHeader.get.version(this.buffer, this.start);
    if (version < 1 || version > NEWEST_PROTOCOL) {
      throw new BtrfsError("unsupported", `stream version ${version} at byte ${this.position} is not supported`);
    }
    this.version = version;
    this.start += StreamHeader.size;
    return true;
  }

  /** Whether `size` unread bytes could be had. `sure` more bytes are known to belong to the same stream. */
  private fill(size: number, sure = 0): boolean {
    if (this.end - this.start >= size) return true;
    if (this.start + size + sure > this.buffer.length) {
      const old = this.buffer;
      if (size + sure > old.length) this.buffer = Buffer.allocUnsafeSlow(size + MiB);
      this.end = old.copy(this.buffer, 0, this.start, this.end);
      this.start = 0;
    }
    const limit = this.options.stopAtEnd ? this.start + size + sure : this.buffer.length;
    while (this.end - this.start < size) {
      const count = this.source(this.buffer.subarray(this.end, limit));
      if (count === 0) return false;
      this.end += count;
      this.bytesRead += count;
      checkpoint(this.options, { phase: "receiving", unit: "bytes", done: this.bytesRead });
    }
    return true;
  }

  private findValues(from: number, end: number): void {
    const { buffer, valueStarts, valueEnds } = this;
    valueEnds.fill(0);
    for (let at = from; at < end; ) {
      const type = AttributeHeader.get.type(buffer, at);
      const fillsRest = type === FILE_DATA.type && this.version >= 2;
      const start = at + (fillsRest ? AttributeHeader.offsetOf.length : AttributeHeader.size);
      at = fillsRest || start > end ? end : start + AttributeHeader.get.length(buffer, at);
      if (start > end || at > end) throw this.badCommand("an attribute runs past the end of its command");
      if (type === 0 || type > HIGHEST_ATTRIBUTE) throw this.badCommand(`attribute ${type} is unknown`);
      valueStarts[type] = start;
      valueEnds[type] = at;
    }
  }

  private decode({ op, attributes }: CommandLayout): Operation {
    const operation: Record<string, unknown> = { op };
    for (const { key, type, field, fallback } of attributes) {
      const start = this.valueStarts[type] as number;
      const end = this.valueEnds[type] as number;
      if (end === 0 && fallback === undefined) throw this.badCommand(`${op} lacks attribute ${type}`);
      if (end === 0) operation[key] = fallback;
      else if (!field) operation[key] = this.buffer.subarray(start, end);
      else if (end - start === field.size) operation[key] = field.read(this.buffer, start);
      else throw this.badCommand(`attribute ${type} of ${op} has ${end - start} bytes, not ${field.size}`);
    }
    return operation as Operation;
  }

  private badCommand(problem: string): StreamError {
    return new StreamError(problem, this.offset, true);
  }

  private cutOff(): StreamError {
    return new StreamError("unexpected EOF in stream", this.bytesRead);
  }
}

/** Every command of the streams in `source`. The buffers of one are good until the next is taken. */
export function* readStream(source: ByteSource, options: ReadOptions = {}): Generator<Operation, void> {
  const reader = new StreamReader(source, options);
  for (let operation = reader.next(); operation; operation = reader.next()) yield operation;
}
