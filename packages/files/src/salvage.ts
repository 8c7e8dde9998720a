// Reads files from a damaged filesystem: whatever else is broken, what is there comes out.
import {
  type BtrfsError,
  type DataRange,
  type DirEntry,
  damaged,
  decodeDirEntries,
  decodeFileExtent,
  type FileContents,
  FileReader,
  type Filesystem,
  FileType,
  fileExtentLength,
  holdsData,
  InodeAccess,
  type InodeId,
  InodeItem,
  type Item,
  ItemType,
  isUnreadable,
  keysOf,
  Mode,
  maxBigint,
  minBigint,
  nameIn,
  storedChecksums,
  sum,
  type Xattr,
} from "@btrfs-toolbox/core";

export interface SalvageListener {
  /** A part of the current file or directory is lost. The reading goes on unless this throws. */
  onLoss(error: BtrfsError): void;
  /** The current file's bytes are given as they are, since their checksums are lost. */
  onUnverified(): void;
}

/** The failure of `action`, if what it reads is damaged or gone. */
function failureOf(action: () => void): BtrfsError | undefined {
  try {
    action();
    return undefined;
  } catch (error) {
    if (isUnreadable(error)) return error;
    throw error;
  }
}

class SalvageReader extends FileReader {
  constructor(
    filesystem: Filesystem,
    id: InodeId,
    inode: InodeItem,
    private readonly listener: SalvageListener,
  ) {
    super(filesystem, id, inode);
  }

  override *ranges(): Generator<DataRange, void> {
    const { filesystem, id, inode, listener } = this;
    const { min, max } = keysOf(id.inode, ItemType.EXTENT_DATA);
    let covered = 0n;
    for (const { key, data } of filesystem.tree(id.tree).items({ min, max, onUnreadable: listener.onLoss })) {
      let found: DataRange | undefined;
      const failure = failureOf(() => {
        const extent = decodeFileExtent(data);
        const [offset, end] = [
          maxBigint(key.offset, covered),
          minBigint(key.offset + fileExtentLength(extent), inode.size),
        ];
        if (!holdsData(extent) || end <= offset) return;
        this.validate(extent);
        found = { offset, length: Number(end - offset) };
        covered = end;
        this.latest = { start: key.offset, end, extent };
      });
      if (failure) listener.onLoss(failure);
      if (found) yield found;
    }
  }

  /** What cannot be read is zeros, sector by sector. */
  override read(into: Buffer, offset: bigint): void {
    const failure = failureOf(() => super.read(into, offset));
    if (!failure) return;
    this.listener.onLoss(failure);
    const { sectorSize } = this.filesystem;
    for (let at = 0; at < into.length; at += sectorSize) {
      const sector = into.subarray(at, at + sectorSize);
      if (failureOf(() => super.read(sector, offset + BigInt(at)))) sector.fill(0);
    }
  }

  /** A sector with a wrong checksum in every copy is kept as it is stored: most of it is usually right. */
  protected override readSectors(into: Buffer, logical: number): void {
    const failure = failureOf(() => super.readSectors(into, logical));
    if (!failure) return;
    const { filesystem, listener } = this;
    const { sectorSize, volume } = filesystem;
    const summed = this.summedLength(logical, into.length);
    if (summed === 0) {
      volume.read(into, logical);
      listener.onUnverified();
    } else if (into.length === sectorSize) {
      listener.onLoss(failure);
      volume.read(into, logical);
    } else {
      for (let at = 0; at < into.length; at += sectorSize)
        this.readSectors(into.subarray(at, at + sectorSize), logical + at);
    }
  }

  private summedLength(logical: number, length: number): number {
    try {
      return sum(storedChecksums(this.filesystem, logical, length), (run) => run.length);
    } catch (error) {
      if (isUnreadable(error) || (error as BtrfsError).code === "not-found") return 0;
      throw error;
    }
  }
}

export class SalvageAccess extends InodeAccess {
  constructor(
    filesystem: Filesystem,
    private readonly listener: SalvageListener,
  ) {
    super(filesystem);
  }

  /** Without its inode item, a file or directory is still known by its name and its extents. */
  override inode(id: InodeId, entry?: DirEntry): InodeItem {
    try {
      return super.inode(id);
    } catch (error) {
      const type = nameIn<number>(FileType, entry?.type ?? FileType.DIR);
      if (!isUnreadable(error) || (type !== "DIR" && type !== "FILE")) throw error;
      const held =
        type === "DIR"
          ? keysOf(id.inode, ItemType.DIR_ITEM, ItemType.DIR_INDEX)
          : keysOf(id.inode, ItemType.EXTENT_DATA);
      let last: Item | undefined;
      for (last of this.filesystem.tree(id.tree).items({ ...held, onUnreadable: () => {} }));
      if (!last) throw error;
      // The top directory's attributes are not worth stopping for.
      if (entry) this.listener.onLoss(damaged(`${error.message}, so its size and attributes are guessed`));
      const size = type === "DIR" ? 0n : last.key.offset + fileExtentLength(decodeFileExtent(last.data));
      return InodeItem.read(
        InodeItem.encode({ mode: type === "DIR" ? Mode.DIR | 0o700 : Mode.FILE | 0o600, nlink: 1, size }),
      );
    }
  }

  /** Each name is stored twice. The second list is read only if the first falls short of the directory's size. */
  override *list(directory: InodeId, { size }: InodeItem): Generator<DirEntry, void> {
    let failure: BtrfsError | undefined;
    const tree = this.filesystem.tree(directory.tree);
    function* entries(type: number): Generator<DirEntry, void> {
      const onUnreadable = (error: BtrfsError): void => {
        failure = error;
      };
      for (const { data } of tree.items({ ...keysOf(directory.inode, type), onUnreadable }))
        yield* decodeDirEntries(data);
    }
    // A directory's size is twice the length of its names.
    let unlisted = Number(size);
    for (const entry of entries(ItemType.DIR_INDEX)) {
      unlisted -= 2 * entry.name.length;
      yield entry;
    }
    if (unlisted === 0 && size > 0n) return;
    const listed = new Set(Array.from(entries(ItemType.DIR_INDEX), ({ name }) => name.toString("latin1")));
    for (const entry of entries(ItemType.DIR_ITEM)) {
      if (listed.has(entry.name.toString("latin1"))) continue;
      unlisted -= 2 * entry.name.length;
      yield entry;
    }
    if (failure && unlisted !== 0) throw damaged(`some of its names are lost: ${failure.message}`);
  }

  override xattrs(id: InodeId): Xattr[] {
    const { min, max } = keysOf(id.inode, ItemType.XATTR_ITEM);
    const range = { min, max, onUnreadable: this.listener.onLoss };
    return [...this.filesystem.tree(id.tree).items(range)].flatMap(({ data }) => decodeDirEntries(data));
  }

  override contents(id: InodeId, inode: InodeItem): FileContents {
    return new SalvageReader(this.filesystem, id, inode, this.listener);
  }
}
