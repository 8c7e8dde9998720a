// Writes the new filesystem into the source's free space, all but its superblocks.
import {
  alignUp,
  BtrfsError,
  type BuiltFilesystem,
  buildFilesystem,
  checkpoint,
  type Device,
  formatSize,
  MiB,
  OutOfSpaceError,
  type Progress,
  RangeSet,
  sum,
} from "@btrfs-toolbox/core";
import { newContents } from "./contents.ts";
import { HeldWrites } from "./held-writes.ts";
import { type Layout, layouts } from "./layout.ts";
import { imageFile } from "./saved-image.ts";
import type { SourceFilesystem } from "./source/source.ts";
import { HEAD_SIZE } from "./switch.ts";

import type { Target } from "./target.ts";

const FILES_PER_REPORT = 256;
/** More than any metadata needs. */
const IMAGINARY_SPACE = 2 ** 44;

class Conversion {
  private readonly size: number;
  /** The start is saved even where it is free, since the switch is undone from there. */
  private readonly kept: RangeSet;

  constructor(
    private readonly device: Device,
    private readonly source: SourceFilesystem,
    private readonly target: Target,
  ) {
    this.size = source.summary.blockCount * source.summary.blockSize;
    this.kept = new RangeSet(source.used);
    this.kept.add(0, Math.min(HEAD_SIZE, this.size));
  }

  run(): BuiltFilesystem {
    let roomiest: Layout | undefined;
    for (const layout of layouts(this.kept, this.size)) {
      try {
        return this.build(layout, this.size, this.target);
      } catch (error) {
        if (!(error instanceof OutOfSpaceError)) throw error;
        roomiest = layout;
      }
    }
    const missing = `${formatSize(this.shortfall(roomiest as Layout))} more is needed, in pieces of at least 64KiB`;
    const remedy = "delete some files, or enlarge the filesystem";
    throw new BtrfsError("no-space", `${this.device.name} has too little free space: ${missing}; ${remedy}`);
  }

  /** Lays the filesystem out on a device that goes on past its end, to see how much it would take there. */
  private shortfall({ inPlace, unallocated }: Layout): number {
    const start = alignUp(this.size, MiB);
    const beyond = { inPlace, unallocated: new RangeSet([[start, start + IMAGINARY_SPACE]]) };
    const { groups } = this.build(beyond, start + IMAGINARY_SPACE, { ...this.target, dryRun: true, shrink: true });
    const needed = sum(groups.slice(inPlace.chunks.length), ({ chunk }) => chunk.length);
    return Math.max(MiB, needed - unallocated.total);
  }

  private build({ inPlace, unallocated }: Layout, size: number, target: Target): BuiltFilesystem {
    const { inodeCount, freeInodes } = this.source.summary;
    let files = 0;
    const onFile = (): void => {
      if (files++ % FILES_PER_REPORT !== 0) return;
      checkpoint(target, {
        phase: "reading inodes",
        unit: "items",
        done: files,
        total: inodeCount - freeInodes || undefined,
      });
    };
    const image = imageFile(this.device, this.size, this.kept, target.clock.now());
    const { top, rules } = newContents(this.source, image, { ...target, onFile });
    const device = new HeldWrites(this.device);
    // The builder counts bytes as it meets files, but here they are read only for their checksums, later.
    let isFitted = false;
    const settings = {
      ...target,
      members: [{ device, uuid: target.clock.newUuid("device 1"), size, free: unallocated }],
      inPlace,
      onProgress: (progress: Progress) => isFitted && target.onProgress?.(progress),
      onFitted() {
        isFitted = true;
        device.release();
      },
    };
    try {
      return buildFilesystem(settings, top, rules);
    } finally {
      device.close();
    }
  }
}

/** Nothing is written until the whole source has been read and the result is known to fit. */
export function buildInFreeSpace(device: Device, source: SourceFilesystem, target: Target): BuiltFilesystem {
  return new Conversion(device, source, target).run();
}
