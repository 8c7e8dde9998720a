// Changing the checksum algorithm: the data's in one transaction, then the tree blocks' in place, then the superblock's.
import {
  addChecksums,
  BtrfsError,
  CHECKSUM_KINDS,
  type Checksum,
  type ChecksumKind,
  checkpoint,
  checksumKey,
  type Filesystem,
  firstItem,
  hasFlag,
  type Item,
  ItemType,
  isUnreadable,
  type JobOptions,
  keysOf,
  loadChecksum,
  loadTransitionalChecksum,
  MiB,
  makeKey,
  ObjectId,
  readData,
  requireWritable,
  SuperFlag,
  type Transaction,
  TreeId,
  toAddress,
  transact,
} from "@btrfs-toolbox/core";
import { requireRewritable, rewriteBlocks } from "./rewrite-blocks.ts";

const { CHANGING_DATA_CSUM, CHANGING_META_CSUM } = SuperFlag;
const { CSUM_TREE, ROOT_TREE } = TreeId;
const allow = ["changing-checksum"] as const;
/** In the root tree while a change is under way. Its offset is the new type. */
const CHANGE_ITEMS = keysOf(ObjectId.CSUM_CHANGE, ItemType.TEMPORARY_ITEM);
/** Where btrfs-progs keeps the new checksums, lowest address first, until it has deleted the old. */
const STAGED_ITEMS = keysOf(ObjectId.CSUM_CHANGE, ItemType.EXTENT_CSUM);

function endOf({ key, data }: Item, checksum: Checksum, sectorSize: number): number {
  return toAddress(key.offset) + Math.floor(data.length / checksum.size) * sectorSize;
}

/** btrfs-progs ends by giving the staged items the usual key, one by one. Only the data tells those from old ones. */
function isAlreadyNew({ volume, sectorSize }: Filesystem, { key, data }: Item, next: Checksum): boolean {
  const sector = Buffer.allocUnsafe(sectorSize);
  const logical = toAddress(key.offset);
  for (let copy = 0; copy < volume.copyCount(logical); copy++) {
    volume.readCopy(sector, logical, copy);
    if (data.length >= next.size && next.matches(sector, data)) return true;
  }
  return false;
}

function convertRange(transaction: Transaction, start: number, end: number, next: Checksum): void {
  const { committed, filesystem } = transaction;
  for (let at = start; at < end; at += 4 * MiB) {
    const data = Buffer.allocUnsafe(Math.min(4 * MiB, end - at));
    try {
      readData(committed, data, at);
    } catch (cause) {
      if (!isUnreadable(cause)) throw cause;
      throw new BtrfsError(
        cause.code,
        `${cause.message}, and a new one would hide that; 'btrfs scrub' names the file`,
        { cause },
      );
    }
    addChecksums(transaction, at, next.ofSectors(data, filesystem.sectorSize), next);
  }
}

/** All or nothing, so that data which fails its old checksum leaves the filesystem as it was. */
function convertData(transaction: Transaction, next: Checksum, job: JobOptions): void {
  const { committed, filesystem } = transaction;
  const { sectorSize, checksum: old, superblock } = filesystem;
  const isResuming = hasFlag(superblock.flags, CHANGING_DATA_CSUM);
  let stagedEnd = 0;
  for (const item of committed.items(CSUM_TREE, STAGED_ITEMS)) stagedEnd = endOf(item, next, sectorSize);
  let done = 0;
  for (const item of committed.items(CSUM_TREE, keysOf(ObjectId.EXTENT_CSUM, ItemType.EXTENT_CSUM))) {
    const [start, end] = [toAddress(item.key.offset), endOf(item, old, sectorSize)];
    if (isResuming && start >= stagedEnd && isAlreadyNew(filesystem, item, next)) continue;
    transaction.remove(CSUM_TREE, item.key);
    convertRange(transaction, Math.max(start, stagedEnd), end, next);
    transaction.breathe();
    done += end - start;
    checkpoint(job, { phase: "checksumming data", unit: "bytes", done, total: superblock.bytesUsed });
  }
  for (const { key, data } of committed.items(CSUM_TREE, STAGED_ITEMS)) {
    transaction.remove(CSUM_TREE, key);
    transaction.put(CSUM_TREE, checksumKey(toAddress(key.offset)), data);
    transaction.breathe();
  }
  transaction.put(ROOT_TREE, makeKey(ObjectId.CSUM_CHANGE, ItemType.TEMPORARY_ITEM, next.kind.type), Buffer.alloc(0));
  superblock.flags = (superblock.flags | CHANGING_META_CSUM) & ~CHANGING_DATA_CSUM;
}

export async function changeChecksum(filesystem: Filesystem, kind: ChecksumKind, job: JobOptions = {}): Promise<void> {
  const { name, blocks, members } = filesystem;
  requireWritable(filesystem, allow);
  const pending = firstItem(filesystem, ROOT_TREE, CHANGE_ITEMS)?.key.offset;
  const isMarked = members.some(({ superblock }) => hasFlag(superblock.flags, CHANGING_DATA_CSUM | CHANGING_META_CSUM));
  const current = filesystem.superblock.checksumType;
  const goal = Number(pending ?? current);
  if (isMarked && goal !== kind.type) {
    throw new BtrfsError("busy", `${name} is half way to ${CHECKSUM_KINDS[goal]?.name}; finish that change first`);
  }
  if (current === kind.type && !isMarked && pending === undefined) {
    throw new BtrfsError("invalid-argument", `${name} already uses ${kind.name}`);
  }

  const next = await loadChecksum(kind.type);
  if (current !== kind.type) {
    requireRewritable(filesystem, job);
    if (!hasFlag(filesystem.superblock.flags, CHANGING_META_CSUM)) {
      await transact(filesystem, (transaction) => convertData(transaction, next, job), { allow });
    }
    blocks.checksum = await loadTransitionalChecksum(current);
    rewriteBlocks(filesystem, next, () => {}, job);
  }
  blocks.checksum = next;
  const finish = (transaction: Transaction): void => {
    transaction.removeAll(ROOT_TREE, CHANGE_ITEMS);
    transaction.touch();
    filesystem.superblock.checksumType = kind.type;
    filesystem.superblock.flags &= ~(CHANGING_DATA_CSUM | CHANGING_META_CSUM);
  };
  await transact(filesystem, finish, { allow });
}
