const PAGE_BITS = 10;
const PAGE_ROWS = 1 << PAGE_BITS;

/** Rows of numbers, outside the JavaScript heap. It grows by pages, so that nothing is ever copied. */
export class NumberTable {
  rows = 0;
  private readonly pages: Float64Array[] = [];

  constructor(private readonly width: number) {}

  /** Gives the new row's number. Columns that are left out are zero. */
  add(...values: number[]): number {
    if (this.rows % PAGE_ROWS === 0) this.pages.push(new Float64Array(PAGE_ROWS * this.width));
    for (let column = 0; column < values.length; column++) this.set(this.rows, column, values[column] as number);
    return this.rows++;
  }

  get(row: number, column: number): number {
    return (this.pages[row >>> PAGE_BITS] as Float64Array)[(row % PAGE_ROWS) * this.width + column] as number;
  }

  set(row: number, column: number, value: number): void {
    (this.pages[row >>> PAGE_BITS] as Float64Array)[(row % PAGE_ROWS) * this.width + column] = value;
  }
}

/** The numbers below `count`, in the order of their keys. Equal keys keep their order. */
export function orderBy(count: number, keyOf: (index: number) => number): Uint32Array {
  const order = new Uint32Array(count);
  let isSorted = true;
  for (let index = 0; index < count; index++) {
    order[index] = index;
    if (index > 0 && keyOf(index - 1) > keyOf(index)) isSorted = false;
  }
  return isSorted ? order : order.sort((a, b) => keyOf(a) - keyOf(b) || a - b);
}
