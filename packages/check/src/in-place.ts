// Reading and summing fields where they lie, for the loops that see every item.
import { Key, readU32, type TreeBlock } from "@btrfs-toolbox/core";

export const KEY_OFFSET_AT = Key.offsetOf.offset;

/** A 64-bit field, rounded past 2^53. Multiples of a sector stay exact, and nothing throws. */
export function readNumber(bytes: Uint8Array, at: number): number {
  return readU32(bytes, at + 4) * 2 ** 32 + readU32(bytes, at);
}

export function keyOffsetNumber(leaf: TreeBlock, slot: number): number {
  return readNumber(leaf.bytes, leaf.slotStart(slot) + KEY_OFFSET_AT);
}

/**
 * Folds 32 bits into a fingerprint. Two lists that must agree are compared by adding the fingerprints of one and
 * subtracting those of the other, in any order. Only where the sum is not zero is anything looked up.
 */
export function mix(fingerprint: number, value: number): number {
  const first = Math.imul(fingerprint ^ value, 0x9e3779b1) + 0x7f4a7c15;
  const second = Math.imul(first ^ (first >>> 15), 0x85ebca6b);
  return second ^ (second >>> 13);
}

export function mixField(fingerprint: number, bytes: Uint8Array, at: number): number {
  return mix(mix(fingerprint, readU32(bytes, at)), readU32(bytes, at + 4));
}

export function mixNumber(fingerprint: number, value: number): number {
  return mix(mix(fingerprint, value >>> 0), (value / 2 ** 32) >>> 0);
}

/** An array of numbers that grows, off the heap. */
export class Column {
  length = 0;
  private values = new Float64Array(64);

  at(index: number): number {
    return this.values[index] as number;
  }

  set(index: number, value: number): void {
    this.values[index] = value;
  }

  push(value: number): void {
    if (this.length === this.values.length) {
      const larger = new Float64Array(this.length * 2);
      larger.set(this.values);
      this.values = larger;
    }
    this.values[this.length++] = value;
  }
}

/** Ranges in ascending order, found by address. */
export class RangeTable {
  private readonly starts = new Column();
  private readonly ends = new Column();
  /** The last answer of `firstAfter`. Files tend to lie in the order in which they are met. */
  private hint = 0;

  get count(): number {
    return this.starts.length;
  }

  /** Where the last range ends. */
  get limit(): number {
    return this.count === 0 ? 0 : this.end(this.count - 1);
  }

  start(index: number): number {
    return this.starts.at(index);
  }

  end(index: number): number {
    return this.ends.at(index);
  }

  push(start: number, end: number): void {
    this.starts.push(start);
    this.ends.push(end);
  }

  /** Like `push`, but a range that touches the last one extends it. */
  extend(start: number, end: number): void {
    if (this.count > 0 && start <= this.limit) this.ends.set(this.count - 1, Math.max(end, this.limit));
    else this.push(start, end);
  }

  /** The first range that ends after `address`, or `count`. */
  firstAfter(address: number): number {
    for (let near = this.hint; near < Math.min(this.hint + 2, this.count); near++) {
      if (this.start(near) > address || this.end(near) <= address) continue;
      this.hint = near;
      return near;
    }
    let low = 0;
    let high = this.count;
    while (low < high) {
      const middle = (low + high) >>> 1;
      if (this.ends.at(middle) > address) high = middle;
      else low = middle + 1;
    }
    this.hint = low;
    return low;
  }

  /** The range that starts exactly there, or -1. */
  indexOf(start: number): number {
    const index = this.firstAfter(start);
    return index < this.count && this.start(index) === start ? index : -1;
  }

  /** How much of a range is covered. */
  covered(start: number, end: number): number {
    let total = 0;
    for (let index = this.firstAfter(start); index < this.count && this.start(index) < end; index++) {
      total += Math.min(end, this.end(index)) - Math.max(start, this.start(index));
    }
    return total;
  }

  /** The parts of a range that are not covered. */
  *gaps(start: number, end: number): Generator<[number, number], void> {
    let at = start;
    for (let index = this.firstAfter(start); index < this.count && this.start(index) < end; index++) {
      if (this.start(index) > at) yield [at, this.start(index)];
      at = this.end(index);
    }
    if (at < end) yield [at, end];
  }
}
