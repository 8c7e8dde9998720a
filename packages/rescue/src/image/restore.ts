import {
  alignUp,
  BLOCK_GROUP_KIND_MASK,
  BlockHeader,
  BtrfsError,
  type Chunk,
  type DevItem,
  type Device,
  encodeSystemChunks,
  eraseSuperblock,
  type Filesystem,
  ItemType,
  identityChunk,
  type JobOptions,
  keysOf,
  MiB,
  makeChunk,
  makeKey,
  metadataUuidOf,
  NIL_UUID,
  ObjectId,
  type Range,
  RangeSet,
  RESERVED_DEVICE_BYTES,
  refuseZoned,
  STRIPE_LENGTH,
  SUPERBLOCK_OFFSETS,
  type Superblock,
  SuperFlag,
  superblockCopies,
  TreeId,
  writeSuperblock,
} from "@btrfs-toolbox/core";
import { setDevItems, storeLayout } from "../chunks/layout.ts";
import { assemble } from "../chunks/scan.ts";
import type { DumpFile } from "./dump-file.ts";

export interface RestoreImageOptions extends JobOptions {
  /** Puts each block at its logical address on one device, whatever the chunk tree says. */
  readonly atLogicalAddresses?: boolean;
}

/** Where everything goes. There is a device item for each target. */
interface Plan {
  readonly superblock: Superblock;
  readonly devItems: readonly DevItem[];
  readonly chunks: readonly Chunk[];
  /** The least that a target must hold, where that is more than its stripes. */
  readonly end?: number;
  /** The trees describe other chunks and devices, and have to be brought in line. */
  readonly isMerged?: boolean;
}

/** Left unallocated on a merged device, for the commit that follows and for later ones. */
const SPARE_BYTES = 256 * MiB;

function marked({ superblock, hasData }: DumpFile): Superblock {
  return { ...superblock, flags: hasData ? superblock.flags : superblock.flags | SuperFlag.METADUMP_V2 };
}

function atLogicalAddresses(dump: DumpFile): Plan {
  const { superblock, end } = dump;
  const chunk = identityChunk(superblock.devItem, superblock.sectorSize);
  const systemChunkArray = encodeSystemChunks([chunk]);
  const flags = superblock.flags | SuperFlag.METADUMP;
  return {
    superblock: { ...superblock, flags, systemChunkArray, systemChunkArraySize: systemChunkArray.length },
    devItems: [superblock.devItem],
    chunks: [chunk],
    end,
  };
}

function onAllDevices(dump: DumpFile, count: number): Plan {
  const { devItems, superblock, chunks } = dump;
  if (devItems.length !== count) {
    const message = `the dump is of ${devItems.length} device${devItems.length === 1 ? "" : "s"}, and ${count} targets are named`;
    throw new BtrfsError("invalid-argument", message);
  }
  if (devItems.some(({ fsid }) => fsid !== metadataUuidOf(superblock))) {
    throw new BtrfsError("unsupported", "the dump lacks the superblock of its seed device; restore it to one device");
  }
  return { superblock: marked(dump), devItems, chunks };
}

/** Each chunk becomes one stripe. None covers a superblock, since blocks may lie anywhere in it. */
function merged(dump: DumpFile, target: Device, job: JobOptions): Plan {
  const { devid, uuid } = dump.superblock.devItem;
  const free = new RangeSet([[RESERVED_DEVICE_BYTES, Number.MAX_SAFE_INTEGER]]);
  for (const offset of SUPERBLOCK_OFFSETS) free.remove(offset, offset + STRIPE_LENGTH);
  let end = 0;
  const chunks = dump.chunks.map((chunk) => {
    const hole: Range | undefined = free.firstFit(chunk.length, STRIPE_LENGTH);
    if (!hole) throw new BtrfsError("unsupported", "the chunks of the dump add up to more than 8 PiB");
    const [offset] = hole;
    free.remove(offset, offset + chunk.length);
    end = Math.max(end, offset + chunk.length);
    const stripes = [{ devid, offset, devUuid: uuid }];
    return makeChunk({ ...chunk, type: chunk.type & BLOCK_GROUP_KIND_MASK, subStripes: 1, stripes });
  });
  const totalBytes = target.resize
    ? alignUp(end, MiB) + SPARE_BYTES
    : target.size - (target.size % dump.superblock.sectorSize);
  if (dump.superblock.logRoot !== 0) job.onWarning?.("the log is left out when devices are merged; -m keeps it");
  return {
    superblock: { ...marked(dump), numDevices: 1, totalBytes, logRoot: 0, logRootLevel: 0 },
    devItems: [{ ...dump.superblock.devItem, totalBytes }],
    chunks,
    isMerged: true,
  };
}

function plan(dump: DumpFile, targets: readonly Device[], options: RestoreImageOptions): Plan {
  const { superblock, devItems, chunks } = dump;
  for (const target of targets) refuseZoned(target, "a dump is not restored in the order that zones need; use a file");
  if (targets.length > 1) return onAllDevices(dump, targets.length);
  if (options.atLogicalAddresses) return atLogicalAddresses(dump);
  if (devItems.length > 1) return merged(dump, targets[0] as Device, options);
  return { superblock: marked(dump), devItems: [superblock.devItem], chunks };
}

function neededSize({ chunks, end }: Plan, { devid, totalBytes }: DevItem): number {
  const ends = chunks.flatMap(({ stripes, stripeSize }) =>
    stripes.flatMap((stripe) => (stripe.devid === devid ? [stripe.offset + stripeSize] : [])),
  );
  return Math.max(totalBytes, end ?? ends.reduce((a, b) => Math.max(a, b), 0));
}

/** Until the new superblocks are written, the target is no filesystem, neither the old nor the new. */
function empty(target: Device, size: number): void {
  for (const copy of superblockCopies(target)) eraseSuperblock(target, copy);
  target.flush();
  target.resize?.(0);
  target.resize?.(size);
}

/** A seed's blocks become the filesystem's own when its device is merged in. */
function adopt(dump: DumpFile, block: Buffer): void {
  const fsid = metadataUuidOf(dump.superblock);
  if (BlockHeader.get.fsid(block) === fsid || !dump.checksum.isSealed(block)) return;
  BlockHeader.set.fsid(block, 0, fsid);
  dump.checksum.seal(block);
}

async function writePieces(dump: DumpFile, { volume }: Filesystem, { isMerged }: Plan, job: JobOptions): Promise<void> {
  for await (const piece of dump.pieces("restoring")) {
    const { logical, bytes } = piece;
    if (isMerged) for (const block of dump.blocksIn(piece)) adopt(dump, block);
    if (volume.findChunk(logical) && volume.findChunk(logical + bytes.length - 1)) volume.write(bytes, logical);
    else job.onWarning?.(`no chunk holds the ${bytes.length} bytes at ${logical}; only -o restores them`);
  }
}

function commitMerge(dump: DumpFile, filesystem: Filesystem, devItems: readonly DevItem[]): void {
  setDevItems(filesystem, devItems);
  try {
    const transaction = storeLayout(filesystem, dump.chunkTreeUuid ?? NIL_UUID, [
      "metadata-dump",
      "seed",
      "balance",
      "replace",
    ]);
    for (const { key } of filesystem.items(TreeId.DEV_TREE, keysOf(ObjectId.DEV_STATS, ItemType.PERSISTENT_ITEM))) {
      if (!filesystem.devItems.has(key.offset)) transaction.remove(TreeId.DEV_TREE, key);
    }
    transaction.remove(TreeId.DEV_TREE, makeKey(0, ItemType.DEV_REPLACE));
    transaction.commit();
  } catch (error) {
    if (!(error instanceof BtrfsError) || error.code === "io") throw error;
    throw new BtrfsError(error.code, `cannot merge the devices into one: ${error.message}; -m restores each as it was`);
  }
}

/**
 * Replaces what the targets hold. Image files take the size that is needed. With several targets, each becomes one
 * of the devices, by ascending devid; with one, the devices are merged.
 */
export async function restoreImage(
  dump: DumpFile,
  targets: readonly Device[],
  options: RestoreImageOptions = {},
): Promise<void> {
  const layout = plan(dump, targets, options);
  const members = layout.devItems.map((devItem, index) => ({
    device: targets[index] as Device,
    superblock: { ...layout.superblock, devItem },
    size: neededSize(layout, devItem),
  }));
  for (const { device, size } of members) {
    if (device.resize || device.size >= size) continue;
    throw new BtrfsError("no-space", `${device.name} has ${device.size} bytes, and the dump needs ${size}`);
  }
  const filesystem = await assemble(members);
  const { volume } = filesystem;
  for (const chunk of layout.chunks) volume.setChunk(chunk);
  for (const { device, size } of members) empty(device, size);
  await writePieces(dump, filesystem, layout, options);
  if (layout.isMerged) return commitMerge(dump, filesystem, layout.devItems);

  volume.flush();
  // At logical addresses, blocks may lie where the spare superblocks would.
  const copies = options.atLogicalAddresses ? [0] : undefined;
  for (const { device, superblock } of members) writeSuperblock(device, superblock, dump.checksum, copies);
  volume.flush();
}
