// Replaces names with others of the same length. One name always gets the same one, so its references still agree.
import { createHash, randomBytes } from "node:crypto";
import { nameHash, rawCrc32c, u32 } from "@btrfs-toolbox/core";

const LETTERS = Buffer.from("abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789");
const SLASH = 0x2f;
/** After this many tries a name may have bytes that are not printable. */
const PRINTABLE_TRIES = 1000;

/** The state that four zero bytes turn into `crc`. Any four bytes act as zeros after an XOR into the state. */
function beforeFourZeros(crc: number): number {
  let state = crc;
  for (let bit = 0; bit < 32; bit++) state = state & 0x8000_0000 ? ((state ^ 0x82f63b78) << 1) | 1 : state << 1;
  return state;
}

export class NameDisguise {
  /** Names that were to keep their hash, and could not. No two of up to four bytes have the same. */
  unmatched = 0;
  private readonly secret = randomBytes(16);

  constructor(private readonly keepsHashes: boolean) {}

  /** In place. */
  apply(name: Buffer): void {
    if (name.length === 0 || (name.length === 2 && name.toString("latin1") === "..")) return;
    const noise = createHash("shake256", { outputLength: name.length }).update(this.secret).update(name).digest();
    const garbage = Buffer.from(noise.map((byte) => LETTERS[byte % LETTERS.length] as number));
    const twin = this.keepsHashes ? withHashOf(name, Buffer.from(garbage), rawCrc32c(0, noise)) : garbage;
    if (!twin) this.unmatched++;
    name.set(twin ?? garbage);
  }
}

/** Varies up to three letters of `twin`, and solves for its last four bytes. */
function withHashOf(name: Buffer, twin: Buffer, seed: number): Buffer | undefined {
  const tail = name.length - u32.size;
  if (tail < 1) return undefined;
  const varied = Math.max(0, tail - 3);
  const start = nameHash(twin, 0, varied);
  const wanted = beforeFourZeros(nameHash(name));
  for (let attempt = 0; attempt < 2 * PRINTABLE_TRIES; attempt++) {
    for (let at = varied, digits = seed + attempt; at < tail; at++, digits = Math.floor(digits / LETTERS.length)) {
      twin[at] = LETTERS[digits % LETTERS.length] as number;
    }
    u32.write(twin, tail, rawCrc32c(start, twin, varied, tail) ^ wanted);
    const [least, most] = attempt < PRINTABLE_TRIES ? [0x20, 0x7e] : [1, 0xff];
    let isName = true;
    for (let at = tail; at < twin.length && isName; at++) {
      const byte = twin[at] as number;
      isName = byte >= least && byte <= most && byte !== SLASH;
    }
    if (isName && !twin.equals(name)) return twin;
  }
  return undefined;
}
