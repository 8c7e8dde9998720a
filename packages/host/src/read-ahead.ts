// Has a second thread fetch the small files of a directory a little before they are asked for: for those, the system
// calls take longer than all the rest. It fetches only what is plain, and nothing waits for it to begin. Whatever it
// leaves, for whatever reason, is read in the usual way, and that is where errors are met.
import { closeSync, constants, existsSync, openSync, readSync } from "node:fs";
import type { Worker } from "node:worker_threads";
import { KiB, MiB } from "@btrfs-toolbox/core";
import { decodeStatus, type FileStatus, listXattrs, rawStatus, STATUS_SIZE } from "@btrfs-toolbox/linux";
import { PATH_LIMIT } from "./long-path.ts";
import { threadCount } from "./threads.ts";

const { O_NOFOLLOW, O_NONBLOCK, O_RDONLY, S_IFDIR, S_IFMT, S_IFREG } = constants;

/** It is an entry of the bundle. Run from its source, the package works on one thread. */
const WORKER = new URL("read-ahead-worker.cjs", import.meta.url);
const START_AFTER_FILES = 1000;
const [LEAST_RUN, MOST_RUN] = [4, 256];
const MAX_FILE = 64 * KiB;
const PATHS_SIZE = MOST_RUN * (PATH_LIMIT + 1);
/** When the asker is this close behind, the thread leaves it some files, since waiting costs more than reading one. */
const [CLOSE, SKIPPED] = [6, 8];

/** The words of `control`. The thread has the run from when it sets BUSY until it sets IDLE. */
const [STATE, ASKED, PATHS_LENGTH] = [0, 1, 2];
const [IDLE, POSTED, BUSY] = [0, 1, 2];
/** A place is one of these, or else where the file's status, and then its data, are in `bytes`. */
const [WAITING, TAKEN, LEFT] = [0, 1, 2];

export interface SharedRun {
  readonly control: Int32Array;
  readonly places: Int32Array;
  /** The paths, with a zero between each two, and from `PATHS_SIZE` on the results. */
  readonly bytes: SharedArrayBuffer;
}

/** A regular file without holes or extended attributes. */
export interface FetchedFile {
  readonly status: FileStatus;
  /** Gives nothing once the memory has been used for other files. */
  data(): Buffer | undefined;
}

function isPlain({ mode, size, blocks }: FileStatus): boolean {
  return (mode & S_IFMT) === S_IFREG && size <= MAX_FILE && size <= 512 * blocks;
}

/** Gives how much it has written at `at`, which is 0 for a file that is left, and -1 for a directory. */
function fetchFile(path: Buffer, bytes: Buffer, at: number): number {
  // Merely opening a device can set it going.
  const named = rawStatus(path);
  const status = named && decodeStatus(named);
  if (!status || !isPlain(status)) return ((status?.mode ?? 0) & S_IFMT) === S_IFDIR ? -1 : 0;
  const fd = openSync(path, O_RDONLY | O_NOFOLLOW | O_NONBLOCK);
  try {
    const opened = rawStatus(fd);
    const now = opened && decodeStatus(opened);
    if (!now || !isPlain(now)) return 0;
    bytes.set(opened, at);
    const size = Number(now.size);
    const isWhole = listXattrs(fd).length === 0 && readSync(fd, bytes, at + STATUS_SIZE, size, 0) === size;
    return isWhole ? STATUS_SIZE + size : 0;
  } finally {
    closeSync(fd);
  }
}

/** It stops at a directory, since that is where the asker goes next. */
function fetchRun({ control, places }: SharedRun, bytes: Buffer): void {
  const paths = bytes.toString("latin1", 0, control[PATHS_LENGTH]).split("\0");
  for (let index = 0, at = PATHS_SIZE; at + STATUS_SIZE + MAX_FILE <= bytes.length; index++) {
    const asked = Atomics.load(control, ASKED);
    if (index < asked + CLOSE) index = Math.max(index, asked) + SKIPPED;
    const path = paths[index];
    if (path === undefined) return;
    if (Atomics.compareExchange(places, index, WAITING, TAKEN) !== WAITING) continue;
    let length = 0;
    try {
      length = fetchFile(Buffer.from(path, "latin1"), bytes, at);
    } catch {
      // The asker meets the error itself.
    }
    Atomics.store(places, index, length > 0 ? at : LEFT);
    Atomics.notify(places, index);
    if (length < 0) return;
    at += length;
  }
}

/** The thread's life. */
export function serve(shared: SharedRun): never {
  const bytes = Buffer.from(shared.bytes);
  for (;;) {
    Atomics.wait(shared.control, STATE, IDLE);
    if (Atomics.compareExchange(shared.control, STATE, POSTED, BUSY) !== POSTED) continue;
    fetchRun(shared, bytes);
    Atomics.store(shared.control, STATE, IDLE);
    Atomics.notify(shared.control, STATE);
  }
}

/** Paths are bytes as Latin-1 text. */
export class ReadAhead {
  private asked = 0;
  private thread?: { readonly worker: Worker; readonly shared: SharedRun; readonly bytes: Buffer };
  private run?: { readonly paths: readonly string[]; readonly first: number; readonly end: number };

  /** The file at `paths[index]` if it has been fetched. Those after it are expected next. */
  take(paths: readonly string[], index: number): FetchedFile | undefined {
    const { thread, run } = this;
    if (!thread) {
      if (++this.asked === START_AFTER_FILES) this.start();
      return undefined;
    }
    const { shared, bytes } = thread;
    if (run?.paths !== paths || index < run.first || index >= run.end) {
      if (paths.length - index >= LEAST_RUN) this.post(shared, bytes, paths, index);
      return undefined;
    }
    const place = index - run.first;
    Atomics.store(shared.control, ASKED, place);
    while (Atomics.compareExchange(shared.places, place, WAITING, LEFT) === TAKEN)
      Atomics.wait(shared.places, place, TAKEN);
    const at = Atomics.load(shared.places, place);
    if (at === LEFT) return undefined;
    const status = decodeStatus(bytes, at);
    const start = at + STATUS_SIZE;
    return { status, data: () => (this.run === run ? bytes.subarray(start, start + Number(status.size)) : undefined) };
  }

  close(): void {
    if (this.thread) this.withdraw(this.thread.shared);
    void this.thread?.worker.terminate();
    this.thread = undefined;
  }

  private start(): void {
    if (threadCount() < 2 || !existsSync(WORKER)) return;
    const words = (count: number): Int32Array => new Int32Array(new SharedArrayBuffer(4 * count));
    const shared = { control: words(3), places: words(MOST_RUN), bytes: new SharedArrayBuffer(PATHS_SIZE + 4 * MiB) };
    const { Worker } = process.getBuiltinModule("node:worker_threads");
    const worker = new Worker(WORKER, { workerData: shared, trackUnmanagedFds: false }).on("error", () => {});
    this.thread = { worker, shared, bytes: Buffer.from(shared.bytes) };
  }

  private withdraw({ control }: SharedRun): void {
    Atomics.store(control, ASKED, MOST_RUN);
    while (Atomics.compareExchange(control, STATE, POSTED, IDLE) === BUSY) Atomics.wait(control, STATE, BUSY);
    this.run = undefined;
  }

  private post(shared: SharedRun, bytes: Buffer, paths: readonly string[], first: number): void {
    this.withdraw(shared);
    const chosen = paths.slice(first, first + MOST_RUN);
    if (chosen.some((path) => path.length > PATH_LIMIT)) return;
    shared.control[PATHS_LENGTH] = bytes.write(chosen.join("\0"), "latin1");
    shared.control[ASKED] = 0;
    shared.places.fill(WAITING);
    this.run = { paths, first, end: first + chosen.length };
    Atomics.store(shared.control, STATE, POSTED);
    Atomics.notify(shared.control, STATE);
  }
}
