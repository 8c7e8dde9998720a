// Has a second thread fetch the small files of a directory a little before they are asked for: for those, the system
// calls take longer than all the rest. It fetches only what is plain, and nothing waits for it to begin. Whatever it
// has not got to is fetched here. Any other file, or one that fails, is read in the usual way, where errors are met.
import { closeSync, constants, existsSync, openSync, readSync } from "node:fs";
import type { Worker } from "node:worker_threads";
import { KiB, MiB } from "@btrfs-toolbox/core";
import { decodeStatus, type FileStatus, isAvailable, listXattrs, rawStatus, STATUS_SIZE } from "@btrfs-toolbox/linux";
import { PATH_LIMIT } from "./long-path.ts";
import { threadCount } from "./threads.ts";

const { O_NOCTTY, O_NOFOLLOW, O_NONBLOCK, O_RDONLY, S_IFMT, S_IFREG } = constants;

/** It is an entry of the bundle. Run from its source, the package works on one thread. */
const WORKER = new URL("read-ahead-worker.cjs", import.meta.url);
const START_AFTER_FILES = 1000;
const [LEAST_RUN, MOST_RUN] = [12, 256];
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
  /** Gives nothing once another entry has been asked for. */
  data(): Buffer | undefined;
}

function isPlain({ mode, size, blocks }: FileStatus): boolean {
  return (mode & S_IFMT) === S_IFREG && size <= MAX_FILE && size <= 512 * blocks;
}

/** Puts the file's status at `at` and its data after that, and gives their length: 0 for a file that is left. */
function fetchFile(path: string, bytes: Buffer, at: number): number {
  let fd: number | undefined;
  try {
    fd = openSync(Buffer.from(path, "latin1"), O_RDONLY | O_NOFOLLOW | O_NONBLOCK | O_NOCTTY);
    const raw = rawStatus(fd);
    const status = raw && decodeStatus(raw);
    if (!status || !isPlain(status)) return 0;
    bytes.set(raw, at);
    const size = Number(status.size);
    const isWhole = listXattrs(fd).length === 0 && readSync(fd, bytes, at + STATUS_SIZE, size, 0) === size;
    return isWhole ? STATUS_SIZE + size : 0;
  } catch {
    return 0;
  } finally {
    if (fd !== undefined) closeSync(fd);
  }
}

function fetchRun({ control, places }: SharedRun, bytes: Buffer): void {
  const paths = bytes.toString("latin1", 0, control[PATHS_LENGTH]).split("\0");
  for (let index = 0, at = PATHS_SIZE; at + STATUS_SIZE + MAX_FILE <= bytes.length; index++) {
    const asked = Atomics.load(control, ASKED);
    if (index < asked + CLOSE) index = Math.max(index, asked) + SKIPPED;
    const path = paths[index];
    if (path === undefined) return;
    if (path === "" || Atomics.compareExchange(places, index, WAITING, TAKEN) !== WAITING) continue;
    const length = fetchFile(path, bytes, at);
    Atomics.store(places, index, length > 0 ? at : LEFT);
    Atomics.notify(places, index);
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

/** A directory's entries in the order in which they will be asked for. Paths are bytes as Latin-1 text. */
export interface Listing {
  readonly paths: readonly string[];
  /** As the directory states them. Nothing else is opened unseen, since merely opening a device can set it going. */
  readonly kinds: readonly ("file" | "directory" | "other")[];
}

export class ReadAhead {
  private asked = 0;
  private thread?: { readonly worker: Worker; readonly shared: SharedRun; readonly bytes: Buffer };
  private run?: { readonly listing: Listing; readonly first: number; readonly end: number };
  private readonly own = Buffer.allocUnsafeSlow(STATUS_SIZE + MAX_FILE);

  /** The entry at `index`, if it is plain. Those after it are expected next. */
  take(listing: Listing, index: number): FetchedFile | undefined {
    const asked = ++this.asked;
    if (asked === START_AFTER_FILES) this.start();
    if (!this.thread || listing.kinds[index] !== "file") return undefined;
    const place = this.placeOf(this.thread.shared, this.thread.bytes, listing, index);
    const [bytes, at] = place === LEFT ? [this.own, 0] : [this.thread.bytes, place];
    if (place === LEFT && fetchFile(listing.paths[index] as string, bytes, at) === 0) return undefined;
    const status = decodeStatus(bytes, at);
    const start = at + STATUS_SIZE;
    return {
      status,
      data: () => (this.asked === asked ? bytes.subarray(start, start + Number(status.size)) : undefined),
    };
  }

  close(): void {
    if (this.thread) this.withdraw(this.thread.shared);
    void this.thread?.worker.terminate();
    this.thread = undefined;
  }

  private start(): void {
    if (threadCount() < 2 || !isAvailable() || !existsSync(WORKER)) return;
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

  private placeOf(shared: SharedRun, bytes: Buffer, listing: Listing, index: number): number {
    const { run } = this;
    if (run?.listing !== listing || index < run.first || index >= run.end) {
      this.post(shared, bytes, listing, index);
      return LEFT;
    }
    const slot = index - run.first;
    Atomics.store(shared.control, ASKED, slot);
    while (Atomics.compareExchange(shared.places, slot, WAITING, LEFT) === TAKEN)
      Atomics.wait(shared.places, slot, TAKEN);
    return Atomics.load(shared.places, slot);
  }

  /** A run ends at a directory, since that is where the asker goes next. */
  private post(shared: SharedRun, bytes: Buffer, listing: Listing, first: number): void {
    const { paths, kinds } = listing;
    const chosen: string[] = [];
    for (let index = first; index < paths.length && kinds[index] !== "directory" && chosen.length < MOST_RUN; index++) {
      const path = paths[index] as string;
      chosen.push(kinds[index] === "file" && path.length <= PATH_LIMIT ? path : "");
    }
    if (chosen.length < LEAST_RUN) return;
    this.withdraw(shared);
    shared.control[PATHS_LENGTH] = bytes.write(chosen.join("\0"), "latin1");
    shared.control[ASKED] = 0;
    shared.places.fill(WAITING);
    this.run = { listing, first, end: first + chosen.length };
    Atomics.store(shared.control, STATE, POSTED);
    Atomics.notify(shared.control, STATE);
  }
}
