// Divides the device. Data chunks cover whatever the source uses, each at the address of its own position.
// The larger gaps between are left unallocated, for the metadata chunks now and for the kernel later.
import {
  alignDown,
  alignUp,
  type DataInPlace,
  GiB,
  MiB,
  type Range,
  RangeSet,
  RESERVED_DEVICE_BYTES,
  STRIPE_LENGTH,
} from "@btrfs-toolbox/core";

export interface Layout {
  readonly inPlace: DataInPlace;
  readonly unallocated: RangeSet;
}

/** Each gap costs a data chunk, and those are read at every mount. */
const MAX_GAPS = 4096;
/** Gaps below the first size are used only if the metadata needs them. */
const SMALLEST_GAPS = [4 * MiB, STRIPE_LENGTH];

function complement(ranges: Iterable<Range>, size: number): Range[] {
  const rest: Range[] = [];
  let at = RESERVED_DEVICE_BYTES;
  for (const [start, end] of [...ranges, [size, size] as const]) {
    if (start > at) rest.push([at, start]);
    at = Math.max(at, end);
  }
  return rest;
}

const lengthOf = ([start, end]: Range): number => end - start;

function layoutAround(gaps: Range[], free: Range[], size: number): Layout {
  const unallocated = new RangeSet(gaps.sort(([a], [b]) => a - b));
  // A balance needs as much free space as one chunk holds.
  const longest = Math.max(8 * MiB, Math.min(GiB, alignDown(size / 10, MiB)));
  const freeSet = new RangeSet(free);
  const chunks: Range[] = [];
  for (const [start, end] of complement(unallocated, size)) {
    if (end - start < STRIPE_LENGTH && freeSet.covers(start, end)) continue;
    for (let at = start; at < end; at += longest) chunks.push([at, Math.min(end, at + longest)]);
  }
  return { inPlace: { chunks, free: freeSet }, unallocated };
}

/** The layouts to try in turn, each with more unallocated space than the one before. */
export function* layouts(used: RangeSet, size: number): Generator<Layout, void> {
  const free = complement(used, size);
  const gaps = free
    .map(([start, end]): Range => [alignUp(start, STRIPE_LENGTH), alignDown(end, STRIPE_LENGTH)])
    .sort((a, b) => lengthOf(b) - lengthOf(a))
    .slice(0, MAX_GAPS);
  let count = -1;
  for (const smallest of SMALLEST_GAPS) {
    const chosen = gaps.filter((gap) => lengthOf(gap) >= smallest);
    if (chosen.length > count) yield layoutAround(chosen, free, size);
    count = chosen.length;
  }
}
