// Tasks in shared memory, which any thread may take. The main thread takes its own when no helper has, so nothing
// depends on a helper having started, and nothing needs the event loop.
import { writeSync } from "node:fs";
import { Compression, type CompressionSetting, encodeSectors, MAX_COMPRESSED_EXTENT, MiB } from "@btrfs-toolbox/core";
import { systemZstd } from "@btrfs-toolbox/linux";

const State = { IDLE: 0, READY: 1, TAKEN: 2, DONE: 3, FAILED: 4 } as const;

/** The slots for writing come first, so that they are taken first. */
export const WRITE_SLOTS = 4;
export const WRITE_SLOT_SIZE = 2 * MiB;
export const PIECE_SLOTS = 32;
const SLOTS = WRITE_SLOTS + PIECE_SLOTS;
/** After the states: a count of the tasks ever posted, for helpers to wait on. */
const POSTED = SLOTS;

export interface SharedState {
  readonly states: Int32Array;
  readonly lengths: Int32Array;
  /** For the writes. */
  readonly fds: Int32Array;
  readonly positions: Float64Array;
  readonly bytes: SharedArrayBuffer;
  readonly compression: CompressionSetting | undefined;
  readonly sectorSize: number;
  readonly isReproducible: boolean;
}

/** Each thread works this out for itself, since a function cannot be handed to another. */
export function quickestSetting(
  setting: CompressionSetting | undefined,
  isReproducible: boolean,
): CompressionSetting | undefined {
  return setting?.type === Compression.ZSTD && !isReproducible ? { ...setting, encoder: systemZstd() } : setting;
}

export function newSharedState(
  compression: CompressionSetting | undefined,
  sectorSize: number,
  isReproducible: boolean,
): SharedState {
  const integers = (): Int32Array => new Int32Array(new SharedArrayBuffer(4 * (SLOTS + 1)));
  const positions = new Float64Array(new SharedArrayBuffer(8 * WRITE_SLOTS));
  const bytes = new SharedArrayBuffer(WRITE_SLOTS * WRITE_SLOT_SIZE + PIECE_SLOTS * MAX_COMPRESSED_EXTENT);
  return {
    states: integers(),
    lengths: integers(),
    fds: integers(),
    positions,
    bytes,
    compression,
    sectorSize,
    isReproducible,
  };
}

export function bytesOf({ bytes, lengths }: SharedState, slot: number): Buffer {
  const writes = Math.min(slot, WRITE_SLOTS);
  return Buffer.from(bytes, writes * WRITE_SLOT_SIZE + (slot - writes) * MAX_COMPRESSED_EXTENT, lengths[slot]);
}

export function post(shared: SharedState, slot: number, data: Uint8Array): void {
  shared.lengths[slot] = data.length;
  // Node copies to shared memory more quickly with `fill` than with `set`, which goes word by word.
  bytesOf(shared, slot).fill(data);
  Atomics.store(shared.states, slot, State.READY);
  Atomics.add(shared.states, POSTED, 1);
  Atomics.notify(shared.states, POSTED, 1);
}

/** A piece is replaced by its compressed form, if that is shorter. */
function perform(shared: SharedState, slot: number): boolean {
  const data = bytesOf(shared, slot);
  if (slot < WRITE_SLOTS)
    return writeSync(shared.fds[slot] as number, data, 0, data.length, shared.positions[slot]) === data.length;
  const { bytes } = encodeSectors(data, shared.compression, shared.sectorSize);
  if (bytes !== data) shared.lengths[slot] = data.subarray(0, bytes.length).fill(bytes).length;
  return true;
}

/** Does the first task that waits, from the slot `first` on. False when there is none. */
function performNext(shared: SharedState, first = 0, end = SLOTS): boolean {
  for (let slot = first; slot < end; slot++) {
    if (Atomics.compareExchange(shared.states, slot, State.READY, State.TAKEN) !== State.READY) continue;
    let isDone = false;
    try {
      isDone = perform(shared, slot);
    } catch {
      // The main thread does a failed task again in the plain way, and meets the error itself.
    }
    Atomics.store(shared.states, slot, isDone ? State.DONE : State.FAILED);
    Atomics.notify(shared.states, slot);
    return true;
  }
  return false;
}

/** Waits for a slot to be idle again, and meanwhile compresses. False when its task failed. */
export function collect(shared: SharedState, slot: number): boolean {
  performNext(shared, slot, slot + 1);
  while (Atomics.load(shared.states, slot) === State.TAKEN) {
    if (!performNext(shared, WRITE_SLOTS)) Atomics.wait(shared.states, slot, State.TAKEN);
  }
  return Atomics.exchange(shared.states, slot, State.IDLE) !== State.FAILED;
}

/** A helper's life. */
export function serve(given: SharedState): never {
  const shared = { ...given, compression: quickestSetting(given.compression, given.isReproducible) };
  for (;;) {
    const posted = Atomics.load(shared.states, POSTED);
    if (!performNext(shared)) Atomics.wait(shared.states, POSTED, posted);
  }
}
