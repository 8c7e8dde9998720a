// The trees that describe space also take space. A plan gives every block its address, and is made again with larger
// trees until they hold what it says.
import { SUPERBLOCK_LOG_ZONES } from "../device/index.ts";
import { type DevItem, type Stripe, TreeId, type Uuid } from "../format/index.ts";
import { alignDown, alignUp, MiB, sum } from "../numbers.ts";
import type { Range } from "../range-set.ts";
import type { Chunk } from "../volume/index.ts";
import { layOutChunks } from "./headroom.ts";
import type { BuildSettings } from "./settings.ts";
import type { DataSpace } from "./space.ts";
import { levelSizes, type PlacedTree, type TreeSize } from "./tree-writer.ts";

export interface NewBlockGroup {
  readonly chunk: Chunk;
  readonly used: number;
  readonly free: readonly Range[];
}

export interface Plan {
  readonly chunkTreeUuid: Uuid;
  readonly devices: readonly DevItem[];
  /** Both by ascending address. Every tree lies above all data. */
  readonly groups: readonly NewBlockGroup[];
  readonly trees: ReadonlyMap<bigint, PlacedTree>;
}

/** Room for a superblock, on a member that got no stripe. */
const SMALLEST_MEMBER = 2 * MiB;

function* blockAddresses(ranges: readonly Range[], nodeSize: number): Generator<number, never> {
  for (const [start, end] of ranges) {
    for (let at = alignUp(start, nodeSize); at + nodeSize <= end; at += nodeSize) yield at;
  }
  throw new Error("the chunks are too small for their trees");
}

/** `used` ascends. */
function blockGroups(chunks: readonly Chunk[], used: readonly Range[]): NewBlockGroup[] {
  let next = 0;
  return chunks.map((chunk) => {
    const chunkEnd = chunk.start + chunk.length;
    const free: Range[] = [];
    let at = chunk.start;
    for (let range = used[next]; range && range[0] < chunkEnd; range = used[++next]) {
      if (range[0] > at) free.push([at, range[0]]);
      at = range[1];
      if (at > chunkEnd) break;
    }
    if (at < chunkEnd) free.push([at, chunkEnd]);
    return { chunk, free, used: chunk.length - sum(free, ([start, end]) => end - start) };
  });
}

function deviceItems(
  { members, shrink, sectorSize, fsid, zoneSize }: BuildSettings,
  chunks: readonly Chunk[],
): DevItem[] {
  return members.map(({ uuid, size }, index) => {
    const devid = BigInt(index + 1);
    const isOwn = (stripe: Stripe): boolean => stripe.devid === devid;
    let [bytesUsed, end] = [0, zoneSize ? SUPERBLOCK_LOG_ZONES * zoneSize : SMALLEST_MEMBER];
    for (const { stripes, stripeSize } of chunks) {
      for (const { offset } of stripes.filter(isOwn)) {
        bytesUsed += stripeSize;
        end = Math.max(end, offset + stripeSize);
      }
    }
    const totalBytes = alignDown(shrink || size === Infinity ? Math.min(end, size) : size, zoneSize ?? sectorSize);
    const unused = { type: 0n, generation: 0n, startOffset: 0n, devGroup: 0, seekSpeed: 0, bandwidth: 0 };
    return {
      devid,
      totalBytes,
      bytesUsed,
      ioAlign: sectorSize,
      ioWidth: sectorSize,
      sectorSize,
      uuid,
      fsid,
      ...unused,
    };
  });
}

/** `sizes` has the chunk tree first, as the system chunk comes before the metadata. */
export function makePlan(
  settings: BuildSettings,
  space: DataSpace,
  data: readonly Range[],
  sizes: ReadonlyMap<bigint, TreeSize>,
): Omit<Plan, "chunkTreeUuid"> {
  const { nodeSize } = settings;
  const bytesOf = (size?: TreeSize): number => nodeSize * sum(levelSizes(nodeSize, size?.leaves ?? 0), Number);
  const systemBytes = bytesOf(sizes.get(TreeId.CHUNK_TREE));
  const needed = { system: systemBytes, metadata: sum(sizes.values(), bytesOf) - systemBytes };
  const { layout, ...ranges } = layOutChunks(settings, space, needed);
  const [system, metadata] = [blockAddresses(ranges.system, nodeSize), blockAddresses(ranges.metadata, nodeSize)];
  const trees = new Map<bigint, PlacedTree>();
  const used = [...data];
  for (const [id, size] of sizes) {
    const addresses = id === TreeId.CHUNK_TREE ? system : metadata;
    const levels = levelSizes(nodeSize, size.leaves).map((length) =>
      Array.from({ length }, () => addresses.next().value),
    );
    trees.set(id, { ...size, id, levels });
    for (const bytenr of levels.flat()) used.push([bytenr, bytenr + nodeSize]);
  }
  return { devices: deviceItems(settings, layout.chunks), groups: blockGroups(layout.chunks, used), trees };
}
