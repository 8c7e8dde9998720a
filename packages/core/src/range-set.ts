import { alignUp, bisect } from "./numbers.ts";

/** From `start` up to, not including, `end`. */
export type Range = readonly [start: number, end: number];

/** A set of numbers, kept as sorted ranges that neither overlap nor touch. */
export class RangeSet implements Iterable<Range> {
  /** Start, end, start, end: an odd count of bounds at or below a number means that it is in the set. */
  private readonly bounds: number[] = [];
  private size = 0;

  constructor(ranges: Iterable<Range> = []) {
    for (const [start, end] of ranges) this.add(start, end);
  }

  get count(): number {
    return this.bounds.length / 2;
  }

  /** How many numbers it holds. */
  get total(): number {
    return this.size;
  }

  add(start: number, end: number): void {
    this.paint(start, end, 0);
  }

  remove(start: number, end: number): void {
    this.paint(start, end, 1);
  }

  covers(start: number, end: number): boolean {
    const index = this.boundsUpTo(start);
    return index % 2 === 1 && end <= (this.bounds[index] as number);
  }

  overlaps(start: number, end: number): boolean {
    const index = this.boundsUpTo(start);
    return index % 2 === 1 || (this.bounds[index] ?? end) < end;
  }

  /** The first range that ends after `from` and has room for `length` at a multiple of `alignment`, from there on. */
  firstFit(length: number, alignment = 1, from = 0): Range | undefined {
    for (let index = this.boundsUpTo(from) & ~1; index < this.bounds.length; index += 2) {
      const start = alignUp(this.bounds[index] as number, alignment);
      const end = this.bounds[index + 1] as number;
      if (start + length <= end) return [start, end];
    }
    return undefined;
  }

  *[Symbol.iterator](): Iterator<Range> {
    for (let index = 0; index < this.bounds.length; index += 2) {
      yield [this.bounds[index] as number, this.bounds[index + 1] as number];
    }
  }

  private boundsUpTo(value: number): number {
    return bisect(this.bounds.length, (index) => (this.bounds[index] as number) > value);
  }

  /** A new bound is needed where the neighbouring numbers have the parity `other`. */
  private paint(start: number, end: number, other: 0 | 1): void {
    if (start >= end) return;
    const first = this.boundsUpTo(start - 1);
    const last = this.boundsUpTo(end);
    const added = [...(first % 2 === other ? [start] : []), ...(last % 2 === other ? [end] : [])];
    const removed = this.bounds.splice(first, last - first, ...added);
    // Ends count up and starts down.
    for (const [index, bound] of added.entries()) this.size += (first + index) % 2 ? bound : -bound;
    for (const [index, bound] of removed.entries()) this.size -= (first + index) % 2 ? bound : -bound;
  }
}
