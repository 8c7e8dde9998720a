// Looks through the metadata chunks for blocks that may be, or once were, the root of a tree.
import {
  BlockGroupFlag,
  checkpoint,
  compareBigints,
  type Filesystem,
  hasFlag,
  type JobOptions,
  MAX_LEVEL,
  type Superblock,
  scanChunk,
  sum,
  TreeId,
} from "@btrfs-toolbox/core";

export interface RootCandidate {
  readonly bytenr: number;
  readonly generation: bigint;
  readonly level: number;
  /** Whether it has the generation and level that the superblock expects. */
  readonly matches: boolean;
}

export interface FindRootOptions extends JobOptions {
  readonly tree: bigint;
  readonly minGeneration?: bigint;
  readonly minLevel?: number;
  /** Go on after finding the root that the superblock expects. */
  readonly all?: boolean;
}

/** What the superblock knows of a tree's root. */
export function expectedRoot(superblock: Superblock, tree: bigint): { generation?: bigint; level?: number } {
  if (tree === TreeId.ROOT_TREE) return { generation: superblock.generation, level: superblock.rootLevel };
  if (tree === TreeId.CHUNK_TREE)
    return { generation: superblock.chunkRootGeneration, level: superblock.chunkRootLevel };
  if (tree === TreeId.TREE_LOG) return { generation: superblock.generation + 1n, level: superblock.logRootLevel };
  return tree === TreeId.UUID_TREE ? { generation: superblock.uuidTreeGeneration } : {};
}

/** The highest blocks of each generation, newest first. */
export function findRoots(filesystem: Filesystem, options: FindRootOptions): RootCandidate[] {
  const { tree, minGeneration = 0n, minLevel = 0 } = options;
  const expected = expectedRoot(filesystem.superblock, tree);
  const kind = tree === TreeId.CHUNK_TREE ? BlockGroupFlag.SYSTEM : BlockGroupFlag.METADATA;
  const chunks = filesystem.volume.chunks.filter(({ type }) => hasFlag(type, kind));
  const total = sum(chunks, ({ length }) => length);
  const highest = new Map<bigint, RootCandidate[]>();
  let scanned = 0;
  const onWindow = (done: number): void =>
    checkpoint(options, { phase: "scanning", unit: "bytes", done: scanned + done, total });
  search: for (const chunk of chunks) {
    for (const { owner, bytenr, generation, level } of scanChunk(filesystem.blocks, chunk, onWindow)) {
      if (owner !== tree || generation < minGeneration || level < minLevel || level > MAX_LEVEL) continue;
      const matches = generation === expected.generation && level === expected.level;
      const candidate = { bytenr, generation, level, matches };
      const peers = highest.get(generation);
      const peerLevel = peers?.[0]?.level ?? -1;
      if (level === peerLevel) peers?.push(candidate);
      else if (level > peerLevel) highest.set(generation, [candidate]);
      if (matches && !options.all) break search;
    }
    scanned += chunk.length;
  }
  return [...highest.values()].flat().sort((a, b) => compareBigints(b.generation, a.generation) || b.bytenr - a.bytenr);
}
