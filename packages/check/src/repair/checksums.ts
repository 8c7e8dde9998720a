import {
  addChecksums,
  checkpoint,
  DiskExtent,
  FileExtentType,
  hasFlag,
  InodeFlag,
  InodeItem,
  inodeKey,
  isFileTree,
  MiB,
  ObjectId,
  RangeSet,
  removeChecksums,
  storedChecksums,
  type Transaction,
  TreeId,
} from "@btrfs-toolbox/core";
import { Inspection } from "../inspection.ts";
import { isReadable } from "../rules/data.ts";
import { dataAddressAt, storedRange } from "../walk/pointers.ts";
import { listRoots } from "../walk/roots.ts";
import { Walker } from "../walk/walker.ts";
import { change, type Mend } from "./step.ts";

const tree = TreeId.CSUM_TREE;

export const mendChecksumItems: Mend = (workshop, findings) =>
  change(workshop, (transaction) => {
    const { checksum, sectorSize } = workshop.filesystem;
    const malformed = findings.flatMap(({ key }) =>
      key ? [{ key, data: Buffer.from(transaction.get(tree, key) ?? []) }] : [],
    );
    for (const { key } of malformed) transaction.remove(tree, key);
    for (const { key, data } of malformed) {
      const [start, count] = [Number(key.offset), Math.floor(data.length / checksum.size)];
      const isUsable =
        key.objectid === ObjectId.EXTENT_CSUM && start % sectorSize === 0 && start < 2 ** 53 && count > 0;
      if (isUsable) {
        removeChecksums(transaction, start, count * sectorSize);
        addChecksums(transaction, start, data.subarray(0, count * checksum.size));
      }
      workshop.say(`${isUsable ? "fitted in" : "removed"} the checksum item for ${key.offset}`);
    }
    // What is stray is known only once the items are in order.
    for (const { logical = 0, length = 0 } of malformed.length > 0 ? [] : findings) {
      removeChecksums(transaction, logical, length);
      workshop.say(`removed the checksums of the ${length} bytes at ${logical}, which hold no data`);
    }
  });

function rangesWithChecksums(inspection: Inspection): RangeSet {
  const ranges = new RangeSet();
  const walker = new Walker(inspection, {
    isShared: () => false,
    block(block, id) {
      for (let slot = 0; isFileTree(id) && block.level === 0 && slot < block.count; slot++) {
        const extent = dataAddressAt(block, slot) === 0 ? undefined : DiskExtent.read(block.dataAt(slot));
        const inode = extent?.type === FileExtentType.REGULAR && inspection.get(id, inodeKey(block.objectidAt(slot)));
        if (!extent || !inode) continue;
        if (!extent.compression && hasFlag(InodeItem.get.flags(inode), InodeFlag.NODATASUM)) continue;
        const [start, length] = storedRange(extent);
        ranges.add(start, start + length);
      }
    },
  });
  for (const root of listRoots(inspection)) walker.walk(root);
  return ranges;
}

/** Where an old checksum picks out one of the copies, that copy is believed. Otherwise the first is. */
function computeChecksums({ committed }: Transaction, logical: number, length: number): Buffer {
  const { volume, checksum, sectorSize } = committed;
  const data = Buffer.allocUnsafe(length);
  volume.read(data, logical);
  const sums = checksum.ofSectors(data, sectorSize);
  for (const run of storedChecksums(committed, logical, length)) {
    for (let at = run.logical; at < run.logical + run.length; at += sectorSize) {
      const [from, to] = [run.logical, logical].map((start) => ((at - start) / sectorSize) * checksum.size) as [
        number,
        number,
      ];
      if (run.sums.compare(sums, to, to + checksum.size, from, from + checksum.size) === 0) continue;
      if (isReadable(committed, at)) run.sums.copy(sums, to, from, from + checksum.size);
    }
  }
  return sums;
}

export const computeAllChecksums: Mend = async (workshop) => {
  const { filesystem, job, say } = workshop;
  const ranges = rangesWithChecksums(new Inspection(filesystem, job));
  const { total } = ranges;
  await change(workshop, (transaction) => {
    for (const { key } of filesystem.items(tree)) {
      transaction.remove(tree, key);
      transaction.breathe();
    }
    let done = 0;
    for (const [start, end] of ranges) {
      for (let at = start; at < end; at += MiB) {
        const length = Math.min(MiB, end - at);
        addChecksums(transaction, at, computeChecksums(transaction, at, length));
        transaction.breathe();
        done += length;
        checkpoint(job, { phase: "computing checksums", unit: "bytes", done, total });
      }
    }
  });
  say(`computed the checksums of ${total} bytes of data`);
};
