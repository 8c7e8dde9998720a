import { createHash } from "node:crypto";

/** Numbers in [0, 1) that depend only on the seed. */
export function seededRandom(seed) {
  let state = seed;
  return () => {
    state = (state + 0x6d2b79f5) | 0;
    let mixed = Math.imul(state ^ (state >>> 15), 1 | state);
    mixed = (mixed + Math.imul(mixed ^ (mixed >>> 7), 61 | mixed)) ^ mixed;
    return ((mixed ^ (mixed >>> 14)) >>> 0) / 2 ** 32;
  };
}

/** Bytes that do not compress, and depend only on the seed. A shorter run is the start of a longer one. */
export function noise(length, seed = "") {
  return length === 0
    ? Buffer.alloc(0)
    : createHash("shake128", { outputLength: length }).update(String(seed)).digest();
}
