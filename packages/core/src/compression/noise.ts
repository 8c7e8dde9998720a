// Tells data that is compressed or encrypted already, in a small part of the time that trying would take.
import { readU32 } from "../format/index.ts";

/** Shorter data gives too small a sample. */
const LEAST = 32 * 1024;
const [SAMPLE, STRIDE] = [16, 256];
/** Of the chi-squared statistic, which for random bytes is 255 give or take 23. */
const MOST_UNEVENNESS = 350;
const ANCHOR = 0xa5;

const counts = new Uint32Array(256);

function isEven(data: Uint8Array): boolean {
  counts.fill(0);
  let total = 0;
  for (let start = 0; start + SAMPLE <= data.length; start += STRIDE, total += SAMPLE) {
    for (let at = start; at < start + SAMPLE; at++) (counts[data[at] as number] as number)++;
  }
  const expected = total / counts.length;
  return counts.reduce((unevenness, count) => unevenness + (count - expected) ** 2 / expected, 0) < MOST_UNEVENNESS;
}

/** Compares what follows each occurrence of one byte, and so finds a long repeat at any distance. */
function hasRepeats(data: Uint8Array): boolean {
  const seen = new Set<number>();
  const bytes = Buffer.from(data.buffer, data.byteOffset, data.length - 4);
  for (let at = bytes.indexOf(ANCHOR); at >= 0; at = bytes.indexOf(ANCHOR, at + 1)) {
    const following = readU32(data, at + 1) | 0;
    if (seen.has(following)) return true;
    seen.add(following);
  }
  return seen.size === 0;
}

export function looksLikeNoise(data: Uint8Array): boolean {
  return data.length >= LEAST && isEven(data) && !hasRepeats(data);
}
