// Between Node's streams and an engine that wants to be given, or to be rid of, bytes at once.
import { Readable } from "node:stream";
import { types } from "node:util";
import { BtrfsError } from "@btrfs-toolbox/core";
import { invalid, type Reader } from "./arguments.ts";
import { ioError } from "./messages.ts";

export function whenAborted(signal: AbortSignal | undefined, action: () => void): () => void {
  if (signal?.aborted) action();
  signal?.addEventListener("abort", action);
  return () => signal?.removeEventListener("abort", action);
}

/** Waiting for a stream that has stalled must not keep a job from stopping. */
function unlessAborted<T>(promise: Promise<T>, signal: AbortSignal | undefined): Promise<T> {
  return new Promise((resolve, reject) => {
    const forget = whenAborted(signal, () => reject(new BtrfsError("aborted", "stopped while waiting for a stream")));
    promise.then(resolve, reject).finally(forget);
  });
}

export const byteStream: Reader<AsyncIterable<unknown>> = (value, what) => {
  if (typeof value === "object" && value !== null && Symbol.asyncIterator in value)
    return value as AsyncIterable<unknown>;
  throw invalid(`${what} must be a stream or an async iterable of bytes`);
};

/** Lends `consume` a function that gives the next piece, or nothing at the end. The stream is closed afterwards. */
export async function drawingFrom<T>(
  stream: AsyncIterable<unknown>,
  signal: AbortSignal | undefined,
  consume: (next: () => Promise<Uint8Array | undefined>) => Promise<T>,
): Promise<T> {
  const pieces = (async function* () {
    try {
      for await (const piece of stream) {
        if (!types.isUint8Array(piece)) throw invalid("the stream must give bytes, not strings or objects");
        if (piece.length > 0) yield piece;
      }
    } catch (error) {
      throw error instanceof BtrfsError ? error : ioError("cannot read the stream", error);
    }
  })();
  // Asked for at once, since a stream that fails before anything listens to it ends the process.
  let first: Promise<IteratorResult<Uint8Array, void>> | undefined = pieces.next();
  first.catch(() => {});
  try {
    return await consume(async () => {
      const next = first ?? pieces.next();
      first = undefined;
      return (await unlessAborted(next, signal)).value ?? undefined;
    });
  } finally {
    if (stream instanceof Readable) stream.destroy();
    pieces.return().catch(() => {});
  }
}

/** Runs `produce` when the stream is first read. Its `push` waits for the reader; `stop` is aborted with the stream. */
export function producing(
  produce: (push: (bytes: Buffer) => Promise<void>, stop: AbortController) => Promise<void>,
): Readable {
  const stop = new AbortController();
  let resume: (() => void) | undefined;
  const push = (bytes: Buffer): Promise<void> =>
    new Promise((resolve) => {
      resume = resolve;
      if (stop.signal.aborted) resolve();
      else stream.push(bytes);
    });
  stop.signal.addEventListener("abort", () => resume?.());
  const stream: Readable = new Readable({
    read() {
      if (resume) return resume();
      produce(push, stop).then(
        () => stream.push(null),
        (error: Error) => stream.destroy(error),
      );
    },
    destroy(error, done) {
      stop.abort();
      done(error);
    },
  });
  return stream;
}
