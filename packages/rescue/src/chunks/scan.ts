// Reading a filesystem's trees without its chunk tree, from wherever a scan of the devices finds their blocks.
import {
  BlockHeader,
  BlockReader,
  type Chunk,
  checkpoint,
  damaged,
  decodeChunkItem,
  decodeSystemChunks,
  Filesystem,
  type Item,
  ItemType,
  isFileTree,
  itemsFlaw,
  type JobOptions,
  type Location,
  layoutFlaw,
  leadingMember,
  loadChecksum,
  type Member,
  makeChunk,
  metadataUuidOf,
  type Superblock,
  scanForBlocks,
  sum,
  Tree,
  type TreeBlock,
  TreeId,
  toAddress,
  type Uuid,
  Volume,
} from "@btrfs-toolbox/core";
import { unlessDamaged } from "../damage.ts";

/** A block's copies are the places where it was found, then those that an old chunk item suggests, such as parity. */
class ScannedVolume extends Volume {
  readonly places = new Map<number, Location[]>();

  override copyCount(logical: number): number {
    const found = this.places.get(logical)?.length ?? 0;
    const count = found + (this.findChunk(logical) ? super.copyCount(logical) : 0);
    if (count === 0) throw damaged("the scan found no copy of it");
    return count;
  }

  override readCopy(into: Uint8Array, logical: number, copy: number): void {
    const places = this.places.get(logical) ?? [];
    const place = places[copy];
    if (place) this.readAt(into, place);
    else super.readCopy(into, logical, copy - places.length);
  }
}

export interface Scan {
  /** Its trees can be read, but for subvolumes; its data cannot. */
  readonly filesystem: Filesystem;
  /** What can still be read of the present chunk tree. */
  readonly liveItems: Item[];
  /** By address, the newest chunk item that was seen. It may be out of date. */
  readonly sightings: ReadonlyMap<number, Chunk>;
  readonly chunkTreeUuid: Uuid;
}

/** A filesystem on these members that knows only the chunks that `volume` is given. */
export async function assemble(members: readonly Member[], volume = new Volume()): Promise<Filesystem> {
  const { superblock } = leadingMember(members);
  const blocks = new BlockReader(volume, superblock.nodeSize, await loadChecksum(superblock.checksumType));
  for (const member of members) {
    volume.devices.set(member.superblock.devItem.devid, member.device);
    blocks.fsids.add(metadataUuidOf(member.superblock));
  }
  return new Filesystem({ ...superblock }, [...members], blocks);
}

export function chunkIn({ key, data }: Item): Chunk | undefined {
  if (key.type !== ItemType.CHUNK_ITEM) return undefined;
  return unlessDamaged(() => makeChunk({ ...decodeChunkItem(data), start: toAddress(key.offset) }));
}

class Sightings {
  private readonly newest = new Map<number, { chunk: Chunk; generation: bigint }>();

  constructor(private readonly superblock: Superblock) {}

  add(chunk: Chunk | undefined, generation = this.superblock.generation): void {
    if (chunk && generation >= (this.newest.get(chunk.start)?.generation ?? 0n))
      this.newest.set(chunk.start, { chunk, generation });
  }

  addLeaf(leaf: TreeBlock): void {
    if (leaf.level > 0 || layoutFlaw(leaf) || itemsFlaw(leaf)) return;
    for (let slot = 0; slot < leaf.count; slot++) this.add(chunkIn(leaf.itemAt(slot)), leaf.generation);
  }

  newestFirst(): Chunk[] {
    return [...this.newest.values()].sort((a, b) => Number(b.generation - a.generation)).map(({ chunk }) => chunk);
  }
}

/** Without `readsAll`, it goes only by the superblock and the chunk tree. */
export async function scanDevices(members: readonly Member[], readsAll: boolean, job: JobOptions): Promise<Scan> {
  const volume = new ScannedVolume();
  const filesystem = await assemble(members, volume);
  const { superblock, blocks } = filesystem;
  const sightings = new Sightings(superblock);
  const total = sum(members, ({ device }) => device.size);
  let before = 0;
  for (const [devid, device] of readsAll ? volume.devices : []) {
    const onWindow = (done: number): void =>
      checkpoint(job, { phase: "scanning", unit: "bytes", done: before + done, total });
    for (const { position, block } of scanForBlocks(device, blocks, onWindow)) {
      const bytenr = unlessDamaged(() => block.bytenr);
      // A later generation is that of a commit that never ended.
      if (bytenr === undefined || isFileTree(block.owner) || block.generation > superblock.generation) continue;
      volume.places.set(bytenr, [...(volume.places.get(bytenr) ?? []), { devid, physical: position }]);
      if (block.owner === TreeId.CHUNK_TREE) sightings.addLeaf(block);
    }
    before += device.size;
  }
  for (const item of unlessDamaged(() => decodeSystemChunks(superblock)) ?? [])
    sightings.add(unlessDamaged(() => makeChunk(item)));
  const mapSightings = (): void => {
    for (const { start } of [...volume.chunks]) volume.removeChunk(start);
    for (const chunk of sightings.newestFirst()) unlessDamaged(() => volume.setChunk(chunk));
  };
  mapSightings();
  const liveItems = [...filesystem.tree(TreeId.CHUNK_TREE).items({ onUnreadable: () => {} })];
  for (const item of liveItems) sightings.add(chunkIn(item));
  mapSightings();

  // A plain tree, whose errors do not advise the very command that is running.
  const rootTree = new Tree(TreeId.ROOT_TREE, blocks, filesystem.tree(TreeId.ROOT_TREE).root);
  filesystem.trees.set(TreeId.ROOT_TREE, rootTree);
  return {
    filesystem,
    liveItems,
    sightings: new Map(sightings.newestFirst().map((chunk) => [chunk.start, chunk])),
    chunkTreeUuid: BlockHeader.get.chunkTreeUuid(rootTree.rootBlock().bytes),
  };
}
