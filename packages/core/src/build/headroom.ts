// How much larger than their contents the chunks of a new filesystem are.
import { dataStripeCount, hasFlag, Incompat, type Profile, STRIPE_LENGTH } from "../format/index.ts";
import { alignDown, alignUp, GiB, MiB, sum } from "../numbers.ts";
import type { Range } from "../range-set.ts";
import type { BuildSettings } from "./settings.ts";
import { type ChunkLayout, type DataSpace, OutOfSpaceError } from "./space.ts";

interface Headroom {
  /** The least length of the last data chunk, of the metadata chunks together, and of the system chunk. */
  readonly data: number;
  readonly metadata: number;
  readonly system: number;
  /** Free tree blocks. */
  readonly blocks: number;
}

/** The kernel sets about 350 blocks aside for emergencies, and changes nothing unless there are more. */
const FEWEST_FREE_BLOCKS = 400;
const TIGHT_FREE_BLOCKS = 512;
/** With fewer, the kernel cannot reserve what it wants for making a file. */
const WORKING_FREE_BLOCKS = 1024;
const FREE_SYSTEM_BLOCKS = 48;
/** Slack needs checksums and inodes too. */
const SLACK_PER_METADATA_BYTE = 32;

/** The lengths that btrfs-progs gives its first chunks: a stripe of `usual`, within a tenth of the filesystem. */
function customaryLength(profile: Profile, devices: number, total: number, usual: number, least: number): number {
  if (profile.name === "single") return 8 * MiB;
  const stripes = profile.striped ? alignDown(devices, profile.copies) : profile.copies;
  const dataStripes = dataStripeCount(profile, stripes);
  const stripe = usual * dataStripes > total / 10 ? alignDown(total / 10 / stripes, STRIPE_LENGTH) : usual;
  return Math.max(stripe, least) * dataStripes;
}

/** The most generous first. */
function choices(settings: BuildSettings): Headroom[] {
  const { members, shrink, slack = 0, nodeSize, dataProfile, metadataProfile } = settings;
  const forSlack = Math.ceil(slack / SLACK_PER_METADATA_BYTE / nodeSize);
  const withFree = (blocks: number): Headroom => ({ data: MiB, metadata: 0, system: MiB, blocks: blocks + forSlack });
  const working = withFree(WORKING_FREE_BLOCKS);
  const tight = settings.mustTakeFiles ? [working] : [TIGHT_FREE_BLOCKS, FEWEST_FREE_BLOCKS].map(withFree);
  if (shrink) return tight;
  if (settings.zoneSize) return [working, ...tight];
  const total = sum(members, ({ size }) => (Number.isFinite(size) ? size : 0));
  const customary = {
    data: customaryLength(dataProfile, members.length, total, GiB, 64 * MiB),
    metadata: customaryLength(metadataProfile, members.length, total, total > 50 * GiB ? GiB : 256 * MiB, 32 * MiB),
    system:
      metadataProfile.name === "single" ? 4 * MiB : customaryLength(metadataProfile, members.length, 0, 0, 8 * MiB),
    blocks: FEWEST_FREE_BLOCKS,
  };
  return [customary, working, ...tight];
}

export interface FinalLayout {
  readonly layout: ChunkLayout;
  /** Where the blocks of the chunk tree, and of the other trees, may go. */
  readonly system: readonly Range[];
  readonly metadata: readonly Range[];
}

export interface TreeBytes {
  readonly system: number;
  readonly metadata: number;
}

function layOutWith(room: Headroom, settings: BuildSettings, space: DataSpace, needed: TreeBytes): FinalLayout {
  const { nodeSize, incompat } = settings;
  const layout = space.layout.copy();
  const last = layout.chunks.at(-1);
  let slack = settings.slack ?? 0;
  if (last && space.end !== undefined) {
    const used = space.end - last.start;
    // A superblock may take two stripes of it.
    const length = Math.max(room.data, alignUp(used + slack + (slack && 2 * last.dataStripes * STRIPE_LENGTH), MiB));
    layout.cutLast(length);
    slack = Math.max(0, length - layout.capacityOf(last));
  }
  const wantsFirstChunk = !last && !hasFlag(incompat, Incompat.MIXED_GROUPS);
  layout.provide("data", wantsFirstChunk ? room.data : 0, slack);
  const system = layout.provide("system", room.system, needed.system + FREE_SYSTEM_BLOCKS * nodeSize);
  const metadata = needed.metadata + room.blocks * nodeSize;
  return {
    layout,
    system,
    metadata: layout.provide("metadata", Math.max(room.metadata, alignUp(metadata, MiB)), needed.metadata),
  };
}

/** Completes the data chunks with those for the trees. `space` stays as it is. */
export function layOutChunks(settings: BuildSettings, space: DataSpace, needed: TreeBytes): FinalLayout {
  let failure: unknown;
  for (const room of choices(settings)) {
    try {
      return layOutWith(room, settings, space, needed);
    } catch (error) {
      if (!(error instanceof OutOfSpaceError)) throw error;
      failure = error;
    }
  }
  throw failure;
}
