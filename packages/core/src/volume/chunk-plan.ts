// Chooses the stripes of a new chunk.
import { dataStripeCount, type Profile, STRIPE_LENGTH, TreeId, type Uuid } from "../format/index.ts";
import { alignDown, alignUp, GiB } from "../numbers.ts";
import type { RangeSet } from "../range-set.ts";
import { type Chunk, makeChunk } from "./chunk.ts";

export interface DeviceSpace {
  readonly devid: bigint;
  readonly uuid: Uuid;
  /** Physical ranges that no chunk uses. */
  readonly free: RangeSet;
}

export interface ChunkRequest {
  /** Its logical address. */
  readonly start: number;
  /** DATA, METADATA, both, or SYSTEM. */
  readonly kind: bigint;
  readonly profile: Profile;
  readonly sectorSize: number;
  /** The logical bytes wanted. It is rounded up to whole rows, and is less where the devices have no such room. */
  readonly length: number;
  /** No chunk is better than one shorter than this. */
  readonly minLength?: number;
  readonly maxStripeSize?: number;
}

/** A system chunk is repeated in the superblock, and any chunk must fit a leaf of the smallest size. */
const MAX_STRIPES = 30;

/** The longest stripes of which `count` fit on a device. */
function longestStripe(free: RangeSet, count: number): number {
  const holes = Array.from(free, ([start, end]) => end - alignUp(start, STRIPE_LENGTH));
  const [longest = 0, second = 0] = holes.sort((a, b) => b - a);
  return alignDown(Math.max(0, count === 1 ? longest : Math.max(Math.floor(longest / 2), second)), STRIPE_LENGTH);
}

/** Takes the stripes out of the devices' `free`. Devices with the most room come first, so that they fill evenly. */
export function planChunk(devices: readonly DeviceSpace[], request: ChunkRequest): Chunk | undefined {
  const { start, kind, profile, sectorSize, length, minLength = 1, maxStripeSize = GiB } = request;
  const perDevice = profile.name === "dup" ? profile.copies : 1;
  const candidates = devices
    .map((device) => ({ device, longest: longestStripe(device.free, perDevice), total: device.free.total }))
    .sort((a, b) => b.longest - a.longest || b.total - a.total);

  const widest = profile.striped
    ? alignDown(Math.min(candidates.length, MAX_STRIPES), profile.copies)
    : profile.minDevices;
  // A device with only a sliver left is passed over, rather than making every stripe that short.
  for (let width = widest; width >= profile.minDevices; width -= profile.copies) {
    const dataStripes = dataStripeCount(profile, width * perDevice);
    const wanted = Math.min(alignUp(Math.ceil(length / dataStripes), STRIPE_LENGTH), maxStripeSize);
    const stripeSize = Math.min(wanted, candidates[width - 1]?.longest ?? 0);
    if (stripeSize * dataStripes < minLength) continue;
    const stripes = candidates.slice(0, width).flatMap(({ device: { devid, uuid, free } }) =>
      Array.from({ length: perDevice }, () => {
        const [offset] = free.firstFit(stripeSize, STRIPE_LENGTH) as [number, number];
        free.remove(offset, offset + stripeSize);
        return { devid, offset, devUuid: uuid };
      }),
    );
    return makeChunk({
      start,
      length: stripeSize * dataStripes,
      owner: TreeId.EXTENT_TREE,
      stripeLength: STRIPE_LENGTH,
      type: kind | profile.flag,
      ioAlign: STRIPE_LENGTH,
      ioWidth: STRIPE_LENGTH,
      sectorSize,
      subStripes: profile.name === "raid10" ? profile.copies : 1,
      stripes,
    });
  }
  return undefined;
}
