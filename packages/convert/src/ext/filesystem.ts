// ext2, ext3 and ext4 as a file source.
import {
  BtrfsError,
  type Device,
  type FileAttributes,
  type FileSource,
  type JobOptions,
  Mode,
  modeType,
  readU32,
  type SourceEntry,
  untilZero,
  type Xattr,
} from "@btrfs-toolbox/core";
import { hasFileType, MAX_LINK_TARGET } from "../source/attributes.ts";
import { Blocks, damageOf } from "../source/blocks.ts";
import { MappedContents } from "../source/contents.ts";
import type { SourceFilesystem } from "../source/source.ts";
import { mapBlocks } from "./block-map.ts";
import { readExtDirectory } from "./directory.ts";
import { readGroups } from "./groups.ts";
import { ExtFlag, ExtInode } from "./inode.ts";
import { ExtIncompat, type ExtSuperblock, RoCompat, readExtSuperblock } from "./superblock.ts";
import { inlineRemainder, readExtXattrs } from "./xattrs.ts";

const ROOT_INODE = 2;
const MMP_RELEASED = 0xff4d4d50;

class ExtEntry implements SourceEntry {
  constructor(
    readonly name: Buffer,
    private readonly number: number,
    private readonly parent: ExtInode,
    private readonly position: number,
  ) {}

  open(): FileSource {
    const { number, parent } = this;
    const { superblock, blocks } = parent.volume;
    if (number < superblock.firstInode) throw parent.damage(`lists the reserved inode ${number}`);
    const inode = new ExtInode(parent.volume, number);
    if (modeType(inode.mode) === Mode.DIR) blocks.claimDirectory(number, parent.number, this.position);
    return new ExtFile(inode);
  }
}

class ExtFile implements FileSource {
  readonly attributes: FileAttributes;
  readonly linkId?: string;

  constructor(private readonly inode: ExtInode) {
    if (!hasFileType(inode.mode)) throw inode.damage("is of no known type");
    this.attributes = inode.attributes();
    if (inode.links > 1 && modeType(inode.mode) !== Mode.DIR) this.linkId = String(inode.number);
  }

  xattrs(): Xattr[] {
    return readExtXattrs(this.inode);
  }

  *entries(): Generator<SourceEntry, void> {
    let position = 0;
    for (const { name, inode } of readExtDirectory(this.inode)) yield new ExtEntry(name, inode, this.inode, position++);
  }

  linkTarget(): Buffer {
    const { size, map } = this.inode;
    if (size === 0 || size > MAX_LINK_TARGET) throw this.inode.damage(`is a link of ${size} bytes`);
    return size < map.length ? map.subarray(0, size) : this.contents().readAll();
  }

  contents(): MappedContents {
    const { inode } = this;
    if (!(inode.flags & ExtFlag.INLINE_DATA)) return mapBlocks(inode);
    const contents = new MappedContents(inode.volume.blocks, inode.size, (what) => inode.damage(what));
    contents.addBytes(0, Buffer.concat([inode.map, inlineRemainder(inode)]));
    return contents;
  }
}

/** On shared storage, only this block tells that another machine has the filesystem mounted. */
function requireReleased({ incompat, mmpBlockLow, mmpBlockHigh }: ExtSuperblock, blocks: Blocks): void {
  if (!(incompat & ExtIncompat.MMP)) return;
  if (readU32(blocks.readUncached(mmpBlockHigh * 2 ** 32 + mmpBlockLow), 4) === MMP_RELEASED) return;
  throw new BtrfsError("busy", `${blocks.device.name} is in use by another machine; unmount it there, or run e2fsck`);
}

export function openExt(device: Device, { onWarning }: JobOptions = {}): SourceFilesystem {
  const damage = damageOf(device, "'e2fsck -f'");
  const superblock = readExtSuperblock(device, damage);
  const { label, uuid, blockSize, blockCount, inodeCount, freeInodes } = superblock;
  const blocks = new Blocks(device, blockSize, blockCount, damage);
  requireReleased(superblock, blocks);
  const root = new ExtInode({ superblock, blocks, inodeTables: readGroups(superblock, blocks) }, ROOT_INODE);
  if (modeType(root.mode) !== Mode.DIR) throw damage("its root is not a directory");
  if (superblock.roCompat & RoCompat.VERITY) onWarning?.("files under fs-verity become ordinary files");
  return {
    summary: { type: "ext2", label: untilZero(label), uuid, blockSize, blockCount, inodeCount, freeInodes },
    used: blocks.used,
    root: new ExtFile(root),
  };
}
