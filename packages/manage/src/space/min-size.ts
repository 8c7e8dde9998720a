import {
  BtrfsError,
  MiB,
  RangeSet,
  RESERVED_DEVICE_BYTES,
  readChunkLayout,
  SUPERBLOCK_OFFSETS,
  sum,
} from "@btrfs-toolbox/core";
import type { View } from "../access/view.ts";
import { placeStripes } from "./stripes.ts";

/** Moving a chunk may need a new system chunk. */
const SYSTEM_CHUNK = 32 * MiB;

/** A size that a device can be shrunk to, by moving its last stripes into the gaps between the others. */
export function minimumDeviceSize(view: View, devid: bigint): number {
  const stripes = placeStripes(readChunkLayout(view.trees)).filter((stripe) => stripe.devid === devid);
  if (!view.devices().some((device) => device.devid === devid)) {
    throw new BtrfsError("not-found", `the filesystem has no device ${devid}`);
  }
  const gaps = new RangeSet(stripes.slice(1).map(({ start }, before) => [stripes[before]?.end ?? start, start]));
  let size = RESERVED_DEVICE_BYTES + sum(stripes, ({ start, end }) => end - start);
  let largestMoved = 0;
  for (const { start, end } of stripes.reverse()) {
    if (end <= size) break;
    const length = end - start;
    const [target] = gaps.firstFit(length) ?? [];
    if (target === undefined) {
      size = end;
      break;
    }
    gaps.remove(target, target + length);
    largestMoved = Math.max(largestMoved, length);
    // A chunk over a superblock holds less, and what is left over needs another.
    if (SUPERBLOCK_OFFSETS.some((offset) => offset >= target && offset < target + length)) size += length;
  }
  // The old and the new place of a chunk are both taken while it moves.
  return largestMoved > 0 ? size + largestMoved + SYSTEM_CHUNK : size;
}
