// A dump that has been read through once, so that restoring it cannot fail half way for what is in it.
import {
  BlockHeader,
  BlockReader,
  CHECKSUM_FIELD_SIZE,
  type Checksum,
  type Chunk,
  checkpoint,
  crc32c,
  DevItem,
  type Device,
  damaged,
  decodeSystemChunks,
  Filesystem,
  ItemType,
  isBlockSize,
  type JobOptions,
  loadChecksum,
  MAGIC,
  makeChunk,
  readU32,
  SUPERBLOCK_OFFSETS,
  SUPERBLOCK_SIZE,
  Superblock,
  TreeId,
  type Uuid,
  u64,
  Volume,
} from "@btrfs-toolbox/core";
import { chunkIn } from "../chunks/scan.ts";
import { unlessDamaged } from "../damage.ts";
import { mapAhead, type Piece, readContainer, readItem, type StoredItem } from "./container.ts";

export interface ReadOptions extends JobOptions {
  readonly threads?: number;
}

/** Has only the blocks that it is given, at their logical addresses. */
class LooseBlocks extends Volume {
  readonly blocks = new Map<number, Buffer>();

  override copyCount(): number {
    return 1;
  }

  override readCopy(into: Uint8Array, logical: number): void {
    const block = this.blocks.get(logical);
    if (!block) throw damaged("it is not in the dump");
    into.set(block);
  }
}

export class DumpFile {
  /** The chunks of the filesystem that was dumped. */
  chunks: readonly Chunk[] = [];
  /** By ascending devid. */
  readonly devItems: DevItem[] = [];
  chunkTreeUuid?: Uuid;
  /** The highest logical address in it. */
  end = 0;

  private constructor(
    private readonly file: Device,
    private readonly items: readonly StoredItem[],
    readonly hasData: boolean,
    readonly superblock: Superblock,
    readonly checksum: Checksum,
    private readonly options: ReadOptions,
  ) {}

  static async open(file: Device, options: ReadOptions = {}): Promise<DumpFile> {
    const { items, hasData } = readContainer(file);
    const first = items.find(({ logical }) => logical === SUPERBLOCK_OFFSETS[0]);
    const bytes = first && (await readItem(file, first)).bytes;
    const superblock = bytes && bytes.length >= SUPERBLOCK_SIZE ? Superblock.read(bytes) : undefined;
    if (superblock?.magic !== MAGIC || !isBlockSize(superblock.nodeSize) || !isBlockSize(superblock.sectorSize)) {
      throw damaged(`the dump ${file.name} has no usable superblock`);
    }
    const rest = items.filter(({ logical }) => logical !== SUPERBLOCK_OFFSETS[0]);
    const dump = new DumpFile(file, rest, hasData, superblock, await loadChecksum(superblock.checksumType), options);
    await dump.survey();
    return dump;
  }

  /** Everything but the superblock. */
  async *pieces(phase: string): AsyncGenerator<Piece, void> {
    const { file, items, options } = this;
    let done = 0;
    for await (const piece of mapAhead(items, options.threads ?? 1, (item) => readItem(file, item))) {
      checkpoint(options, { phase, unit: "items", done: done++, total: items.length });
      // btrfs-progs seals the blocks of a dump with CRC-32C, whatever checksum the filesystem uses.
      for (const block of this.checksum.kind.name === "crc32c" ? [] : this.blocksIn(piece)) {
        if (readU32(block, 0) === crc32c(block.subarray(CHECKSUM_FIELD_SIZE))) this.checksum.seal(block);
      }
      yield piece;
    }
  }

  /** Views of the tree blocks in a piece, which are known by stating their own address. */
  *blocksIn({ logical, bytes }: Piece): Generator<Buffer, void> {
    const { nodeSize } = this.superblock;
    for (let at = 0; at + nodeSize <= bytes.length; at += nodeSize) {
      if (u64.read(bytes, at + BlockHeader.offsetOf.bytenr) === BigInt(logical + at))
        yield bytes.subarray(at, at + nodeSize);
    }
  }

  private async survey(): Promise<void> {
    const volume = new LooseBlocks();
    for await (const piece of this.pieces("reading the dump")) {
      this.end = Math.max(this.end, piece.logical + piece.bytes.length);
      for (const block of this.blocksIn(piece)) {
        if (BlockHeader.get.owner(block) !== TreeId.CHUNK_TREE) continue;
        volume.blocks.set(BlockHeader.get.bytenr(block), Buffer.from(block));
        this.chunkTreeUuid = BlockHeader.get.chunkTreeUuid(block);
      }
    }
    const { superblock, checksum, options } = this;
    const blocks = new BlockReader(volume, superblock.nodeSize, checksum, { fsid: true, generation: true });
    const onUnreadable = ({ message }: Error): void => options.onWarning?.(message);
    for (const item of unlessDamaged(() => decodeSystemChunks(superblock)) ?? [])
      unlessDamaged(() => volume.setChunk(makeChunk(item)));
    for (const item of new Filesystem(superblock, [], blocks).tree(TreeId.CHUNK_TREE).items({ onUnreadable })) {
      if (item.key.type === ItemType.DEV_ITEM) this.devItems.push(DevItem.read(item.data));
      const chunk = chunkIn(item);
      if (chunk) unlessDamaged(() => volume.setChunk(chunk));
    }
    this.chunks = volume.chunks;
  }
}
