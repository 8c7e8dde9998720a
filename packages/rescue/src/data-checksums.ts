// Finding data that disagrees with its checksum, and accepting it as it is.
import {
  Backrefs,
  type BtrfsError,
  checkpoint,
  checksumKey,
  damaged,
  extentAround,
  type Filesystem,
  ItemType,
  inodeLinks,
  isUnreadable,
  type JobOptions,
  joinPath,
  keysOf,
  ObjectId,
  pathInSubvolume,
  type Transaction,
  TreeId,
  toAddress,
} from "@btrfs-toolbox/core";

/** One sector. Mirrors are numbered from 1; with parity, the later ones are the ways to rebuild it. */
export interface Mismatch {
  readonly logical: number;
  readonly mirrorCount: number;
  readonly badMirrors: number[];
}

export interface AffectedFile {
  readonly subvolume: bigint;
  readonly path: Buffer;
}

const SECTORS_AT_ONCE = 256;

function failureOf(read: () => void): BtrfsError | undefined {
  try {
    read();
    return undefined;
  } catch (error) {
    if (!isUnreadable(error)) throw error;
    return error;
  }
}

/** What is on a missing device is not counted as bad. `bytes` is scratch space of the run's length. */
function mismatchesIn(filesystem: Filesystem, start: number, sums: Buffer, bytes: Buffer): Mismatch[] {
  const { volume, sectorSize, checksum } = filesystem;
  const found = new Map<number, Mismatch>();
  const mirrorCount = volume.copyCount(start);
  for (let copy = 0; copy < mirrorCount; copy++) {
    const isWhole = !failureOf(() => volume.readCopy(bytes, start, copy));
    for (let at = 0; at < bytes.length; at += sectorSize) {
      const logical = start + at;
      const sector = bytes.subarray(at, at + sectorSize);
      const failure = isWhole ? undefined : failureOf(() => volume.readCopy(sector, logical, copy));
      if (
        failure ? failure.code === "missing-device" : checksum.matches(sector, sums, (at / sectorSize) * checksum.size)
      )
        continue;
      found.set(logical, { logical, mirrorCount, badMirrors: [...(found.get(logical)?.badMirrors ?? []), copy + 1] });
    }
  }
  return [...found.values()].sort((a, b) => a.logical - b.logical);
}

/** Reads every mirror of all data that has a checksum. */
export function* findMismatches(filesystem: Filesystem, job: JobOptions = {}): Generator<Mismatch, void> {
  const { volume, sectorSize, checksum } = filesystem;
  const buffer = Buffer.allocUnsafe(SECTORS_AT_ONCE * sectorSize);
  let done = 0;
  for (const { key, data } of filesystem.items(TreeId.CSUM_TREE, keysOf(ObjectId.EXTENT_CSUM, ItemType.EXTENT_CSUM))) {
    const start = toAddress(key.offset);
    const end = start + Math.floor(data.length / checksum.size) * sectorSize;
    for (let logical = start; logical < end; ) {
      checkpoint(job, { phase: "reading data", unit: "bytes", done });
      const chunk = volume.chunkAt(logical);
      const bytes = buffer.subarray(0, Math.min(end, chunk.start + chunk.length) - logical);
      yield* mismatchesIn(filesystem, logical, data.subarray(((logical - start) / sectorSize) * checksum.size), bytes);
      logical += bytes.length;
      done += bytes.length;
    }
  }
}

/** Every name of every file that shows the sector at `logical`. */
export function affectedFiles(filesystem: Filesystem, logical: number): AffectedFile[] {
  const extent = extentAround(filesystem, logical);
  if (!extent) return [];
  const backrefs = new Backrefs(filesystem);
  const within = BigInt(logical - extent.start);
  const files = new Map<string, AffectedFile>();
  for (const { leaf, key, extent: shown } of backrefs.dataUses(extent)) {
    if (shown.compression === 0 && (within < shown.offset || within >= shown.offset + shown.numBytes)) continue;
    for (const tree of backrefs.rootsOfBlock(leaf)) {
      if (filesystem.findRoot(tree)?.item.refs === 0) continue;
      for (const { parent, index, name } of inodeLinks(filesystem, { tree, inode: key.objectid })) {
        const directory = pathInSubvolume(filesystem, { tree, inode: parent });
        if (directory) files.set(`${tree} ${parent} ${index}`, { subvolume: tree, path: joinPath(directory, name) });
      }
    }
  }
  return [...files.values()];
}

/** Makes a sector's checksum that of what one mirror holds. No data is written. */
export function acceptMirror(transaction: Transaction, logical: number, mirror: number): void {
  const { filesystem } = transaction;
  const { volume, sectorSize, checksum } = filesystem;
  const sector = Buffer.allocUnsafe(sectorSize);
  volume.readCopy(sector, logical, mirror - 1);
  const item = filesystem.tree(TreeId.CSUM_TREE).atOrBefore(checksumKey(logical));
  const at = item ? ((logical - toAddress(item.key.offset)) / sectorSize) * checksum.size : 0;
  if (!item || at >= item.data.length) throw damaged(`the data at ${logical} has no checksum`);
  const sums = Buffer.from(item.data);
  checksum.digest(sector, sums, at);
  transaction.put(TreeId.CSUM_TREE, item.key, sums);
  transaction.breathe();
}
