import { CompatRo, hasFlag, Incompat, type Superblock, TreeId } from "../format/index.ts";
import { checkpoint } from "../job.ts";
import { sum } from "../numbers.ts";
import type { Range } from "../range-set.ts";
import { writeSuperblock } from "../volume/index.ts";
import { DataExtents } from "./data-extents.ts";
import { DataStore } from "./data-store.ts";
import { DataSums } from "./data-sums.ts";
import { DataWriter } from "./data-writer.ts";
import type { FileTree } from "./file-tree.ts";
import { ItemLog } from "./item-log.ts";
import { emptyDirectory } from "./listing.ts";
import { noRules, type PathRule } from "./path-rules.ts";
import { makePlan, type NewBlockGroup, type Plan } from "./plan.ts";
import { quotaTree, rootTree, uuidTree } from "./root-trees.ts";
import { RunWriter } from "./run-writer.ts";
import type { BuildSettings } from "./settings.ts";
import { type BuildSource, SourceWalk } from "./source-walk.ts";
import { DataSpace } from "./space.ts";
import { blockGroupTree, chunkTree, deviceTree, extentTree, freeSpaceTree } from "./space-trees.ts";
import { makeSuperblocks } from "./superblock.ts";
import { type ItemProducer, type LeafPacker, measureTree, type TreeSize, TreeWriter } from "./tree-writer.ts";

/** A filesystem that lacks only its superblocks. */
export interface BuiltFilesystem {
  /** One for each member. With `shrink`, its device item says how much of the member is needed. */
  readonly superblocks: readonly Superblock[];
  readonly groups: readonly NewBlockGroup[];
  readonly inodes: number;
  /** What was taken from the files, what it takes as data, and what the trees take. Copies are not counted. */
  readonly sourceBytes: number;
  readonly dataBytes: number;
  readonly metadataBytes: number;
}

type PlanProducer = (packer: LeafPacker, plan: Plan) => void;

/** Builds one filesystem. Contents may be given to `data` first, for a source that cannot be read in any order. */
export class FilesystemBuilder {
  readonly data: DataStore;
  private readonly log = new ItemLog();
  private readonly space: DataSpace;
  private readonly writer: RunWriter;
  private readonly sums: DataSums;
  private readonly extents: DataExtents;

  constructor(private readonly settings: BuildSettings) {
    this.space = new DataSpace(settings);
    this.writer = new RunWriter(this.space.volume);
    this.sums = new DataSums(settings, this.space.volume);
    this.extents = new DataExtents(settings);
    const dataWriter = new DataWriter(settings, this.space, this.writer, this.sums);
    this.data = new DataStore(settings, this.log, dataWriter, this.extents, this.space.inPlace);
  }

  /** Writes everything but the superblocks, and does not flush. Without a source, the filesystem is empty. */
  build(source?: BuildSource, rules: PathRule = noRules()): BuiltFilesystem {
    const { settings, extents } = this;
    const empty = emptyDirectory(settings.clock.now());
    const walk = new SourceWalk(settings, this.log, this.data, extents);
    const subvolumes = walk.run(TreeId.FS_TREE, source ?? empty, rules);
    const fileTrees = [...subvolumes, ...walk.run(TreeId.DATA_RELOC_TREE, empty, noRules())];
    this.writer.drain();
    this.space.releaseEnds();
    extents.settle();

    const { used, summed } = extents.coverage();
    const contents = this.contentTrees(fileTrees, summed);
    const describers = this.describingTrees(fileTrees);
    const plan = this.settlePlan(used, contents, describers);
    const hasDefault = subvolumes.some(({ facts }) => facts.isDefault);
    const superblocks = makeSuperblocks(settings, plan, hasDefault);
    settings.onFitted?.();
    if (!settings.dryRun) this.writeTrees(plan, new Map([...contents, ...describers]));
    const dataBytes = sum(used, ([start, end]) => end - start);
    return {
      superblocks,
      groups: plan.groups,
      inodes: sum(subvolumes, (tree) => tree.inodeCount),
      sourceBytes: this.data.bytesDone,
      dataBytes,
      metadataBytes: sum(plan.groups, (group) => group.used) - dataBytes,
    };
  }

  close(): void {
    this.log.close();
    this.sums.close();
  }

  /** The trees whose sizes are known before anything is placed. */
  private contentTrees(fileTrees: FileTree[], summed: Range[]): Map<bigint, ItemProducer> {
    const trees = new Map<bigint, ItemProducer>(
      fileTrees.map((tree) => [tree.facts.id, (packer) => tree.produce(packer)]),
    );
    const total = sum(summed, ([start, end]) => end - start);
    let done = 0;
    const onItem = (length: number): void => {
      done += length;
      checkpoint(this.settings, { phase: "writing checksums", unit: "bytes", done, total });
    };
    return trees.set(TreeId.CSUM_TREE, (packer) => this.sums.produce(packer, summed, onItem));
  }

  private describingTrees(fileTrees: FileTree[]): Map<bigint, PlanProducer> {
    const { settings, extents } = this;
    const facts = fileTrees.map((tree) => tree.facts);
    const trees = new Map<bigint, PlanProducer>([
      [TreeId.CHUNK_TREE, chunkTree],
      [TreeId.ROOT_TREE, (packer, plan) => rootTree(packer, plan, settings, facts)],
      [TreeId.DEV_TREE, deviceTree],
      [TreeId.EXTENT_TREE, (packer, plan) => extentTree(packer, plan, settings, extents)],
      [TreeId.UUID_TREE, (packer) => uuidTree(packer, facts)],
    ]);
    if (hasFlag(settings.compatRo, CompatRo.FREE_SPACE_TREE)) trees.set(TreeId.FREE_SPACE_TREE, freeSpaceTree);
    if (hasFlag(settings.compatRo, CompatRo.BLOCK_GROUP_TREE)) trees.set(TreeId.BLOCK_GROUP_TREE, blockGroupTree);
    if (settings.quota || hasFlag(settings.incompat, Incompat.SIMPLE_QUOTA)) {
      const ids = facts.map(({ id }) => id).filter((id) => id !== TreeId.DATA_RELOC_TREE);
      trees.set(TreeId.QUOTA_TREE, (packer, plan) => quotaTree(packer, plan, settings, ids, extents));
    }
    return trees;
  }

  /** Trees only ever grow from one round to the next, so the rounds end. */
  private settlePlan(data: Range[], contents: Map<bigint, ItemProducer>, describers: Map<bigint, PlanProducer>): Plan {
    const { settings } = this;
    const chunkTreeUuid = settings.clock.newUuid("chunk tree");
    const sizes = new Map<bigint, TreeSize>(Array.from(describers.keys(), (id) => [id, { items: 0, leaves: 1 }]));
    for (const [id, produce] of contents) sizes.set(id, measureTree(settings.nodeSize, produce));
    for (;;) {
      const plan = { ...makePlan(settings, this.space, data, sizes), chunkTreeUuid };
      let isSettled = true;
      for (const [id, produce] of describers) {
        const planned = sizes.get(id) as TreeSize;
        const { items, leaves } = measureTree(settings.nodeSize, (packer) => produce(packer, plan));
        isSettled &&= items === planned.items && leaves <= planned.leaves;
        sizes.set(id, { items, leaves: Math.max(leaves, planned.leaves) });
      }
      if (isSettled) return plan;
    }
  }

  private writeTrees(plan: Plan, producers: Map<bigint, PlanProducer>): void {
    const { volume } = this.space;
    for (const { chunk } of plan.groups) volume.setChunk(chunk);
    const writer = new TreeWriter(this.settings, plan.chunkTreeUuid, this.writer);
    for (const [id, tree] of plan.trees) writer.write(tree, (packer) => producers.get(id)?.(packer, plan));
    this.writer.drain();
  }
}

/** Writes a whole filesystem but for its superblocks. Throws an `OutOfSpaceError` if the members are too small. */
export function buildFilesystem(settings: BuildSettings, source?: BuildSource, rules?: PathRule): BuiltFilesystem {
  const builder = new FilesystemBuilder(settings);
  try {
    return builder.build(source, rules);
  } finally {
    builder.close();
  }
}

/** The step that makes it a filesystem. What was built is durable before any superblock is written. */
export function commitFilesystem({ members, checksum }: BuildSettings, { superblocks }: BuiltFilesystem): void {
  for (const { device } of members) device.flush();
  for (const [index, { device }] of members.entries())
    writeSuperblock(device, superblocks[index] as Superblock, checksum);
  for (const { device } of members) device.flush();
}
