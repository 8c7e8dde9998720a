import { blockGroupKindLabel, readChunks } from "@btrfs-toolbox/core";
import type { View } from "../access/view.ts";
import { type PlacedStripe, placeStripes } from "./stripes.ts";

export interface ListedStripe {
  readonly devid: bigint;
  readonly type: string;
  readonly profile: string;
  /** Its rank on the device, from 1, by physical and by logical address. */
  readonly physicalNumber: number;
  readonly logicalNumber: number;
  readonly physicalStart: number;
  readonly physicalEnd: number;
  readonly logicalStart: number;
  /** These two are the whole chunk's, in logical bytes. */
  readonly length: number;
  readonly used: number;
}

function ranksOnDevice(stripes: readonly PlacedStripe[]): Map<PlacedStripe, number> {
  const counts = new Map<bigint, number>();
  return new Map(
    stripes.map((stripe) => {
      const rank = (counts.get(stripe.devid) ?? 0) + 1;
      counts.set(stripe.devid, rank);
      return [stripe, rank];
    }),
  );
}

/** Every stripe of every chunk, by device and physical address. */
export function listStripes(view: View): ListedStripe[] {
  const stripes = placeStripes(readChunks(view.trees, view.compatRoFlags));
  const physical = ranksOnDevice(stripes);
  const logical = ranksOnDevice(stripes.toSorted((a, b) => a.chunk.start - b.chunk.start));
  return stripes.map((stripe) => ({
    devid: stripe.devid,
    type: blockGroupKindLabel(stripe.chunk.type),
    profile: stripe.chunk.profile.label,
    physicalNumber: physical.get(stripe) ?? 0,
    logicalNumber: logical.get(stripe) ?? 0,
    physicalStart: stripe.start,
    physicalEnd: stripe.end,
    logicalStart: stripe.chunk.start,
    length: stripe.chunk.length,
    used: stripe.chunk.used,
  }));
}
