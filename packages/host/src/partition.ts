import {
  BtrfsError,
  type Device,
  hasSuperblock,
  type Partition,
  readPartitionTable,
  sliceDevice,
} from "@btrfs-toolbox/core";

/** Where in a whole-disk image the filesystem is. By default, in its only btrfs partition. */
export interface Placement {
  readonly partition?: number;
  readonly offset?: number;
}

function partitionDevice(disk: Device, { number, offset, size }: Partition): Device {
  return sliceDevice(
    disk,
    offset,
    Math.max(0, Math.min(size, disk.size - offset)),
    `${disk.name} (partition ${number})`,
  );
}

/** The part of `disk` that is meant. It is `disk` itself when that is btrfs, or has no partition that is. */
export function selectPartition(disk: Device, { partition, offset }: Placement = {}): Device {
  if (offset !== undefined) {
    if (offset < disk.size) return sliceDevice(disk, offset, disk.size - offset, `${disk.name} (from byte ${offset})`);
    throw new BtrfsError("invalid-argument", `the offset ${offset} is past the end of ${disk.name}, at ${disk.size}`);
  }
  if (partition === undefined && hasSuperblock(disk)) return disk;
  const partitions = readPartitionTable(disk)?.partitions ?? [];
  const numbers = (some: Partition[]): string => some.map(({ number }) => number).join(", ");
  if (partition !== undefined) {
    const chosen = partitions.find(({ number }) => number === partition);
    if (chosen) return partitionDevice(disk, chosen);
    const instead = partitions.length > 0 ? `it has ${numbers(partitions)}` : "it has none";
    throw new BtrfsError("not-found", `${disk.name} has no partition ${partition}: ${instead}`);
  }
  const holding = (copy: number): Partition[] =>
    partitions.filter((one) => hasSuperblock(partitionDevice(disk, one), copy));
  // Where the first superblock is lost, the second still tells which partition to rescue.
  const candidates = holding(0).length > 0 ? holding(0) : holding(1);
  if (candidates.length > 1) {
    const message = `${disk.name} has btrfs in the partitions ${numbers(candidates)}; choose one with --partition`;
    throw new BtrfsError("invalid-argument", message);
  }
  return candidates[0] ? partitionDevice(disk, candidates[0]) : disk;
}
