import { BtrfsError, errnoOf, SystemError, showName, type Uuid } from "@btrfs-toolbox/core";
import type { Operation } from "../codec/format.ts";
import { type ByteSource, type ReadOptions, StreamError, StreamReader } from "../codec/reader.ts";
import type { Destination, SourceFile, Start } from "./destination.ts";
import { Refusal } from "./paths.ts";
import { type Change, Replay, type ReplayOptions } from "./replay.ts";

export interface ReceiveOptions extends ReadOptions, ReplayOptions {
  /** Gives up at this many failed commands: 1 by default, and 0 for never. A subvolume with any is not marked. */
  readonly maxErrors?: number;
  /** Hears of each failure that is passed over. */
  readonly onError?: (error: BtrfsError) => void;
  /** Hears of each operation before it is applied. Its buffers are good only during the call. */
  readonly onOperation?: (operation: Operation) => void;
}

export interface ReceivedSubvolume {
  readonly name: Buffer;
  readonly receivedUuid: Uuid;
  /** That of the parent, for an incremental stream. */
  readonly parentUuid?: Uuid;
}

/** Names the operation, since a destination knows only the last name of a path. */
function explain(cause: unknown, operation: Change | Start): unknown {
  if (!(cause instanceof BtrfsError)) return cause;
  const second = operation.op === "rename" ? ` -> ${showName(operation.to)}` : "";
  const what = `${operation.op} ${showName(operation.path) || "."}${second} failed`;
  if (cause instanceof SystemError) return new SystemError(cause.errno, what, { cause });
  const message = `${what}: ${cause.message}`;
  return cause instanceof Refusal ? new Refusal(message) : new BtrfsError(cause.code, message, { cause });
}

class Reception<Directory, Source extends SourceFile> {
  private readonly received: ReceivedSubvolume[] = [];
  private replay?: Replay<Directory, Source>;
  private errors = 0;
  private isFaithful = true;

  constructor(
    private readonly destination: Destination<Directory, Source>,
    private readonly reader: StreamReader,
    private readonly options: ReceiveOptions,
  ) {}

  run(): ReceivedSubvolume[] {
    try {
      while (this.tolerantStep());
    } finally {
      this.replay?.close();
    }
    if (this.errors === 0) return this.received;
    throw new BtrfsError("damaged", `failed commands: ${this.errors}; a subvolume with any is not marked as received`);
  }

  private tolerantStep(): boolean {
    const { maxErrors = 1, onError } = this.options;
    try {
      return this.step();
    } catch (error) {
      if (maxErrors === 1 || !this.isHarmless(error)) throw error;
      this.isFaithful = false;
      if (++this.errors === maxErrors || (error instanceof StreamError && !error.isSkippable)) {
        // Whoever tolerates errors wants what can be saved.
        this.finish();
        throw error;
      }
      onError?.(error);
      return true;
    }
  }

  private isHarmless(error: unknown): error is BtrfsError {
    if (!this.replay) return false;
    const errno = errnoOf(error);
    return errno ? this.replay.draft.survives(errno) : error instanceof StreamError || error instanceof Refusal;
  }

  private step(): boolean {
    const operation = this.reader.next();
    if (!operation) return false;
    const isStart = operation.op === "subvol" || operation.op === "snapshot";
    if (isStart || operation.op === "end") this.finish();
    else if (!this.replay) throw new StreamError(`${operation.op} comes outside a subvolume`, this.reader.offset);
    this.options.onOperation?.(operation);
    if (operation.op === "end") return true;
    try {
      if (isStart) this.begin({ ...operation, path: Buffer.from(operation.path) });
      else this.replay?.apply(operation);
    } catch (error) {
      throw explain(error, operation);
    }
    return true;
  }

  private begin(start: Start): void {
    this.replay = new Replay(this.destination, start, this.options);
    this.isFaithful = true;
  }

  private finish(): void {
    const { replay } = this;
    if (!replay) return;
    this.replay = undefined;
    try {
      replay.finish(this.isFaithful);
    } finally {
      replay.close();
    }
    const { start } = replay;
    const parentUuid = start.op === "snapshot" ? start.parentUuid : undefined;
    this.received.push({ name: start.path, receivedUuid: start.uuid, parentUuid });
  }
}

/** Makes a subvolume in `destination` for each one in the streams of `source`. */
export function receiveStream<Directory, Source extends SourceFile>(
  destination: Destination<Directory, Source>,
  source: ByteSource,
  options: ReceiveOptions,
): ReceivedSubvolume[] {
  return new Reception(destination, new StreamReader(source, options), options).run();
}
