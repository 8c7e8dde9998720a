// Finds where the receiver already has the bytes of an extent.
import {
  DiskExtent,
  dataExtentAt,
  type Filesystem,
  fileExtents,
  findExtent,
  hasFlag,
  holdsData,
  InodeFlag,
  ItemType,
  maxBigint,
  minBigint,
  refsOf,
} from "@btrfs-toolbox/core";
import type { Snapshot, Version } from "./snapshot.ts";

/** A range of the file that is being sent, and where else it is. */
export interface Match {
  readonly from: bigint;
  readonly to: bigint;
  readonly snapshot: Snapshot;
  readonly file: Version;
  readonly offset: bigint;
}

/** A range of a file that shows one extent. `origin` is the file offset at which the whole extent would begin. */
export interface Wanted {
  readonly from: bigint;
  readonly to: bigint;
  readonly origin: bigint;
  readonly extent: DiskExtent;
}

/** Bounds the search for one extent. What it misses is sent as data. */
const MAX_REFERENCES = 1024;

export class Clones {
  private readonly filesystem: Filesystem;
  private readonly sources: readonly Snapshot[];

  constructor(
    private readonly snapshot: Snapshot,
    others: readonly Snapshot[],
  ) {
    this.filesystem = snapshot.filesystem;
    // A receiver takes a source with the stream's own UUID for the subvolume that it is making.
    this.sources = [snapshot, ...others.filter(({ identity }) => identity.uuid !== snapshot.identity.uuid)];
  }

  /** By `from`. They may overlap. Inodes are sent in order, and each from its start. */
  find(file: Version, wanted: Wanted): Match[] {
    const matches: Match[] = [];
    for (const [inode, origin] of this.users(wanted.extent)) {
      for (const snapshot of this.sources) {
        const isOwn = snapshot === this.snapshot;
        if (isOwn && (inode > file.id.inode || (inode === file.id.inode && origin >= wanted.origin))) continue;
        const limit = isOwn && inode === file.id.inode ? wanted.from : undefined;
        for (const match of this.matchesIn(snapshot, inode, origin, wanted, limit)) {
          // The kernel refuses to share between a file with checksums and one without.
          if (hasFlag(match.file.item.flags ^ file.item.flags, InodeFlag.NODATASUM)) continue;
          if (match.from === wanted.from && match.to === wanted.to) return [match];
          matches.push(match);
        }
      }
    }
    return matches.sort((a, b) => Number(a.from - b.from));
  }

  /**
   * The inodes and origins that use an extent, in whatever subvolume. Snapshots share a reference along with its
   * leaf, so the tree that it names says little: each source is asked instead.
   */
  private *users({ diskBytenr }: DiskExtent): Generator<readonly [inode: bigint, origin: bigint], void> {
    const extent = findExtent(this.filesystem, diskBytenr);
    if (!extent || (extent.item.refs === 1n && this.sources.length === 1)) return;
    const seen = new Set<string>();
    let examined = 0;
    for (const ref of refsOf(this.filesystem, extent)) {
      if (++examined > MAX_REFERENCES) return;
      const found: [bigint, bigint][] = [];
      if (ref.type === ItemType.EXTENT_DATA_REF) found.push([ref.inode, BigInt.asIntN(64, ref.offset)]);
      if (ref.type === ItemType.SHARED_DATA_REF) {
        const leaf = this.filesystem.blocks.read({ bytenr: ref.parent, level: 0 });
        for (let slot = 0; slot < leaf.count; slot++) {
          if (dataExtentAt(leaf, slot) !== diskBytenr) continue;
          const within = DiskExtent.get.offset(leaf.bytes, leaf.dataStart(slot));
          found.push([leaf.objectidAt(slot), leaf.offsetAt(slot) - within]);
        }
      }
      for (const user of found) {
        if (!seen.has(user.join())) yield user;
        seen.add(user.join());
      }
    }
  }

  private *matchesIn(snapshot: Snapshot, inode: bigint, origin: bigint, wanted: Wanted, limit?: bigint) {
    const shift = origin - wanted.origin;
    const first = maxBigint(0n, wanted.from + shift);
    const last = minBigint(wanted.to + shift, limit ?? wanted.to + shift);
    let file: Version | undefined;
    for (const { start, end, extent } of fileExtents(this.filesystem, { tree: snapshot.tree.id, inode }, first, last)) {
      if (extent.inline || !holdsData(extent) || extent.diskBytenr !== wanted.extent.diskBytenr) continue;
      file ??= snapshot.read(inode);
      if (!file || start - extent.offset !== origin) continue;
      const offset = maxBigint(start, first);
      let stop = minBigint(minBigint(end, last), file.item.size);
      // Part of a sector is shared only from the end of one file to the end of the other.
      if (stop !== file.item.size || stop !== wanted.to + shift) stop -= stop % BigInt(this.filesystem.sectorSize);
      if (offset < stop) yield { from: offset - shift, to: stop - shift, snapshot, file, offset } satisfies Match;
    }
  }
}
