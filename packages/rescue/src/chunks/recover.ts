// Works out a filesystem's chunks from its device extents and block groups, and writes a new chunk tree.
import {
  BlockGroupItem,
  BtrfsError,
  type Chunk,
  checkpoint,
  DevExtent,
  DevItem,
  damaged,
  dataStripeCount,
  encodeSystemChunks,
  extentsIn,
  type Filesystem,
  hasFlag,
  Incompat,
  ItemType,
  isUnreadable,
  type JobOptions,
  leadingMember,
  makeChunk,
  NIL_UUID,
  type Obstacle,
  profileOf,
  requireWritable,
  STRIPE_LENGTH,
  type Stripe,
  TreeId,
  toAddress,
} from "@btrfs-toolbox/core";
import { unlessDamaged } from "../damage.ts";
import type { SurveyedMember } from "../superblocks.ts";
import { isLayoutStored, isSystemChunk, setDevItems, storedDevExtents, storeLayout } from "./layout.ts";
import { assemble, chunkIn, type Scan, scanDevices } from "./scan.ts";
import { orderStripes } from "./stripe-order.ts";

export interface ChunkRecovery {
  readonly chunks: readonly Chunk[];
  /** Nothing needs writing. */
  readonly isIntact: boolean;
  write(): void;
}

/** What the present trees say of the chunk at one address. */
interface Clues {
  item?: Chunk;
  group?: { readonly type: bigint; readonly length: number };
  readonly stripes: Stripe[];
  stripeSize: number;
}

const ALLOWED: readonly Obstacle[] = ["metadata-dump", "balance", "short-device"];

function gatherClues({ filesystem, liveItems }: Scan): Map<number, Clues> {
  const clues = new Map<number, Clues>();
  const at = (start: number): Clues => {
    if (!clues.has(start)) clues.set(start, { stripes: [], stripeSize: 0 });
    return clues.get(start) as Clues;
  };
  for (const chunk of liveItems.map(chunkIn)) if (chunk) at(chunk.start).item = chunk;
  const uuids = new Map(filesystem.members.map(({ superblock: { devItem } }) => [devItem.devid, devItem.uuid]));
  for (const { key, data } of storedDevExtents(filesystem)) {
    const { chunkOffset, length } = DevExtent.read(data);
    at(chunkOffset).stripes.push({
      devid: key.objectid,
      offset: toAddress(key.offset),
      devUuid: uuids.get(key.objectid) ?? NIL_UUID,
    });
    at(chunkOffset).stripeSize = length;
  }
  for (const { leaf, first, end } of filesystem.tree(filesystem.blockGroupTreeId).leaves()) {
    for (let slot = first; slot < end; slot++) {
      if (leaf.typeAt(slot) !== ItemType.BLOCK_GROUP_ITEM) continue;
      const group = { type: BlockGroupItem.get.flags(leaf.dataAt(slot)), length: toAddress(leaf.offsetAt(slot)) };
      at(toAddress(leaf.objectidAt(slot))).group = group;
    }
  }
  return clues;
}

const includes = (stripes: readonly Stripe[], { devid, offset }: Stripe): boolean =>
  stripes.some((stripe) => stripe.devid === devid && stripe.offset === offset);

/** Whether two chunks claim the same addresses, or start at the same place on a device. */
const collide = (a: Chunk, b: Chunk): boolean =>
  (a.start < b.start + b.length && b.start < a.start + a.length) || a.stripes.some((one) => includes(b.stripes, one));

/** Whether a chunk item has the block group's shape, and every stripe that the device tree knows of. */
function agrees(item: Chunk | undefined, { group, stripes }: Clues): item is Chunk {
  if (!item || (group && (group.type !== item.type || group.length !== item.length))) return false;
  return stripes.every((stripe) => includes(item.stripes, stripe));
}

/** With the fields that only repeat what the superblocks say put right. */
function withCommonFields({ sectorSize, members }: Filesystem, chunk: Chunk): Chunk {
  const uuidOf = (devid: bigint) =>
    members.find(({ superblock }) => superblock.devItem.devid === devid)?.superblock.devItem.uuid;
  const stripes = chunk.stripes.map((stripe) => ({ ...stripe, devUuid: uuidOf(stripe.devid) ?? stripe.devUuid }));
  return { ...chunk, sectorSize, stripes };
}

function chunkOfClues({ sectorSize }: Filesystem, start: number, { group, stripes, stripeSize }: Clues): Chunk {
  const profile = group && profileOf(group.type);
  if (!group || !profile) throw damaged(`nothing says what the chunk at ${start} holds`);
  if (dataStripeCount(profile, stripes.length) * stripeSize !== group.length) {
    throw damaged(`the ${stripes.length} stripes that are known of the chunk at ${start} do not add up to it`);
  }
  const [stripeLength, ioAlign, ioWidth] = [STRIPE_LENGTH, STRIPE_LENGTH, STRIPE_LENGTH];
  const subStripes = profile.name === "raid10" ? profile.copies : 1;
  return makeChunk({
    ...group,
    start,
    stripes,
    owner: TreeId.EXTENT_TREE,
    stripeLength,
    ioAlign,
    ioWidth,
    sectorSize,
    subStripes,
  });
}

/** None for device extents that are left over from a chunk that is gone. */
function recoverChunk(
  { filesystem, sightings }: Scan,
  start: number,
  clues: Clues,
  job: JobOptions,
): Chunk | undefined {
  if (agrees(clues.item, clues)) return clues.item;
  if (!clues.group && !clues.item && extentsIn(filesystem, start, start + clues.stripeSize).next().done)
    return undefined;
  const old = sightings.get(start);
  const isHint = agrees(old, clues) && clues.stripes.length > 0;
  const { chunk, isGuess } = orderStripes(filesystem, isHint ? old : chunkOfClues(filesystem, start, clues), isHint);
  if (isGuess) {
    job.onWarning?.(
      `the order of the stripes of the chunk at ${start} is a guess: its files without checksums may read wrong`,
    );
  }
  return chunk;
}

/** Each device's item from the chunk tree where that is left, and otherwise from its superblock. */
function recoverDevItems({ filesystem, liveItems }: Scan): DevItem[] {
  const live = liveItems
    .filter(({ key }) => key.type === ItemType.DEV_ITEM)
    .flatMap(({ data }) => unlessDamaged(() => DevItem.read(data)) ?? []);
  return filesystem.members.map(
    ({ superblock: { devItem } }) =>
      live.find(({ devid, uuid, fsid }) => devid === devItem.devid && uuid === devItem.uuid && fsid === devItem.fsid) ??
      devItem,
  );
}

async function recoverLayout(
  members: readonly SurveyedMember[],
  readsAll: boolean,
  job: JobOptions,
): Promise<ChunkRecovery> {
  const scan = await scanDevices(members, readsAll, job);
  const filesystem = await assemble(members);
  const { volume, superblock } = filesystem;
  // An item that nothing confirms comes last, and gives way: its key may be the damaged part.
  const isConfirmed = ({ group, stripes }: Clues): boolean => group !== undefined || stripes.length > 0;
  const all = [...gatherClues(scan)].sort(([, a], [, b]) => Number(isConfirmed(b)) - Number(isConfirmed(a)));
  for (const [done, [start, clues]] of all.entries()) {
    checkpoint(job, { phase: "ordering stripes", unit: "items", done, total: all.length });
    if (!isConfirmed(clues) && volume.chunks.some((other) => collide(other, clues.item as Chunk))) continue;
    const chunk = recoverChunk(scan, start, clues, job);
    const stranger = chunk?.stripes.find(({ devid }) => !volume.devices.has(devid));
    if (stranger)
      throw new BtrfsError("missing-device", `the chunk at ${start} needs device ${stranger.devid}; name it too`);
    if (chunk) volume.setChunk(withCommonFields(filesystem, chunk));
  }
  setDevItems(filesystem, recoverDevItems(scan));

  const systemChunks = encodeSystemChunks(volume.chunks.filter(isSystemChunk));
  const isIntact =
    members.every(({ good }) => good.includes(0)) &&
    systemChunks.equals(superblock.systemChunkArray.subarray(0, superblock.systemChunkArraySize)) &&
    isLayoutStored(filesystem, scan.chunkTreeUuid);
  if (!isIntact) requireWritable(filesystem, ALLOWED);
  const write = (): void => storeLayout(filesystem, scan.chunkTreeUuid, ALLOWED).commit();
  return { chunks: [...volume.chunks], isIntact, write };
}

/** Writes nothing. Unless the chunks are in order, it reads all of every device. It needs the root, device and extent trees to be whole. */
export async function planChunkRecovery(
  members: readonly SurveyedMember[],
  job: JobOptions = {},
): Promise<ChunkRecovery> {
  const { device, superblock } = leadingMember(members);
  if (members.length < superblock.numDevices) {
    const message = `the filesystem on ${device.name} has ${superblock.numDevices} devices, and only ${members.length} are here; name them all`;
    throw new BtrfsError("missing-device", message);
  }
  if (hasFlag(superblock.incompatFlags, Incompat.ZONED)) {
    const reason = "a commit resets the zones of any chunk that was not found";
    throw new BtrfsError("unsupported", `${device.name} is zoned, and its chunk tree is not rebuilt: ${reason}`);
  }
  try {
    const quick = await recoverLayout(members, false, {}).catch((error: unknown) => {
      if (!isUnreadable(error)) throw error;
    });
    if (quick?.isIntact) return quick;
    // Before the long scan, with what can be told without the trees.
    requireWritable(await assemble(members), [...ALLOWED, "replace"]);
    return await recoverLayout(members, true, job);
  } catch (error) {
    if (error instanceof BtrfsError && error.code === "damaged")
      error.message = `cannot rebuild the chunk tree: ${error.message}`;
    throw error;
  }
}
