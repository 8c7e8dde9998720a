import { alignUp } from "@btrfs-toolbox/core";

const CAPACITY = 256 * 1024;
const WORD = 4;
const BACKSLASH = 0x5c;
const GROUP = 10_000;

/** The four digits of each number below 10,000, as a little-endian word. */
const DIGIT_GROUPS = new Int32Array(GROUP).fill(0x30303030);
for (let value = 1; value < GROUP; value++) {
  DIGIT_GROUPS[value] = ((DIGIT_GROUPS[Math.floor(value / 10)] as number) >> 8) | ((0x30 + (value % 10)) << 24);
}

/** Text that is printed often, and so is copied a word at a time. At most the printer's capacity. */
export interface Literal {
  readonly words: Int32Array;
  readonly length: number;
}

export function literal(text: string): Literal {
  const bytes = Buffer.alloc(alignUp(text.length, WORD));
  bytes.write(text, "latin1");
  const words = new Int32Array(bytes.length / WORD).map((_, index) => bytes.readInt32LE(WORD * index));
  return { words, length: text.length };
}

/** The letter that follows a backslash, by byte. */
const ESCAPE_LETTERS = new Uint8Array(256);
for (const [index, byte] of Buffer.from("\x07\b\t\n\v\f\r\x1b \\").entries()) {
  ESCAPE_LETTERS[byte] = "abtnvfre \\".charCodeAt(index);
}

/** Makes ASCII text in a buffer. A dump has millions of lines, and making a string of each takes most of its time. */
export class Printer {
  /** The last word of a literal or a number may reach past its text. */
  private readonly buffer = Buffer.allocUnsafeSlow(CAPACITY + WORD);
  private readonly view = new DataView(this.buffer.buffer);
  private used = 0;

  constructor(private readonly deliver: (bytes: Uint8Array) => void) {}

  flush(): void {
    const { used } = this;
    this.used = 0;
    if (used > 0) this.deliver(this.buffer.subarray(0, used));
  }

  literal({ words, length }: Literal): void {
    const { view } = this;
    const at = this.claim(length);
    for (let index = 0; index < words.length; index++) view.setInt32(at + WORD * index, words[index] as number, true);
  }

  text(text: string): void {
    for (let index = 0; index < text.length; index++) this.byte(text.charCodeAt(index));
  }

  /** Below 2^32. */
  decimal(value: number): void {
    if (value >= GROUP) {
      const high = Math.floor(value / GROUP);
      this.decimal(high);
      this.view.setInt32(this.claim(WORD), DIGIT_GROUPS[value - high * GROUP] as number, true);
      return;
    }
    const digits = value < 10 ? 1 : value < 100 ? 2 : value < 1000 ? 3 : 4;
    this.view.setInt32(this.claim(digits), (DIGIT_GROUPS[value] as number) >> (8 * (WORD - digits)), true);
  }

  /** With C escapes for spaces, backslashes and all that is not printable ASCII. */
  escaped(bytes: Uint8Array, start: number, end: number): void {
    for (let at = start; at < end; at++) {
      const byte = bytes[at] as number;
      const letter = ESCAPE_LETTERS[byte] as number;
      if (letter === 0 && byte > 0x20 && byte < 0x7f) this.byte(byte);
      else {
        this.byte(BACKSLASH);
        if (letter === 0) this.text(byte.toString(8).padStart(3, "0"));
        else this.byte(letter);
      }
    }
  }

  private byte(byte: number): void {
    this.buffer[this.claim(1)] = byte;
  }

  private claim(length: number): number {
    if (this.used + length > CAPACITY) this.flush();
    const at = this.used;
    this.used = at + length;
    return at;
  }
}
