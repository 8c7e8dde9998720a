// reiserfs 3.5 and 3.6 as a file source.
import {
  type Device,
  type FileAttributes,
  type FileContents,
  type FileSource,
  Mode,
  modeType,
  type SourceEntry,
  untilZero,
  type Xattr,
} from "@btrfs-toolbox/core";
import { MAX_LINK_TARGET } from "../source/attributes.ts";
import { Blocks, damageOf } from "../source/blocks.ts";
import type { SourceFilesystem } from "../source/source.ts";
import { type ReiserEntry, ReiserObject } from "./object.ts";
import { readBitmaps, readReiserSuperblock, requireEmptyJournal } from "./superblock.ts";
import { ReiserTree } from "./tree.ts";
import { PRIVATE_DIRECTORY, XattrStore } from "./xattrs.ts";

const ROOT_KEY = { locality: 1, id: 2 };
/** In the superblock: the inode flags have been cleared once, and can be believed. */
const FLAGS_CLEARED = 0x1;

interface ReiserVolume {
  readonly tree: ReiserTree;
  readonly xattrs: XattrStore;
  readonly trustsFlags: boolean;
}

class ReiserFile implements FileSource {
  readonly attributes: FileAttributes;
  readonly linkId?: string;

  constructor(
    private readonly volume: ReiserVolume,
    private readonly object: ReiserObject,
  ) {
    this.attributes = object.attributes;
    if (object.links > 1 && modeType(this.attributes.mode) !== Mode.DIR) this.linkId = String(object.key.id);
  }

  xattrs(): Xattr[] {
    return this.volume.xattrs.of(this.object);
  }

  *entries(): Generator<SourceEntry, void> {
    let count = 0;
    for (const entry of this.object.entries()) {
      if (this.object.key.id === ROOT_KEY.id && entry.name.equals(PRIVATE_DIRECTORY)) continue;
      const position = count++;
      yield { name: entry.name, open: () => this.openChild(entry, position) };
    }
  }

  linkTarget(): Buffer {
    const contents = this.object.contents();
    // The size of a 3.5 link may include padding.
    const target = contents.size <= MAX_LINK_TARGET ? untilZero(contents.readAll()) : undefined;
    if (!target?.length) throw this.object.damage(`is a link of ${contents.size} bytes`);
    return target;
  }

  contents(): FileContents {
    return this.object.contents();
  }

  private openChild(entry: ReiserEntry, position: number): FileSource {
    const { tree, trustsFlags } = this.volume;
    const child = new ReiserObject(tree, entry, trustsFlags);
    if (modeType(child.attributes.mode) === Mode.DIR)
      tree.blocks.claimDirectory(entry.id, this.object.key.id, position);
    return new ReiserFile(this.volume, child);
  }
}

export function openReiserfs(device: Device): SourceFilesystem {
  const damage = damageOf(device, "reiserfsck");
  const superblock = readReiserSuperblock(device, damage);
  const { label, uuid, blockSize, blockCount } = superblock;
  const blocks = new Blocks(device, blockSize, blockCount, damage);
  requireEmptyJournal(superblock, blocks);
  readBitmaps(superblock, blocks);
  const tree = new ReiserTree(blocks, superblock.rootBlock);
  const trustsFlags = (superblock.flags & FLAGS_CLEARED) !== 0;
  const root = new ReiserObject(tree, ROOT_KEY, trustsFlags);
  if (modeType(root.attributes.mode) !== Mode.DIR) throw damage("its root is not a directory");
  blocks.claimDirectory(ROOT_KEY.id, ROOT_KEY.locality, 0);
  return {
    summary: { type: "reiserfs", label: untilZero(label), uuid, blockSize, blockCount, inodeCount: 0, freeInodes: 0 },
    used: blocks.used,
    root: new ReiserFile({ tree, xattrs: new XattrStore(tree, root), trustsFlags }, root),
  };
}
