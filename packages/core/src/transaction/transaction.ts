import { Filesystem, type KeyRange, setRoot, Tree, TreeEditor } from "../btree/index.ts";
import { type Clock, reproducibleClock, sourceDateEpoch, systemClock } from "../clock.ts";
import { BtrfsError, damaged } from "../errors.ts";
import {
  ItemType,
  type Key,
  MIN_KEY,
  makeKey,
  RootItem,
  showKey,
  showTree,
  type TreeBlock,
  TreeId,
  type Uuid,
} from "../format/index.ts";
import { MiB } from "../numbers.ts";
import type { Range } from "../range-set.ts";
import type { Chunk } from "../volume/index.ts";
import { Blocks } from "./blocks.ts";
import { Chunks } from "./chunks.ts";
import { type Obstacle, requireWritable } from "./gate.ts";
import { advanceSuperblock, publishSuperblock } from "./publish.ts";
import { Quota } from "./quota.ts";
import { Refs } from "./refs.ts";
import { Space } from "./space.ts";
import { Zoning } from "./zoning.ts";

export interface TransactionOptions {
  /** The states that the caller is there to mend. */
  readonly allow?: readonly Obstacle[];
  /** What is in use of a chunk, for a caller that knows better than the extent tree. */
  readonly occupied?: (chunk: Chunk) => Iterable<Range>;
  /** What new blocks are stamped with, for a caller that has no chunk tree to take it from. */
  readonly chunkTreeUuid?: Uuid;
  /** Unwritten tree blocks are written out early once they take this much memory. */
  readonly maxDirtyBytes?: number;
}

const MAX_QUEUED_REFS = 16_384;

/**
 * Changes to a filesystem. Readers of `filesystem` see them at once; the devices show none of them until `commit`,
 * after which the same object carries on with the next generation. After an error, only `abort` is safe.
 */
export class Transaction {
  /** The filesystem as of the last commit. */
  committed: Filesystem;
  clock: Clock;
  readonly blocks: Blocks;
  readonly editor: TreeEditor;
  readonly refs: Refs;
  readonly chunks: Chunks;
  readonly space: Space;
  readonly quota: Quota;
  /** Present on a zoned filesystem. */
  readonly zoning?: Zoning;
  private committedChunks: readonly Chunk[] = [];
  private hasChanges = false;

  constructor(
    readonly filesystem: Filesystem,
    readonly options: TransactionOptions = {},
  ) {
    requireWritable(filesystem, options.allow);
    this.committed = this.rememberCommitted();
    this.clock = this.makeClock();
    this.blocks = new Blocks(this);
    this.editor = new TreeEditor(this.blocks);
    this.refs = new Refs(this);
    this.chunks = new Chunks(this);
    this.space = new Space(this);
    this.quota = new Quota(this);
    if (filesystem.zoneSize) this.zoning = new Zoning(this, filesystem.zoneSize);
  }

  get generation(): bigint {
    return this.committed.superblock.generation + 1n;
  }

  get(tree: bigint, key: Key): Buffer | undefined {
    return this.filesystem.tree(tree).get(key);
  }

  /** Inserts an item, or replaces the one with its key. References to extents are the caller's to change. */
  put(tree: bigint, key: Key, data: Buffer): void {
    this.hasChanges = true;
    this.editor.put(this.filesystem.tree(tree), key, data);
  }

  /** For an item that a sound filesystem cannot have yet. */
  insert(tree: bigint, key: Key, data: Buffer): void {
    if (this.get(tree, key)) throw damaged(`${showTree(tree)} already has the item ${showKey(key)}; run 'btrfs check'`);
    this.put(tree, key, data);
  }

  remove(tree: bigint, key: Key): boolean {
    const existed = this.editor.remove(this.filesystem.tree(tree), key);
    this.hasChanges ||= existed;
    return existed;
  }

  removeAll(tree: bigint, range: KeyRange): void {
    for (const { key } of this.filesystem.items(tree, range)) this.remove(tree, key);
  }

  /** Makes the next commit happen even if no tree has changed, for a change to `filesystem.superblock`. */
  touch(): void {
    this.hasChanges = true;
  }

  /** Makes an empty tree, or one whose root is a copy of `source`'s. The commit fills in where its root is. */
  createTree(id: bigint, item: Partial<RootItem> = {}, source?: Tree): Tree {
    const { filesystem, blocks, generation } = this;
    if (filesystem.findRoot(id)) throw new BtrfsError("exists", `${showTree(id)} exists already`);
    const tree = new Tree(id, filesystem.blocks, { bytenr: 0 });
    const root: TreeBlock = source ? blocks.duplicate(tree, source.rootBlock()) : blocks.create(tree, 0);
    if (source) this.refs.changeChildren(root, { root: id }, 1);
    setRoot(tree, root);
    filesystem.trees.set(id, tree);
    const data = RootItem.encode({ refs: 1, ...item, ...tree.root, generationV2: generation });
    this.put(TreeId.ROOT_TREE, makeKey(id, ItemType.ROOT_ITEM, source ? generation : 0n), data);
    return tree;
  }

  updateRoot(id: bigint, changes: Partial<RootItem>): void {
    const entry = this.filesystem.findRoot(id);
    if (!entry) throw new BtrfsError("not-found", `${showTree(id)} does not exist`);
    const item = { ...entry.item, ...changes };
    this.put(TreeId.ROOT_TREE, entry.key, RootItem.encode({ ...item, generationV2: item.generation }));
  }

  /**
   * Call between the steps of a long job, at a point where every new data extent has its reference. It keeps memory
   * bounded without committing, so the job is still all or nothing.
   */
  breathe(): void {
    const { filesystem, options } = this;
    if (this.refs.queued > MAX_QUEUED_REFS) this.refs.apply();
    if (filesystem.blocks.dirty.size * filesystem.nodeSize > (options.maxDirtyBytes ?? 64 * MiB)) this.writeOut();
  }

  /** Writes the unwritten blocks, after which they may be shared. */
  writeOut(): void {
    this.refs.apply();
    this.blocks.writeDirty();
  }

  /**
   * Whether a job that may commit here should: it has given up so many blocks that, without getting them back,
   * it could run out of room.
   */
  get wantsCommit(): boolean {
    const { pinnedBytes } = this.blocks;
    const expected = pinnedBytes + this.refs.queued * 512;
    return (
      expected > 256 * MiB ||
      (expected > 16 * this.filesystem.nodeSize && !this.space.hasRoom("METADATA", 2 * expected))
    );
  }

  /** Does nothing when nothing has changed. */
  commit(): void {
    const { filesystem, blocks, editor } = this;
    if (!this.hasChanges && filesystem.blocks.dirty.size === 0 && this.refs.queued === 0 && !this.space.hasUnrecorded)
      return;
    // The superblock's generation is the root tree's.
    editor.ownPath(filesystem.tree(TreeId.ROOT_TREE), MIN_KEY);
    this.refs.apply();
    this.quota.record();
    editor.merges = false;
    // Each of these changes trees that the others describe. It ends once all the blocks that they touch are our own.
    do {
      this.chunks.record();
      this.refs.apply();
      this.space.record();
      this.recordRoots();
    } while (
      this.chunks.hasUnrecorded ||
      this.refs.queued > 0 ||
      this.space.hasUnrecorded ||
      blocks.changedTrees.size > 0
    );
    editor.merges = true;
    this.chunks.finish();
    blocks.writeDirty();
    this.zoning?.settle();
    advanceSuperblock(filesystem, this.generation);
    publishSuperblock(filesystem);

    this.committed = this.rememberCommitted();
    this.clock = this.makeClock();
    this.space.startTransaction();
    this.quota.forgetChanges();
    blocks.pinnedBytes = 0;
    this.hasChanges = false;
    this.zoning?.resetFreeZones();
  }

  /** Takes `filesystem` back to the last commit, and ends this object's use. */
  abort(): void {
    const { filesystem, committed } = this;
    const { blocks, volume, devItems } = filesystem;
    blocks.dirty.clear();
    blocks.forget();
    for (const { start } of [...volume.chunks]) volume.removeChunk(start);
    for (const chunk of this.committedChunks) volume.setChunk(chunk);
    devItems.clear();
    for (const [devid, item] of committed.devItems) devItems.set(devid, item);
    filesystem.superblock = { ...committed.superblock };
    filesystem.resetTrees();
    this.zoning?.abort();
  }

  private recordRoots(): void {
    const { changedTrees } = this.blocks;
    for (const [tree, growth] of [...changedTrees]) {
      changedTrees.delete(tree);
      const entry = this.filesystem.trees.get(tree.id) === tree && this.filesystem.findRoot(tree.id);
      if (!entry) continue;
      const bytesUsed = entry.item.bytesUsed + BigInt(growth);
      this.updateRoot(tree.id, { ...tree.root, bytesUsed: bytesUsed < 0n ? 0n : bytesUsed });
    }
  }

  private rememberCommitted(): Filesystem {
    const { filesystem } = this;
    const committed = new Filesystem({ ...filesystem.superblock }, filesystem.members, filesystem.blocks);
    // They are not the superblock's when the filesystem was opened from a backup root.
    for (const id of [TreeId.ROOT_TREE, TreeId.CHUNK_TREE]) committed.tree(id).root = filesystem.tree(id).root;
    for (const [devid, item] of filesystem.devItems) committed.devItems.set(devid, item);
    this.committedChunks = [...filesystem.volume.chunks];
    return committed;
  }

  private makeClock(): Clock {
    const epoch = sourceDateEpoch();
    return epoch === undefined
      ? systemClock
      : reproducibleClock(epoch, `${this.filesystem.superblock.fsid} ${this.generation}`);
  }
}

/** Runs `action` and commits. If either fails, the filesystem is as of the last commit, on the devices and in memory. */
export async function transact<T>(
  filesystem: Filesystem,
  action: (transaction: Transaction) => T | Promise<T>,
  options?: TransactionOptions,
): Promise<T> {
  const transaction = new Transaction(filesystem, options);
  try {
    const result = await action(transaction);
    transaction.commit();
    return result;
  } catch (error) {
    transaction.abort();
    throw error;
  }
}
