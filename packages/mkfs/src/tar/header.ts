// The 512-byte header that ustar, GNU and pax archives share, and the records of a pax header.
import { isZero, type Timestamp, timestampFromNanoseconds, untilZero } from "@btrfs-toolbox/core";

export const BLOCK = 512;

/** The position and length of each field. */
const FIELDS = {
  name: [0, 100],
  mode: [100, 8],
  uid: [108, 8],
  gid: [116, 8],
  size: [124, 12],
  mtime: [136, 12],
  checksum: [148, 8],
  linkName: [157, 100],
  magic: [257, 6],
  major: [329, 8],
  minor: [337, 8],
  prefix: [345, 155],
  /** Of an old GNU sparse file. */
  realSize: [483, 12],
} as const;
type FieldName = keyof typeof FIELDS;
const TYPE_AT = 156;

/** Something in an archive that cannot be understood. The message is a noun phrase. */
export class Malformed extends Error {}

/** Octal digits, or after a set top bit, a signed big-endian number. */
export function numberAt(block: Buffer, at: number, length: number): bigint {
  if ((block[at] as number) & 0x80)
    return BigInt.asIntN(8 * length - 1, BigInt(`0x${block.toString("hex", at, at + length)}`));
  let [index, value] = [at, 0];
  while (index < at + length && block[index] === 0x20) index++;
  for (; index < at + length && block[index] !== 0 && block[index] !== 0x20; index++) {
    const digit = (block[index] as number) - 0x30;
    if (digit < 0 || digit > 7) throw new Malformed("a field that is no number");
    value = value * 8 + digit;
  }
  return BigInt(value);
}

export class Header {
  constructor(readonly block: Buffer) {}

  get type(): string {
    return String.fromCharCode(this.block[TYPE_AT] || 0x30);
  }

  /** As Latin-1 text. Only POSIX's header has a prefix: GNU's keeps other things there. */
  get path(): string {
    const prefix = this.text("magic") === "ustar" ? this.text("prefix") : "";
    return prefix ? `${prefix}/${this.text("name")}` : this.text("name");
  }

  get isEnd(): boolean {
    return isZero(this.block);
  }

  /** The sum takes its own field for spaces. Some old programs summed signed bytes. */
  get isIntact(): boolean {
    const [start, length] = FIELDS.checksum;
    let [total, high] = [0, 0];
    for (let at = 0; at < BLOCK; at++) {
      const byte = at >= start && at < start + length ? 0x20 : (this.block[at] as number);
      total += byte;
      high += byte >> 7;
    }
    return [total, total - 256 * high].includes(Number.parseInt(this.text("checksum"), 8));
  }

  number(field: FieldName): bigint {
    return numberAt(this.block, FIELDS[field][0], FIELDS[field][1]);
  }

  text(field: FieldName): string {
    const [at, length] = FIELDS[field];
    return untilZero(this.block.subarray(at, at + length)).toString("latin1");
  }
}

/** Each is "LENGTH KEY=VALUE\n". Both parts are given as Latin-1 text. */
export function* paxRecords(bytes: Buffer): Iterable<[string, string]> {
  for (let at = 0; at < bytes.length && bytes[at] !== 0; ) {
    const space = bytes.indexOf(" ", at);
    const equals = bytes.indexOf("=", at);
    const end = at + Number(bytes.toString("latin1", at, space));
    if (!(space > at && equals > space && equals < end && bytes[end - 1] === 0x0a))
      throw new Malformed("a bad pax record");
    yield [bytes.toString("latin1", space + 1, equals), bytes.toString("latin1", equals + 1, end - 1)];
    at = end;
  }
}

export function decimal(text: string | undefined): bigint {
  if (text === undefined || !/^\d{1,19}$/.test(text)) throw new Malformed("a pax record that is no number");
  return BigInt(text);
}

export function paxTime(text: string): Timestamp {
  const [, sign, seconds, fraction = ""] = /^(-?)(\d{1,18})(?:\.(\d*))?$/.exec(text) ?? [];
  if (seconds === undefined) throw new Malformed("a pax record that is no time");
  return timestampFromNanoseconds(BigInt(sign + seconds + fraction.padEnd(9, "0").slice(0, 9)));
}
