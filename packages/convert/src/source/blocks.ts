import {
  alignDown,
  type BtrfsError,
  type Device,
  damaged,
  formatSize,
  isUnreadable,
  RangeSet,
  readBytes,
} from "@btrfs-toolbox/core";

const CACHE_BYTES = 16 * 2 ** 20;
const [WINDOW, WINDOWS] = [2 ** 17, 32];

export type Damage = (what: string) => BtrfsError;

export function damageOf(device: Device, checker: string): Damage {
  return (what) => damaged(`the filesystem on ${device.name} is damaged: ${what}; run ${checker} first`);
}

/** The blocks of a source filesystem, and which of them are in use. */
export class Blocks {
  /** In bytes. */
  readonly used = new RangeSet();
  private readonly cache: ({ readonly number: number; readonly bytes: Buffer } | undefined)[];
  private readonly windows: { start: number; readonly bytes: Buffer }[] = [];
  private readonly directoryNames = new Map<number, string>();

  constructor(
    readonly device: Device,
    readonly size: number,
    readonly count: number,
    readonly damage: Damage,
  ) {
    if (size * count > device.size) {
      const sizes = `has ${formatSize(size * count)}, but the device only ${formatSize(device.size)}`;
      throw damaged(`the filesystem on ${device.name} ${sizes}; it was cut short, or its superblock is damaged`);
    }
    this.cache = new Array(CACHE_BYTES / size);
  }

  /** For what has to be read before it is known which blocks are in use. */
  readUncached(number: number): Buffer {
    this.requireWithin(number, 1);
    return readBytes(this.device, number * this.size, this.size);
  }

  /** The bytes stay valid. A block that is marked free is refused, since a conversion would overwrite it. */
  read(number: number): Buffer {
    const slot = number % this.cache.length;
    const cached = this.cache[slot];
    if (cached?.number === number) return cached.bytes;
    this.requireUsed(number, 1);
    const bytes = this.readUncached(number);
    this.cache[slot] = { number, bytes };
    return bytes;
  }

  /** Small files lie close together, so a short read takes its neighbours along. */
  readData(into: Buffer, position: number): void {
    const start = alignDown(position, WINDOW);
    const slot = (start / WINDOW) % WINDOWS;
    this.windows[slot] ??= { start: -1, bytes: Buffer.allocUnsafeSlow(WINDOW) };
    const window = this.windows[slot];
    const isShort = into.length <= this.size && position + into.length <= start + WINDOW;
    if (isShort && window.start !== start) window.start = this.canRead(window.bytes, start) ? start : -1;
    if (isShort && window.start === start) window.bytes.copy(into, 0, position - start);
    else this.device.read(into, position);
  }

  requireUsed(first: number, count: number): void {
    this.requireWithin(first, count);
    if (this.used.covers(first * this.size, (first + count) * this.size)) return;
    throw this.damage(`blocks from ${first} on are in use but marked free`);
  }

  markUsed(first: number, count: number): void {
    this.requireWithin(first, count);
    this.used.add(first * this.size, (first + count) * this.size);
  }

  /** Takes in `bits` bits that each stand for `unit` blocks from `first` on, and gives how many are clear. */
  markFromBitmap(bitmap: Buffer, bits: number, first: number, unit = 1): number {
    let clear = bits;
    for (let start = nextBit(bitmap, 0, bits, 1); start < bits; ) {
      const end = nextBit(bitmap, start, bits, 0);
      const block = first + start * unit;
      this.markUsed(block, Math.min((end - start) * unit, this.count - block));
      clear -= end - start;
      start = nextBit(bitmap, end, bits, 1);
    }
    return clear;
  }

  /** A directory has one name. With a second, a walk could go round for ever. */
  claimDirectory(id: number, parent: number, position: number): void {
    const name = `${parent}/${position}`;
    if ((this.directoryNames.get(id) ?? name) !== name) throw this.damage(`the directory ${id} has several names`);
    this.directoryNames.set(id, name);
  }

  /** A neighbour may be past the device's end, or be a bad block that nothing uses. */
  private canRead(into: Buffer, position: number): boolean {
    try {
      this.device.read(into, position);
      return true;
    } catch (error) {
      if (!isUnreadable(error)) throw error;
      return false;
    }
  }

  private requireWithin(first: number, count: number): void {
    if (first + count > this.count) throw this.damage(`block ${first + count - 1} is past its end`);
  }
}

function nextBit(bitmap: Buffer, from: number, end: number, value: 0 | 1): number {
  const skipped = value ? 0 : 0xff;
  for (let bit = from; bit < end; ) {
    const byte = bitmap[bit >> 3] as number;
    if (byte === skipped) bit = (bit | 7) + 1;
    else if (((byte >> (bit & 7)) & 1) === value) return bit;
    else bit++;
  }
  return end;
}
