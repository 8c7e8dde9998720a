// From logical addresses to the places on the devices.
import {
  cellOf,
  contiguousLength,
  type Filesystem,
  ItemType,
  type Key,
  type Location,
  locateCell,
  locateCopies,
  makeKey,
  TreeId,
  toAddress,
} from "@btrfs-toolbox/core";

export interface LogicalRange {
  readonly logical: number;
  readonly length: number;
}

export interface Mapping extends LogicalRange, Location {
  /** From 1. With parity, mirror 2 is P and mirror 3 is Q. */
  readonly mirror: number;
  /** Absent when the device is missing. */
  readonly device?: string;
}

const isExtent = ({ type }: Key): boolean => type === ItemType.EXTENT_ITEM || type === ItemType.METADATA_ITEM;

/** The parts of a range that are in use, one for each extent. */
export function* allocatedParts(
  filesystem: Filesystem,
  { logical, length }: LogicalRange,
): Generator<LogicalRange, void> {
  const tree = filesystem.tree(TreeId.EXTENT_TREE);
  const end = Math.min(logical + length, Number.MAX_SAFE_INTEGER);
  // An extent that starts earlier may reach into the range.
  const from = tree.atOrBefore(makeKey(logical, 0))?.key.objectid ?? logical;
  for (const { key } of tree.items({ min: makeKey(from, 0), max: makeKey(end, 0) })) {
    if (!isExtent(key)) continue;
    const start = toAddress(key.objectid);
    const size = key.type === ItemType.METADATA_ITEM ? filesystem.nodeSize : toAddress(key.offset);
    const first = Math.max(start, logical);
    if (start + size > first) yield { logical: first, length: Math.min(start + size, end) - first };
  }
}

/** Where a range within one chunk lies: all of mirror 1, then the next. */
export function mapRange({ volume }: Filesystem, { logical, length }: LogicalRange): Mapping[] {
  const mappings: Mapping[] = [];
  for (let at = logical; at < logical + length; ) {
    const chunk = volume.chunkAt(at);
    const piece = Math.min(contiguousLength(chunk, at), logical + length - at);
    const parity = Array.from({ length: chunk.profile.parity }, (_, index) =>
      locateCell(chunk, { ...cellOf(chunk, at), column: chunk.dataStripes + index }),
    );
    for (const [index, location] of [...locateCopies(chunk, at), ...parity].entries()) {
      const device = volume.devices.get(location.devid)?.name;
      mappings.push({ mirror: index + 1, logical: at, length: piece, ...location, device });
    }
    at += piece;
  }
  return mappings.sort((a, b) => a.mirror - b.mirror);
}
