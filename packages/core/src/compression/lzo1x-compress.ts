// A greedy LZO1X compressor. The commands are described beside the decompressor.
import { FIRST_LITERALS_BIAS, MIDDLE_DISTANCE, NEAR_DISTANCE } from "./lzo1x-decompress.ts";

const MAX_DISTANCE = 3 * MIDDLE_DISTANCE - 1;
const MIN_MATCH = 4;
const HASH_BITS = 13;
const END_MARK = [0x11, 0, 0];

/** Where each hash of four bytes was last seen. Sixteen bits reach through the largest sector. */
const lastSeen = new Uint16Array(1 << HASH_BITS);

export function worstLzo1xLength(length: number): number {
  return length + (length >> 4) + 67;
}

// Each writer gives the position after what it wrote.

function writeLength(output: Uint8Array, start: number, command: number, mask: number, length: number): number {
  let at = start;
  output[at++] = length <= mask ? command | length : command;
  if (length <= mask) return at;
  let rest = length - mask;
  for (; rest > 255; rest -= 255) output[at++] = 0;
  output[at++] = rest;
  return at;
}

function writeLiterals(output: Uint8Array, start: number, input: Uint8Array, from: number, to: number): number {
  const count = to - from;
  let at = start;
  if (count === 0) return at;
  if (from === 0 && count + FIRST_LITERALS_BIAS <= 255) output[at++] = count + FIRST_LITERALS_BIAS;
  else if (count <= 3) output[at - 2] = (output[at - 2] as number) | count;
  else at = writeLength(output, at, 0, 15, count - 3);
  for (let index = from; index < to; index++) output[at++] = input[index] as number;
  return at;
}

function writeMatch(output: Uint8Array, start: number, distance: number, length: number): number {
  if (length <= 8 && distance <= NEAR_DISTANCE) {
    output[start] = ((length - 1) << 5) | (((distance - 1) & 7) << 2);
    output[start + 1] = (distance - 1) >> 3;
    return start + 2;
  }
  const isFar = distance > MIDDLE_DISTANCE;
  const stored = distance - (isFar ? MIDDLE_DISTANCE : 1);
  const at = writeLength(output, start, isFar ? 16 | ((stored >> 11) & 8) : 32, isFar ? 7 : 31, length - 2);
  output[at] = stored << 2;
  output[at + 1] = stored >> 6;
  return at + 2;
}

/** Writes a stream for at most 64 KiB of `input` at `start`, and gives its end. */
export function compressLzo1x(input: Uint8Array, output: Uint8Array, start: number): number {
  const words = new DataView(input.buffer, input.byteOffset, input.length);
  lastSeen.fill(0);
  let end = start;
  let written = 0;
  for (let at = 1; at + MIN_MATCH <= input.length; ) {
    const word = words.getInt32(at, true);
    const slot = Math.imul(word, 0x9e3779b1) >>> (32 - HASH_BITS);
    const earlier = lastSeen[slot] as number;
    lastSeen[slot] = at;
    if (at - earlier > MAX_DISTANCE || words.getInt32(earlier, true) !== word) {
      // The longer nothing matches, the larger the steps: noise is passed over quickly.
      at += 1 + ((at - written) >> 6);
      continue;
    }
    let length = MIN_MATCH;
    while (at + length < input.length && input[earlier + length] === input[at + length]) length++;
    end = writeLiterals(output, end, input, written, at);
    end = writeMatch(output, end, at - earlier, length);
    at += length;
    written = at;
  }
  end = writeLiterals(output, end, input, written, input.length);
  output.set(END_MARK, end);
  return end + END_MARK.length;
}
