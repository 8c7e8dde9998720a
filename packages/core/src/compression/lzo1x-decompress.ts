// An LZO1X stream alternates literal bytes with matches, which repeat earlier output. By its first byte, a command is:
//
//   1LLDDDSS, 01LDDDSS + 1 byte   a match of 3 to 8 bytes, up to 2 KiB back
//   001LLLLL + 2 bytes            a match of any length, up to 16 KiB back
//   0001HLLL + 2 bytes            the same, 16 to 48 KiB back; exactly 16 KiB ends the stream
//   0000LLLL                      after no literals: a run of 4 or more literals
//   0000DDSS + 1 byte             after 1 to 3 literals, a match of 2 bytes; after a run, one of 3, past 2 KiB back
//
// S, the low bits of a match's last but one byte, counts the 0 to 3 literals that follow it. An L of 0 is extended:
// each zero byte adds 255, and the next byte adds itself. A stream's first byte, if over 17, counts literals.
import { type BtrfsError, damaged } from "../errors.ts";

export const NEAR_DISTANCE = 2048;
export const MIDDLE_DISTANCE = 16384;
export const FIRST_LITERALS_BIAS = 17;
const LITERAL_RUN = 4;
/** From this length, a native copy repays its call. */
const LONG_COPY = 48;

export const undecodable = (reason: string): BtrfsError => damaged(`LZO data does not decode: ${reason}`);

/** Decodes a whole stream into `output`, and gives the number of bytes made. */
export function decompressLzo1x(input: Uint8Array, output: Uint8Array): number {
  let at = 0;
  let produced = 0;

  function next(): number {
    if (at >= input.length) throw undecodable("a segment is cut short");
    return input[at++] as number;
  }

  function lengthIn(command: number, mask: number): number {
    if (command & mask) return command & mask;
    for (let length = mask; ; length += 255) {
      const byte = next();
      if (byte !== 0) return length + byte;
    }
  }

  function endOfOutput(length: number): number {
    if (produced + length > output.length) throw undecodable("a segment holds more than a sector");
    return produced + length;
  }

  function copyLiterals(count: number): void {
    if (at + count > input.length) throw undecodable("a segment is cut short");
    const end = endOfOutput(count);
    if (count < LONG_COPY) for (let from = at, to = produced; to < end; ) output[to++] = input[from++] as number;
    else output.set(input.subarray(at, at + count), produced);
    at += count;
    produced = end;
  }

  function copyMatch(distance: number, length: number): void {
    if (distance > produced) throw undecodable("a match starts before its segment");
    const end = endOfOutput(length);
    for (let to = produced; to < end; to++) output[to] = output[to - distance] as number;
    produced = end;
  }

  let literals = (input[0] ?? 0) > FIRST_LITERALS_BIAS ? next() - FIRST_LITERALS_BIAS : 0;
  for (;;) {
    copyLiterals(literals);
    const command = next();
    if (command >= 64) {
      copyMatch((next() << 3) + ((command >> 2) & 7) + 1, (command >> 5) + 1);
      literals = command & 3;
    } else if (command >= 16) {
      const length = lengthIn(command, command >= 32 ? 31 : 7) + 2;
      const word = next() | (next() << 8);
      const distance = (word >> 2) + (command >= 32 ? 1 : MIDDLE_DISTANCE + ((command & 8) << 11));
      if (command < 32 && distance === MIDDLE_DISTANCE) break;
      copyMatch(distance, length);
      literals = word & 3;
    } else if (literals === 0) {
      literals = lengthIn(command, 15) + 3;
    } else {
      const distance = (next() << 2) + (command >> 2) + 1;
      if (literals < LITERAL_RUN) copyMatch(distance, 2);
      else copyMatch(distance + NEAR_DISTANCE, 3);
      literals = command & 3;
    }
  }
  if (at < input.length) throw undecodable("a segment goes on after its end mark");
  return produced;
}
