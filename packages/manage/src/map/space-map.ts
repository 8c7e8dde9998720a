// Where the chunks lie and how full they are, what limits new ones, and what a balance would give back.
import {
  BlockGroupFlag,
  blockGroupKindLabel,
  type ChunkUsage,
  hasFlag,
  profileNamed,
  readChunks,
  sum,
} from "@btrfs-toolbox/core";
import type { View } from "../access/view.ts";
import { placeStripes } from "../space/stripes.ts";
import { type DeviceUsage, LEAST_USEFUL, measureUsage, type Space } from "../space/usage.ts";

export interface MappedStripe {
  readonly start: number;
  readonly length: number;
  readonly type: string;
  readonly profile: string;
  readonly logicalStart: number;
  /** From 0 to 1. */
  readonly fullness: number;
}

export interface MappedDevice extends Pick<DeviceUsage, "devid" | "path" | "size" | "unallocated"> {
  readonly stripes: MappedStripe[];
}

export interface MappedSpace extends Space {
  /** Whether enough devices have room for another chunk of this profile. */
  readonly canGrow: boolean;
}

/** What `balance start -dusage=USAGE` would do. */
export interface BalanceEstimate {
  readonly usage: number;
  readonly chunks: number;
  readonly moved: number;
  /** Raw bytes that would be unallocated again. */
  readonly freed: number;
}

export interface SpaceMap {
  readonly label: Buffer;
  readonly devices: MappedDevice[];
  readonly spaces: MappedSpace[];
  readonly globalReserve: number;
  /** Each frees more than the one before. */
  readonly balances: BalanceEstimate[];
}

const THRESHOLDS = [0, 10, 25, 50, 75, 90];

const rawLength = (chunk: ChunkUsage): number => chunk.stripeSize * chunk.stripes.length;

/** The data that moves fills the chunks that stay, and then new ones as large as the largest. */
function estimateBalance(chunks: readonly ChunkUsage[], usage: number): BalanceEstimate {
  const isChosen = ({ used, length }: ChunkUsage): boolean => used === 0 || used * 100 < length * usage;
  const chosen = chunks.filter(isChosen);
  const moved = sum(chosen, ({ used }) => used);
  const room = sum(chunks, (chunk) => (isChosen(chunk) ? 0 : chunk.length - chunk.used));
  const largest = chunks.reduce((best, chunk) => (chunk.length > best.length ? chunk : best));
  // The kernel always keeps one chunk of each type.
  const added = Math.max(Math.ceil((moved - room) / largest.length), chosen.length === chunks.length ? 1 : 0);
  return { usage, chunks: chosen.length, moved, freed: sum(chosen, rawLength) - added * rawLength(largest) };
}

function estimateBalances(chunks: readonly ChunkUsage[]): BalanceEstimate[] {
  const data = chunks.filter(({ type }) => hasFlag(type, BlockGroupFlag.DATA));
  const useful: BalanceEstimate[] = [];
  for (const usage of data.length > 0 ? THRESHOLDS : []) {
    const estimate = estimateBalance(data, usage);
    if (estimate.freed > (useful.at(-1)?.freed ?? 0)) useful.push(estimate);
  }
  return useful;
}

export function mapSpace(view: View): SpaceMap {
  const chunks = readChunks(view.trees, view.compatRoFlags);
  const stripes = placeStripes(chunks);
  const { devices, spaces, globalReserve } = measureUsage(view);
  const roomy = devices.filter(({ path, unallocated }) => path && unallocated >= LEAST_USEFUL).length;
  return {
    label: view.label(),
    devices: devices.map(({ devid, path, size, unallocated }) => ({
      devid,
      path,
      size,
      unallocated,
      stripes: stripes
        .filter((stripe) => stripe.devid === devid)
        .map(({ start, chunk }) => ({
          start,
          length: chunk.stripeSize,
          type: blockGroupKindLabel(chunk.type),
          profile: chunk.profile.label,
          logicalStart: chunk.start,
          fullness: Math.min(1, chunk.used / chunk.length),
        })),
    })),
    spaces: spaces.map((space) => ({ ...space, canGrow: roomy >= (profileNamed(space.profile)?.minDevices ?? 1) })),
    globalReserve,
    balances: estimateBalances(chunks),
  };
}
