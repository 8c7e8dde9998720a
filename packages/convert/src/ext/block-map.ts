// Where an inode's blocks lie: by an extent tree, or by the older direct and indirect block numbers.
import { rawCrc32c, readU32, struct, u16, u32 } from "@btrfs-toolbox/core";
import { MappedContents } from "../source/contents.ts";
import { ExtFlag, type ExtInode } from "./inode.ts";

const Header = struct({ magic: u16, count: u16, capacity: u16, depth: u16, generation: u32 });
const Index = struct({ fileBlock: u32, childLow: u32, childHigh: u16, unused: u16 });
const Extent = struct({ fileBlock: u32, length: u16, startHigh: u16, startLow: u32 });
const EXTENT_MAGIC = 0xf30a;
const MAX_DEPTH = 5;
/** A greater length marks an extent that is allocated but unwritten. */
const MAX_WRITTEN_LENGTH = 32768;
const DIRECT_BLOCKS = 12;

class BlockMapper {
  readonly contents: MappedContents;
  private visited?: Set<number>;
  private mapped = 0;

  constructor(private readonly inode: ExtInode) {
    this.contents = new MappedContents(inode.volume.blocks, inode.size, (what) => inode.damage(what));
  }

  walkExtents(node: Buffer, expectedDepth?: number): void {
    const { inode } = this;
    const [count, depth] = [Header.get.count(node), Header.get.depth(node)];
    const end = Header.size + Header.get.capacity(node) * Extent.size;
    const isSound = Header.get.magic(node) === EXTENT_MAGIC && end <= node.length && count <= Header.get.capacity(node);
    if (!isSound || depth > MAX_DEPTH || depth !== (expectedDepth ?? depth))
      throw inode.damage("has a bad extent tree");
    if (
      expectedDepth !== undefined &&
      inode.seed !== undefined &&
      rawCrc32c(inode.seed, node, 0, end) !== readU32(node, end)
    ) {
      throw inode.damage("has an extent block with a wrong checksum");
    }
    for (let index = 0, at = Header.size; index < count; index++, at += Extent.size) {
      if (depth > 0) {
        const child = Index.get.childHigh(node, at) * 2 ** 32 + Index.get.childLow(node, at);
        this.walkExtents(this.readOnce(child), depth - 1);
      } else if (Extent.get.length(node, at) <= MAX_WRITTEN_LENGTH) {
        const start = Extent.get.startHigh(node, at) * 2 ** 32 + Extent.get.startLow(node, at);
        this.add(Extent.get.fileBlock(node, at), Extent.get.length(node, at), start);
      }
    }
  }

  walkBlockNumbers(map: Buffer): void {
    let fileBlock = 0;
    for (let slot = 0; slot < DIRECT_BLOCKS + 3; slot++) {
      const depth = Math.max(0, slot - DIRECT_BLOCKS + 1);
      const span = (this.inode.volume.blocks.size / 4) ** depth;
      this.follow(readU32(map, slot * 4), fileBlock, span);
      fileBlock += span;
    }
  }

  /** `block` leads to the `span` blocks of the file from `fileBlock` on. */
  private follow(block: number, fileBlock: number, span: number): void {
    const { size } = this.inode.volume.blocks;
    if (block === 0 || fileBlock * size >= this.inode.size) return;
    if (span === 1) {
      this.add(fileBlock, 1, block);
      return;
    }
    const numbers = this.readOnce(block);
    const childSpan = span / (size / 4);
    for (let slot = 0; slot < size / 4; slot++) {
      this.follow(readU32(numbers, slot * 4), fileBlock + slot * childSpan, childSpan);
    }
  }

  private add(fileBlock: number, count: number, block: number): void {
    const { blocks } = this.inode.volume;
    blocks.requireUsed(block, count);
    this.mapped += count;
    if (this.mapped > blocks.count) throw this.inode.damage("has more blocks than the filesystem");
    this.contents.addBlocks(fileBlock * blocks.size, count * blocks.size, block * blocks.size);
  }

  private readOnce(block: number): Buffer {
    this.visited ??= new Set();
    if (this.visited.has(block)) throw this.inode.damage(`uses block ${block} twice`);
    this.visited.add(block);
    return this.inode.volume.blocks.read(block);
  }
}

/** The contents of an inode that has no inline data. */
export function mapBlocks(inode: ExtInode): MappedContents {
  const mapper = new BlockMapper(inode);
  if (inode.flags & ExtFlag.EXTENTS) mapper.walkExtents(inode.map);
  else mapper.walkBlockNumbers(inode.map);
  return mapper.contents;
}
