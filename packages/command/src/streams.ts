import { fstatSync, readSync, writeSync } from "node:fs";
import { createRequire } from "node:module";
import { errnoOf } from "@btrfs-toolbox/core";

export interface Sink {
  /** Writes everything before it returns. The caller may then reuse the bytes. */
  write(bytes: Uint8Array): void;
  /** The width of the terminal, or undefined where this is none. */
  columns(): number | undefined;
}

export interface Streams {
  readonly stdout: Sink;
  readonly stderr: Sink;
  /** Reads from standard input, waiting for at least one byte. Gives 0 at its end. */
  read(into: Uint8Array): number;
}

export function sleep(milliseconds: number): void {
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, milliseconds);
}

/** Whoever shares a pipe or terminal with us may have made it non-blocking. */
function whenReady(transfer: () => number): number {
  for (let pause = 0.05; ; pause = Math.min(2 * pause, 20)) {
    try {
      return transfer();
    } catch (error) {
      if (errnoOf(error) !== "EAGAIN" && errnoOf(error) !== "EINTR") throw error;
      sleep(pause);
    }
  }
}

const DEFAULT_COLUMNS = 80;

function descriptorSink(fd: 1 | 2): Sink {
  // Loading node:tty takes milliseconds, which a pipe or a file need not pay.
  const isTerminal =
    fstatSync(fd).isCharacterDevice() &&
    (createRequire(import.meta.url)("node:tty") as typeof import("node:tty")).isatty(fd);
  return {
    write(bytes) {
      for (let done = 0; done < bytes.length; ) done += whenReady(() => writeSync(fd, bytes, done));
    },
    columns: () => (isTerminal ? (fd === 1 ? process.stdout : process.stderr).columns || DEFAULT_COLUMNS : undefined),
  };
}

export function processStreams(): Streams {
  return { stdout: descriptorSink(1), stderr: descriptorSink(2), read: (into) => whenReady(() => readSync(0, into)) };
}
