import {
  Compression,
  decodeFileExtent,
  FileExtentType,
  fileExtentLength,
  ItemType,
  pathInSubvolume,
} from "@btrfs-toolbox/core";
import type { View } from "./access/view.ts";

export interface NewExtent {
  readonly inode: bigint;
  readonly fileOffset: bigint;
  readonly length: bigint;
  readonly diskStart: number;
  readonly extentOffset: bigint;
  readonly generation: bigint;
  readonly flags: string[];
  /** In the subvolume. None for a file that is open and has no name. */
  readonly path?: Buffer;
}

/** The parts of a subvolume's files that were written in `generation` or later. */
export function* findNewExtents({ trees, location: { tree } }: View, generation: bigint): Generator<NewExtent, void> {
  let named: { inode: bigint; path?: Buffer } | undefined;
  for (const { key, data } of trees.items(tree, { minGeneration: generation })) {
    const extent = key.type === ItemType.EXTENT_DATA && decodeFileExtent(data);
    if (!extent || extent.generation < generation) continue;
    const inode = key.objectid;
    if (named?.inode !== inode) named = { inode, path: pathInSubvolume(trees, { tree, inode }) };
    const traits = {
      COMPRESS: extent.compression !== Compression.NONE,
      PREALLOC: extent.type === FileExtentType.PREALLOC,
      INLINE: extent.type === FileExtentType.INLINE,
    };
    yield {
      inode,
      fileOffset: key.offset,
      length: fileExtentLength(extent),
      diskStart: extent.inline ? 0 : extent.diskBytenr,
      extentOffset: extent.inline ? 0n : extent.offset,
      generation: extent.generation,
      flags: Object.entries(traits).flatMap(([flag, isSet]) => (isSet ? [flag] : [])),
      path: named.path,
    };
  }
}
