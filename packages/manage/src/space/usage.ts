// How the space of a filesystem's devices is divided. "Raw" bytes count every copy; logical ones count one.
import {
  BLOCK_GROUP_KIND_MASK,
  BlockGroupFlag,
  blockGroupKindLabel,
  type Chunk,
  compareBigints,
  dataStripeCount,
  GLOBAL_RESERVE_FLAG,
  hasFlag,
  MiB,
  mixedProfiles,
  Profiles,
  profileOf,
  readChunkLayout,
  type SpaceInfo,
  sum,
} from "@btrfs-toolbox/core";
import { ifPermitted, type MemberDevice, type View } from "../access/view.ts";

export interface Space {
  readonly type: string;
  readonly profile: string;
  readonly total: number;
  readonly used: number;
}

/** The raw bytes that one device gives to chunks of one type, profile and width. */
export interface Allocation {
  readonly type: string;
  readonly profile: string;
  /** For the profiles whose width varies. */
  readonly stripes?: number;
  readonly size: number;
}

export interface DeviceUsage {
  readonly devid: bigint;
  /** None for a missing device. */
  readonly path?: Buffer;
  readonly deviceSize: number;
  /** What lies past the part that the filesystem may use. */
  readonly slack: number;
  readonly size: number;
  readonly unallocated: number;
  /** Only root can learn them from a mounted filesystem. */
  readonly allocations?: Allocation[];
}

export interface Usage {
  readonly deviceSize: number;
  readonly deviceAllocated: number;
  readonly deviceUnallocated: number;
  readonly deviceMissing: number;
  readonly deviceSlack: number;
  readonly zoneUnusable?: number;
  readonly zoneSize?: number;
  readonly used: number;
  readonly freeEstimated: number;
  readonly freeMinimum: number;
  readonly freeStatfs?: number;
  readonly dataRatio: number;
  readonly metadataRatio: number;
  readonly globalReserve: number;
  readonly globalReserveUsed: number;
  /** The types that have more than one profile. */
  readonly multipleProfiles: string[];
  readonly spaces: Space[];
  readonly devices: DeviceUsage[];
}

const { DATA, METADATA, SYSTEM } = BlockGroupFlag;
/** Less than this is too little for a chunk. */
export const LEAST_USEFUL = 16 * MiB;

function labelsOf(flags: bigint): { type: string; profile: string } {
  const type = hasFlag(flags, GLOBAL_RESERVE_FLAG) ? "GlobalReserve" : blockGroupKindLabel(flags);
  return { type, profile: profileOf(flags)?.label ?? "unknown" };
}

function describeSpace({ flags, totalBytes, usedBytes }: SpaceInfo): Space {
  return { ...labelsOf(flags), total: totalBytes, used: usedBytes };
}

/** Data, then metadata, then system. */
function compareTypes(a: bigint, b: bigint): number {
  const rank = (flags: bigint): bigint =>
    hasFlag(flags, SYSTEM) ? BLOCK_GROUP_KIND_MASK : flags & BLOCK_GROUP_KIND_MASK;
  return compareBigints(rank(a), rank(b)) || compareBigints(a, b);
}

/** Each type and profile, then the global reserve. */
export function listSpaces(view: View): (Space & { readonly zoneUnusable?: number })[] {
  const zones = view.zones();
  return view.spaces().map((space) => {
    const kind = space.flags & BLOCK_GROUP_KIND_MASK;
    return { ...describeSpace(space), zoneUnusable: kind === 0n ? undefined : zones?.unusable(kind) };
  });
}

function allocationsOn(devid: bigint, chunks: readonly Chunk[]): Allocation[] {
  const found = new Map<string, Allocation>();
  for (const { type, profile, stripes, stripeSize } of chunks) {
    const size = sum(stripes, (stripe) => (stripe.devid === devid ? stripeSize : 0));
    if (size === 0) continue;
    const key = `${type} ${stripes.length}`;
    const earlier = found.get(key) ?? {
      ...labelsOf(type),
      stripes: profile.striped ? stripes.length : undefined,
      size: 0,
    };
    found.set(key, { ...earlier, size: earlier.size + size });
  }
  return [...found.values()];
}

function describeDevice(device: MemberDevice, chunks: readonly Chunk[] | undefined): DeviceUsage {
  const { devid, path, deviceBytes, totalBytes, bytesUsed, isSeed } = device;
  return {
    devid,
    path,
    deviceSize: deviceBytes,
    slack: Math.max(0, deviceBytes - totalBytes),
    // Nothing more is ever written to a seed.
    size: isSeed ? bytesUsed : totalBytes,
    unallocated: isSeed ? 0 : Math.max(0, totalBytes - bytesUsed),
    allocations: chunks && allocationsOn(devid, chunks),
  };
}

/** Raw bytes for each logical one. With parity that depends on the chunks' widths: without them, take the widest. */
function ratioOf({ flags }: SpaceInfo, chunks: readonly Chunk[] | undefined, deviceCount: number): number {
  const profile = profileOf(flags) ?? Profiles.single;
  if (profile.parity === 0) return profile.copies;
  const own = chunks?.filter(({ type }) => type === flags) ?? [];
  const width = Math.max(deviceCount, profile.minDevices);
  if (own.length === 0) return width / dataStripeCount(profile, width);
  return sum(own, (chunk) => chunk.stripeSize * chunk.stripes.length) / sum(own, (chunk) => chunk.length);
}

export function measureUsage(view: View): Usage {
  const chunks = ifPermitted(() => readChunkLayout(view.trees));
  chunks?.sort((a, b) => compareTypes(a.type, b.type) || a.stripes.length - b.stripes.length);
  // The target of a replacement adds no space.
  const members = view.devices().filter(({ devid }) => devid !== 0n);
  const devices = members.map((device) => describeDevice(device, chunks));
  const all = view.spaces();
  const reserve = all.find(({ flags }) => hasFlag(flags, GLOBAL_RESERVE_FLAG)) ?? { totalBytes: 0, usedBytes: 0 };
  const spaces = all
    .filter((space) => space !== reserve)
    .sort((a, b) => compareTypes(a.flags, b.flags))
    .map((space) => ({ ...space, ratio: ratioOf(space, chunks, devices.length) }));
  const totalsOf = (kind: bigint): { ratio: number; rawFree: number } => {
    const own = spaces.filter(({ flags }) => hasFlag(flags, kind));
    const raw = sum(own, ({ totalBytes, ratio }) => totalBytes * ratio);
    const rawUsed = sum(own, ({ usedBytes, ratio }) => usedBytes * ratio);
    return { ratio: raw / sum(own, ({ totalBytes }) => totalBytes) || 1, rawFree: raw - rawUsed };
  };

  const data = totalsOf(DATA);
  const deviceSize = sum(devices, ({ size }) => size);
  const deviceUnallocated = sum(devices, ({ unallocated }) => unallocated);
  const allocatable = deviceUnallocated >= LEAST_USEFUL ? deviceUnallocated : 0;
  const isMixed = spaces.some(({ flags }) => hasFlag(flags, DATA) && hasFlag(flags, METADATA));
  const freeInChunks = Math.floor(data.rawFree / data.ratio) - (isMixed ? reserve.totalBytes - reserve.usedBytes : 0);
  const freeAt = (ratio: number): number => Math.max(0, Math.floor(freeInChunks + allocatable / ratio));
  const zones = view.zones();
  return {
    deviceSize,
    deviceAllocated: deviceSize - deviceUnallocated,
    deviceUnallocated,
    deviceMissing: sum(devices, ({ path, size }) => (path ? 0 : size)),
    deviceSlack: sum(devices, ({ slack }) => slack),
    zoneUnusable: zones && sum([DATA, METADATA, SYSTEM], (kind) => zones.unusable(kind) ?? 0),
    zoneSize: zones?.size,
    used: Math.floor(sum(spaces, ({ usedBytes, ratio }) => usedBytes * ratio)),
    freeEstimated: freeAt(data.ratio),
    freeMinimum: freeAt(Math.max(1, ...spaces.map(({ ratio }) => ratio))),
    freeStatfs: view.available(),
    dataRatio: data.ratio,
    metadataRatio: totalsOf(METADATA).ratio,
    globalReserve: reserve.totalBytes,
    globalReserveUsed: reserve.usedBytes,
    multipleProfiles: mixedProfiles(all).map(({ kind }) => kind.toLowerCase()),
    spaces: spaces.map(describeSpace),
    devices,
  };
}
