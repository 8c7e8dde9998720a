// Carries out a plan on an image, with a commit after each step.
import {
  BtrfsError,
  type Chunk,
  checkpoint,
  damaged,
  dropDeletedSubvolumes,
  ExtentMove,
  type Filesystem,
  firstItem,
  Incompat,
  type JobOptions,
  keysOf,
  MiB,
  ObjectId,
  removeSpaceCacheFiles,
  sum,
  type Transaction,
  TreeId,
  transact,
} from "@btrfs-toolbox/core";
import { type Goal, inPouringOrder, mustMove, type Step } from "../space/goal.ts";
import { type Extent, extentsIn, imageLayout, kindOf } from "../space/layout.ts";
import { makePlan, noRoom } from "../space/plan.ts";
import { type CopyOptions, copyChunk, copyRanges } from "./copy.ts";

/** For one commit. Until it, the old blocks take room beside the new. */
const MAX_EXTENTS = 16_384;
const MAX_BLOCK_BYTES = 32 * MiB;

export interface RelocateOptions extends JobOptions {
  /** Starts the message of a failure. */
  readonly subject: string;
  readonly copiesData: boolean;
}

const isNoSpace = (error: unknown): boolean => error instanceof BtrfsError && error.code === "no-space";

/** The most redundant profile of each kind is kept for new chunks, also where too few devices are left for it. */
export function keepRedundancy({ filesystem, chunks }: Transaction): void {
  if (filesystem.missingDevices.length === 0) return;
  for (const chunk of filesystem.volume.chunks.toSorted((a, b) => a.profile.tolerates - b.profile.tolerates)) {
    chunks.targetProfiles.set(kindOf(chunk), chunk.profile);
  }
}

class Relocation {
  /** How many of the groups that were asked for have moved. */
  moved = 0;
  private readonly waiting: Set<number>;
  private readonly copying: CopyOptions;
  private done = 0;
  private total = 0;
  private batchSize = MAX_EXTENTS;

  constructor(
    private readonly filesystem: Filesystem,
    private readonly goal: Goal,
    private readonly options: RelocateOptions,
  ) {
    this.waiting = new Set(goal.moving);
    this.copying = { copiesData: options.copiesData, onCopied: (bytes) => this.advance(bytes) };
  }

  /** A plan is followed until the trees need a chunk that it did not foresee. Then the rest is planned again. */
  async run(): Promise<void> {
    let steps = this.plan();
    if (steps.length > 0 && (await this.clearTheWay())) steps = this.plan();
    for (let stalls = 0; steps.length > 0; steps = this.plan()) {
      const waited = this.waiting.size;
      const reached = this.done;
      try {
        if (await this.follow(steps)) return;
      } catch (error) {
        stalls = this.waiting.size < waited || this.done > reached ? 0 : stalls + 1;
        if (!isNoSpace(error) || stalls > 1) throw error;
      }
    }
  }

  /** As with the kernel, a feature goes with the last chunk that needs it. */
  async dropUnusedFeatures(): Promise<void> {
    const { filesystem } = this;
    const needed = filesystem.volume.chunks.reduce((flags, { profile }) => flags | profile.incompat, 0n);
    const unused = (Incompat.RAID56 | Incompat.RAID1C34) & ~needed;
    if (!filesystem.hasIncompat(unused)) return;
    await this.change((transaction) => {
      filesystem.superblock.incompatFlags &= ~unused;
      transaction.touch();
    });
  }

  private plan(): readonly Step[] {
    const { steps, shortfalls } = makePlan(imageLayout(this.filesystem), { ...this.goal, moving: this.waiting });
    if (shortfalls.length > 0) throw noRoom(this.options.subject, shortfalls);
    this.total = this.done + sum(steps, ({ bytes }) => bytes);
    return steps;
  }

  /** Extents cannot be traced to the old space cache, or through a subvolume that is half dropped. */
  private async clearTheWay(): Promise<boolean> {
    const { filesystem } = this;
    const hasCache = firstItem(filesystem, TreeId.ROOT_TREE, keysOf(ObjectId.FREE_SPACE)) !== undefined;
    const isDropping = [...filesystem.roots()].some(({ item }) => item.refs === 0);
    if (hasCache) await this.change(removeSpaceCacheFiles);
    if (isDropping) await this.change(dropDeletedSubvolumes);
    return hasCache || isDropping;
  }

  private async follow(steps: readonly Step[]): Promise<boolean> {
    const { volume, zoneSize } = this.filesystem;
    for (const step of steps) {
      this.advance(0);
      const { action, chunk } = step;
      const expected = volume.chunks.length + (action === "create" ? 1 : action === "pour" ? -1 : 0);
      if (step.action === "pour") await this.pour(step);
      else if (action === "create") await this.change(({ space }) => void space.addGroup(chunk));
      else {
        if (action === "restripe") copyChunk(this.filesystem, chunk, this.copying);
        await this.change(({ space }) => space.restripeGroup(chunk));
      }
      if (action !== "create" && this.waiting.delete(chunk.start)) this.moved++;
      if (volume.chunks.length !== expected && !zoneSize && step !== steps.at(-1)) return false;
    }
    return true;
  }

  private async pour(step: Step & { action: "pour" }): Promise<void> {
    const { filesystem } = this;
    const { chunk } = step;
    for (let previous = Infinity; ; ) {
      const extents = inPouringOrder([...extentsIn(filesystem, filesystem.nodeSize, chunk)], step.largestFirst);
      if (extents.length === 0) break;
      if (extents.length >= previous) {
        throw damaged(`nothing points to the extent at ${extents[0]?.start}; run 'btrfs check'`);
      }
      const reached = this.done;
      try {
        await this.change((transaction) => this.moveSome(transaction, step, extents.slice(0, this.batchSize)), chunk);
        previous = extents.length;
      } catch (error) {
        this.done = reached;
        if (!isNoSpace(error) || Math.min(this.batchSize, extents.length) === 1) throw error;
        this.batchSize = Math.ceil(Math.min(this.batchSize, extents.length) / 4);
      }
    }
    await this.change(({ space }) => space.removeGroup(chunk), chunk);
  }

  private moveSome(transaction: Transaction, { into }: Step & { action: "pour" }, extents: readonly Extent[]): void {
    const { filesystem, space, committed } = transaction;
    const move = new ExtentMove(transaction);
    const reserve = (length: number): number | undefined => {
      // A batch keeps to one zone: the allocator closes the zone that it leaves, and the batch is not yet written.
      const [first] = move.ranges;
      if (transaction.zoning && !first) return space.reserve("DATA", length)[0];
      for (const start of transaction.zoning && first ? [first.to] : into) {
        const range = space.groupAt(start).reserve(length, length, filesystem.sectorSize, 0);
        if (range) return range[0];
      }
      return undefined;
    };
    let blockBytes = 0;
    for (const [index, { start, length, generation }] of extents.entries()) {
      if (move.blockCount * filesystem.nodeSize > MAX_BLOCK_BYTES) break;
      if (generation !== undefined) {
        move.addBlock(start);
        blockBytes += length;
        continue;
      }
      const to = reserve(length);
      if (to !== undefined) move.addData(start, to);
      else if (index > 0) break;
      else throw new BtrfsError("no-space", `${this.options.subject}: no room is left for the extent at ${start}`);
    }
    copyRanges(committed, move.ranges, this.copying);
    move.apply();
    this.advance(blockBytes);
  }

  private change(action: (transaction: Transaction) => void, emptied?: Chunk): Promise<void> {
    const { filesystem, goal } = this;
    const prepared = (transaction: Transaction): void => {
      const { chunks, space } = transaction;
      keepRedundancy(transaction);
      for (const [devid, limit] of goal.sizes) chunks.deviceLimits.set(devid, limit);
      for (const [kind, profile] of goal.conversions ?? []) chunks.targetProfiles.set(kind, profile);
      if (emptied) space.closed.add(emptied.start);
      // What a zone takes cannot be taken back, so nothing goes into a group that is still to move.
      for (const chunk of emptied && transaction.zoning ? filesystem.volume.chunks : []) {
        if (kindOf(chunk) === kindOf(emptied as Chunk) && mustMove({ ...goal, moving: this.waiting }, chunk))
          space.closed.add(chunk.start);
      }
      action(transaction);
    };
    return transact(filesystem, prepared, { allow: ["missing-device"] });
  }

  private advance(bytes: number): void {
    this.done += bytes;
    checkpoint(this.options, {
      phase: "moving",
      unit: "bytes",
      done: this.done,
      total: Math.max(this.done, this.total),
    });
  }
}

/** Gives how many of `goal.moving` moved. Too little room is found before anything is written. */
export async function relocate(filesystem: Filesystem, goal: Goal, options: RelocateOptions): Promise<number> {
  const relocation = new Relocation(filesystem, goal, options);
  await relocation.run();
  await relocation.dropUnusedFeatures();
  return relocation.moved;
}
