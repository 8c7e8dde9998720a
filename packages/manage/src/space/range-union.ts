/**
 * Counts the bytes that any of many ranges cover. It keeps 16 bytes for each stretch that touches no other,
 * however often a stretch is added.
 */
export class RangeUnion {
  private starts = new Float64Array(1024);
  private ends = new Float64Array(1024);
  private count = 0;

  add(start: number, end: number): void {
    if (this.count === this.starts.length) this.makeRoom();
    this.starts[this.count] = start;
    this.ends[this.count++] = end;
  }

  get total(): number {
    this.merge();
    let total = 0;
    for (let at = 0; at < this.count; at++) total += (this.ends[at] as number) - (this.starts[at] as number);
    return total;
  }

  /** A union does not depend on which end belongs to which start, so the two are sorted apart. */
  private merge(): void {
    const starts = this.starts.subarray(0, this.count).sort();
    const ends = this.ends.subarray(0, this.count).sort();
    let merged = 0;
    for (let at = 0; at < starts.length; at++) {
      if (merged === 0 || (starts[at] as number) > (ends[merged - 1] as number))
        starts[merged++] = starts[at] as number;
      ends[merged - 1] = ends[at] as number;
    }
    this.count = merged;
  }

  private makeRoom(): void {
    this.merge();
    if (this.count < this.starts.length / 2) return;
    const doubled = (values: Float64Array): Float64Array<ArrayBuffer> => {
      const larger = new Float64Array(values.length * 2);
      larger.set(values);
      return larger;
    };
    this.starts = doubled(this.starts);
    this.ends = doubled(this.ends);
  }
}
