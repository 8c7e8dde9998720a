import { type Chunk, compareBigints } from "@btrfs-toolbox/core";

/** One stripe of a chunk, where it lies on its device. */
export interface PlacedStripe<C extends Chunk = Chunk> {
  readonly chunk: C;
  readonly devid: bigint;
  readonly start: number;
  readonly end: number;
}

/** By device, then by physical address. */
export function placeStripes<C extends Chunk>(chunks: readonly C[]): PlacedStripe<C>[] {
  return chunks
    .flatMap((chunk) =>
      chunk.stripes.map(({ devid, offset }) => ({ chunk, devid, start: offset, end: offset + chunk.stripeSize })),
    )
    .sort((a, b) => compareBigints(a.devid, b.devid) || a.start - b.start);
}
