// Data by logical address, verified against the checksum tree.
import { damaged } from "../errors.ts";
import { checksumKey, ItemType, ObjectId, TreeId, toAddress } from "../format/index.ts";
import type { Filesystem } from "./filesystem.ts";

/** The checksums of consecutive sectors, end to end. */
export interface ChecksumRun {
  readonly logical: number;
  readonly length: number;
  readonly sums: Buffer;
}

/** What the checksum tree holds for a range of whole sectors, in order. */
export function* storedChecksums(
  filesystem: Filesystem,
  logical: number,
  length: number,
): Generator<ChecksumRun, void> {
  const { sectorSize, checksum } = filesystem;
  const tree = filesystem.tree(TreeId.CSUM_TREE);
  const before = tree.atOrBefore(checksumKey(logical));
  // Most ranges lie within one item, and need no scan.
  const isWithin =
    before !== undefined &&
    before.key.type === ItemType.EXTENT_CSUM &&
    Number(before.key.offset) + (before.data.length / checksum.size) * sectorSize >= logical + length;
  const items = isWithin
    ? [before]
    : tree.items({ min: before?.key ?? checksumKey(logical), max: checksumKey(logical + length - 1) });
  for (const { key, data } of items) {
    if (key.objectid !== ObjectId.EXTENT_CSUM || key.type !== ItemType.EXTENT_CSUM) continue;
    const start = toAddress(key.offset);
    const first = Math.max(0, Math.ceil((logical - start) / sectorSize));
    const end = Math.floor(Math.min(data.length / checksum.size, (logical + length - start) / sectorSize));
    if (first >= end) continue;
    const sums = data.subarray(first * checksum.size, end * checksum.size);
    yield { logical: start + first * sectorSize, length: (end - first) * sectorSize, sums };
  }
}

export interface DataOptions {
  /** Whether a sector without a checksum is an error, as it is in a file that is not NODATASUM. */
  readonly requireChecksums?: boolean;
}

/** Reads whole sectors. One that fails its checksum is taken from another mirror, or rebuilt from parity. */
export function readData(filesystem: Filesystem, into: Buffer, logical: number, options: DataOptions = {}): void {
  const { volume, sectorSize, checksum } = filesystem;
  volume.read(into, logical);
  let verified = 0;
  for (const run of storedChecksums(filesystem, logical, into.length)) {
    verified += run.length;
    const from = run.logical - logical;
    if (checksum.vouchesFor(into.subarray(from, from + run.length), run.sums, sectorSize)) continue;
    for (let done = 0, sumAt = 0; done < run.length; done += sectorSize, sumAt += checksum.size) {
      const at = run.logical + done;
      const sector = into.subarray(at - logical, at - logical + sectorSize);
      if (checksum.matches(sector, run.sums, sumAt)) continue;
      volume.readVerified(sector, at, () => {
        if (!checksum.matches(sector, run.sums, sumAt)) throw damaged(`the data at ${at} has a wrong checksum`);
      });
    }
  }
  if (options.requireChecksums && verified < into.length) throw damaged(`the data at ${logical} lacks checksums`);
}
