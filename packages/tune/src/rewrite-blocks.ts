// Rewriting every tree block where it lies. Only a block's first sector changes, so a torn write harms nothing.
import {
  BlockError,
  BtrfsError,
  type Checksum,
  cellOf,
  checkpoint,
  ExtentFlag,
  extentsIn,
  type Filesystem,
  hasFlag,
  isSeed,
  type JobOptions,
  requireOverwritable,
  type TreeBlock,
} from "@btrfs-toolbox/core";

function* everyBlock(filesystem: Filesystem, job: JobOptions, phase: string): Generator<TreeBlock, void> {
  let done = 0;
  for (const { start, length, item } of extentsIn(filesystem)) {
    done += length;
    if (!hasFlag(item.flags, ExtentFlag.TREE_BLOCK)) continue;
    checkpoint(job, { phase, unit: "bytes", done, total: filesystem.superblock.bytesUsed });
    yield readCurrent(filesystem, start, item.generation);
  }
}

/** A mirror that missed a write has a sound but older block, which must not replace the others. */
function readCurrent({ blocks }: Filesystem, bytenr: number, generation: bigint): TreeBlock {
  try {
    return blocks.read({ bytenr, generation });
  } catch (error) {
    if (error instanceof BlockError && error.flaw.kind === "generation") return blocks.read({ bytenr });
    throw error;
  }
}

/** Finds, before anything is written, what would leave the rewriting stuck half way. */
export function requireRewritable(filesystem: Filesystem, job: JobOptions): void {
  requireOverwritable(filesystem, "changing every tree block");
  const seed = filesystem.members.find(({ superblock }) => isSeed(superblock));
  if (seed)
    throw new BtrfsError(
      "read-only",
      `part of the filesystem is on the seed ${seed.device.name}; remove that device first`,
    );
  for (const _ of everyBlock(filesystem, job, "reading metadata"));
}

/** Every copy is written, also of a block that looks done: an interrupted run may have reached only one of them. */
export function rewriteBlocks(
  filesystem: Filesystem,
  checksum: Checksum,
  edit: (bytes: Buffer) => void,
  job: JobOptions,
): void {
  const { volume } = filesystem;
  // All blocks of a row are read before any is written: new parity would seal in a neighbour's damage.
  let row: TreeBlock[] = [];
  let rowName = "";
  const writeRow = (): void => {
    for (const block of row) {
      const bytes = Buffer.from(block.bytes);
      edit(bytes);
      checksum.seal(bytes);
      volume.write(bytes, block.bytenr);
    }
    row = [];
  };
  for (const block of everyBlock(filesystem, job, "rewriting metadata")) {
    const chunk = volume.chunkAt(block.bytenr);
    const name = `${chunk.start} ${cellOf(chunk, block.bytenr).row}`;
    if (name !== rowName) writeRow();
    rowName = name;
    row.push(block);
  }
  writeRow();
  filesystem.blocks.forget();
}
