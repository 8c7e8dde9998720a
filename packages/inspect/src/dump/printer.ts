const CAPACITY = 256 * 1024;
const MAX_DIGITS = 10;
const BACKSLASH = 0x5c;
const ZERO = 0x30;

/** The letter that follows a backslash, by byte. */
const ESCAPE_LETTERS = new Uint8Array(256);
for (const [index, byte] of Buffer.from("\x07\b\t\n\v\f\r\x1b \\").entries()) {
  ESCAPE_LETTERS[byte] = "abtnvfre \\".charCodeAt(index);
}

/** Makes ASCII text in a buffer. A dump has millions of lines, and making a string of each takes most of its time. */
export class Printer {
  private readonly buffer = Buffer.allocUnsafeSlow(CAPACITY);
  private used = 0;

  constructor(private readonly deliver: (bytes: Uint8Array) => void) {}

  flush(): void {
    const { used } = this;
    this.used = 0;
    if (used > 0) this.deliver(this.buffer.subarray(0, used));
  }

  /** At most the printer's capacity. */
  bytes(bytes: Uint8Array): void {
    const { length } = bytes;
    const { buffer } = this;
    const at = this.claim(length);
    for (let index = 0; index < length; index++) buffer[at + index] = bytes[index] as number;
  }

  text(text: string): void {
    for (let index = 0; index < text.length; index++) this.byte(text.charCodeAt(index));
  }

  /** Below 2^32. */
  decimal(value: number): void {
    let digits = 1;
    for (let limit = 10; digits < MAX_DIGITS && value >= limit; limit *= 10) digits++;
    const at = this.claim(digits);
    for (let rest = value >>> 0; digits > 0; ) {
      const next = (rest / 10) >>> 0;
      this.buffer[at + --digits] = ZERO + rest - next * 10;
      rest = next;
    }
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
