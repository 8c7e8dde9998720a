import type { Checksum } from "../checksum/index.ts";
import type { Clock } from "../clock.ts";
import type { CompressionSetting } from "../compression/index.ts";
import type { Device } from "../device/index.ts";
import type { Profile, Uuid } from "../format/index.ts";
import type { Encoded } from "../fs/index.ts";
import type { JobOptions } from "../job.ts";
import type { Range, RangeSet } from "../range-set.ts";

/** Everything in a new filesystem belongs to its first transaction. */
export const BUILD_GENERATION = 1n;

export interface NewMember {
  readonly device: Device;
  readonly uuid: Uuid;
  /** How much of it the filesystem may take. `Infinity` is for a device that grows as it is written. */
  readonly size: number;
  /** Where new chunks may go. By default anywhere past the first megabyte. */
  readonly free?: RangeSet;
}

/** Data that lies on the first device already, and stays there. Its logical addresses are its physical ones. */
export interface DataInPlace {
  /** Each becomes one data chunk with the single profile. Ascending, and apart from the member's `free`. */
  readonly chunks: readonly Range[];
  /** What may be overwritten inside them, with data that has to be copied. */
  readonly free?: RangeSet;
}

/** Cuts whole sectors into pieces of 128 KiB, and gives each as `encodeSectors` does. One is valid until the next. */
export type Compressor = (data: Buffer) => Iterable<Encoded>;

/** Makes a range of a device share the storage of an open file. False when it cannot, and the data is to be written. */
export type Cloner = (
  from: { fd: number; offset: number },
  device: Device,
  position: number,
  length: number,
) => boolean;

export interface BuildSettings extends JobOptions {
  readonly members: readonly NewMember[];
  readonly fsid: Uuid;
  readonly label?: Buffer;
  readonly nodeSize: number;
  readonly sectorSize: number;
  readonly checksum: Checksum;
  /** The chosen features. Those that follow from the other settings are added. */
  readonly incompat: bigint;
  readonly compatRo: bigint;
  /** Full quotas. Simple ones are a feature bit. */
  readonly quota?: boolean;
  readonly dataProfile: Profile;
  readonly metadataProfile: Profile;
  /** Goes with the zoned feature. Members without zones of their own are taken to have these. */
  readonly zoneSize?: number;
  readonly clock: Clock;
  /** Works out the layout and writes nothing. Data is read only where its bytes decide its size. */
  readonly dryRun?: boolean;

  /** Sizes the chunks, and then the members, to their contents. */
  readonly shrink?: boolean;
  /** With `shrink`: room for this much more data. */
  readonly slack?: number;
  /** Refuses members so small that the kernel could mount the filesystem, but not add a file to it. */
  readonly mustTakeFiles?: boolean;
  /**
   * With this, a `DataRange.physical` inside these chunks is referred to and not copied, unless a superblock belongs
   * there. A subvolume may refer to any part of what the subvolumes above it do, and then shares their extents.
   */
  readonly inPlace?: DataInPlace;
  /** Called once everything is known to fit. Until then, only data that had to be copied has been written. */
  readonly onFitted?: () => void;

  /** For every file. */
  readonly owner?: { readonly uid: number; readonly gid: number };
  /** False keeps even the smallest files out of their trees. */
  readonly inline?: boolean;
  readonly compression?: CompressionSetting;
  /** Does the work of `compression`, where there is a quicker way than one piece after another. */
  readonly compressor?: Compressor;
  readonly clone?: Cloner;
  /** Stores equal data once. */
  readonly dedupe?: boolean;
  /** Leaves out sectors of zeros, so that the result does not depend on where the source has holes. */
  readonly zerosAreHoles?: boolean;
  /** The total that progress counts file data against. */
  readonly expectedBytes?: number;
}
