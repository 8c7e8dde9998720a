// Finds steps for one way of reaching a goal, by taking them on a model.
import {
  alignUp,
  BlockGroupFlag,
  blockGroupKindLabel,
  type Chunk,
  GiB,
  MiB,
  makeChunk,
  rowLength,
  sum,
} from "@btrfs-toolbox/core";
import { type Goal, inPouringOrder, isShrinking, type Step, targetProfile } from "./goal.ts";
import { type Extent, holdsTrees, kindOf, type Layout, type LayoutGroup } from "./layout.ts";
import { type Group, isWithin, type Limits, SpaceModel } from "./model.ts";

const freeIn = (groups: readonly LayoutGroup[]): number => sum(groups, ({ chunk, used }) => chunk.length - used);

/** Free space that the groups of one kind need, for their trees to be changed by us and by the kernel after us. */
function reserveFor(kind: bigint, groups: readonly LayoutGroup[]): number {
  if (kind === BlockGroupFlag.DATA) return 0;
  if (kind === BlockGroupFlag.SYSTEM) return 2 * MiB;
  const treeBytes = kind === BlockGroupFlag.METADATA ? sum(groups, ({ used }) => used) : 0;
  return Math.max(16 * MiB, Math.min(512 * MiB, Math.floor(treeBytes / 4)));
}

/** What finds no room at first may find it once the others have moved. Gives those that never do. */
function untilStuck(groups: Group[], attempt: (group: Group) => boolean): Group[] {
  const left = groups.filter((group) => !attempt(group));
  return left.length < groups.length ? untilStuck(left, attempt) : left;
}

export class Planner {
  readonly steps: Step[] = [];
  readonly missing = new Map<string, number>();
  private readonly model: SpaceModel;
  private readonly reserves = new Map<bigint, number>();
  private limits: Limits = new Map();

  constructor(
    private readonly layout: Layout,
    private readonly goal: Goal,
    /** Takes no more room than is needed, at the price of moving more. */
    private readonly isTight: boolean,
  ) {
    this.model = new SpaceModel(layout);
    for (const kind of new Set(layout.groups.map(({ chunk }) => kindOf(chunk)))) {
      // Any other move is not asked to leave more than it found.
      const groups = this.groupsOf(kind);
      this.reserves.set(
        kind,
        Math.min(reserveFor(kind, groups), isShrinking(goal) && isTight ? Infinity : freeIn(groups)),
      );
    }
  }

  /** Packs the groups of which more than `slack` is unused. The space past the limits serves as scratch. */
  squeeze(slack: number): void {
    const isLoose = (group: Group): boolean => {
      const spare = group.chunk.length - group.used - this.reserveLacking(group);
      return this.model.isWritable(group) && spare > Math.max(2 * MiB, slack * group.chunk.length);
    };
    untilStuck(this.inOrder(isLoose), (group) => {
      if (!isLoose(group) || this.pour(group, false) === 0) return true;
      this.trim(group);
      return !isLoose(group) || this.pour(group, true) === 0;
    });
  }

  /** Moves what it can out past the new sizes, so that it comes back without gaps. */
  clearOut(): void {
    const { sizes } = this.goal;
    this.limits = new Map(Array.from(sizes, ([devid, size]) => [devid, [size, Infinity]]));
    for (const group of this.inOrder(({ chunk }) => !isWithin(chunk, this.limits))) this.pour(group, true);
  }

  moveAll(): void {
    const { goal } = this;
    this.limits = new Map(Array.from(goal.sizes, ([devid, size]) => [devid, [0, size]]));
    const wanted = this.inOrder(({ chunk }) => goal.moving.has(chunk.start) || !isWithin(chunk, this.limits));
    const isSettled = (group: Group): boolean =>
      (group.arrivals.length > 0 && goal.mayStay?.(group)) || this.move(group) === 0;
    for (const group of untilStuck(wanted, isSettled)) {
      const bytes = this.move(group);
      if (bytes === 0) continue;
      this.noteMissing(group.chunk, bytes);
      this.model.remove(group);
    }
  }

  /**
   * A device that shrinks must leave the trees their whole reserve. Unless there is plenty of room, that has to be in a
   * group which holds something: the kernel removes an empty one, and gives the last unallocated space to data.
   */
  requireReserves(): void {
    for (const kind of this.reserves.keys()) {
      const groups = this.groupsOf(kind);
      const reserve = reserveFor(
        kind,
        this.layout.groups.filter(({ chunk }) => kindOf(chunk) === kind),
      );
      const [emptiest] = groups.filter(({ used }) => used > 0).sort((a, b) => a.used - b.used);
      if (!emptiest || freeIn(groups) >= reserve) continue;
      const plenty = { kind, profile: emptiest.chunk.profile, length: 2 * reserve, minLength: 2 * reserve };
      if (this.model.propose(plenty, this.limits)) continue;
      this.reserves.set(kind, reserve);
      const lacking = this.pour(emptiest, true);
      if (lacking > 0) this.noteMissing(emptiest.chunk, lacking);
    }
  }

  private noteMissing(chunk: Chunk, bytes: number): void {
    const what = `${targetProfile(this.goal, chunk).label} ${blockGroupKindLabel(chunk.type).toLowerCase()}`;
    this.missing.set(what, (this.missing.get(what) ?? 0) + bytes);
  }

  private groupsOf(kind: bigint): Group[] {
    return [...this.model.groups.values()].filter(({ chunk }) => kindOf(chunk) === kind);
  }

  /** Trees first, since moving data shifts them about. Then the emptiest, which gives most room for least work. */
  private inOrder(isWanted: (group: Group) => boolean): Group[] {
    const rank = ({ chunk, used }: Group): number => (holdsTrees(chunk) ? 0 : 2) + used / chunk.length;
    return [...this.model.groups.values()].filter(isWanted).sort((a, b) => rank(a) - rank(b));
  }

  /** Gives how many bytes found no room. */
  private move(group: Group): number {
    const prefersPouring = this.goal.compacts || this.isTight || group.used === 0;
    if (!this.goal.moving.has(group.chunk.start) && this.trim(group, this.limits)) return 0;
    if (prefersPouring && this.pour(group, false) === 0) return 0;
    const isLoose = group.used < 0.9 * group.chunk.length;
    if (this.isTight && isLoose && this.pour(group, true) === 0) return 0;
    return this.reseat(group) || this.restripe(group) ? 0 : this.pour(group, true);
  }

  private others(group: Group): Group[] {
    return this.groupsOf(kindOf(group.chunk)).filter((other) => other !== group && this.model.isWritable(other));
  }

  /** What the other groups lack of the reserve. */
  private reserveLacking(group: Group): number {
    const reserve = this.reserves.get(kindOf(group.chunk)) ?? 0;
    return reserve && Math.max(0, reserve - freeIn(this.others(group)));
  }

  /** Where trees lie changes with every commit, so only a group of data can be cut by plan. */
  private trim(group: Group, limits: Limits = new Map()): boolean {
    const { chunk } = group;
    if (holdsTrees(chunk) || group.used === 0 || !this.model.isWritable(group)) return false;
    const length = alignUp(alignUp(group.neededLength, MiB), rowLength(chunk));
    const trimmed = makeChunk({ ...chunk, length });
    if (length >= chunk.length || !isWithin(trimmed, limits)) return false;
    this.model.reshape(group, trimmed);
    this.steps.push({ action: "trim", chunk: trimmed, bytes: 0 });
    return true;
  }

  private reseat(group: Group): boolean {
    const chunk = !this.goal.moving.has(group.chunk.start) && this.model.proposeSeats(group.chunk, this.limits);
    if (!chunk) return false;
    this.model.reshape(group, chunk);
    this.steps.push({ action: "restripe", chunk, bytes: group.used });
    return true;
  }

  private restripe(group: Group): boolean {
    const { chunk: old, used } = group;
    const request = {
      start: old.start,
      kind: kindOf(old),
      profile: targetProfile(this.goal, old),
      maxStripeSize: Math.max(GiB, old.stripeSize),
    };
    const room = this.model.roomAt(old.start);
    const propose = (length: number, minLength: number): Chunk | undefined => {
      const chunk = this.model.propose({ ...request, length, minLength }, this.limits);
      if (!chunk || chunk.length <= room) return chunk;
      // Whole rows of the new stripes would reach into the next group.
      const shorter = this.model.propose(
        { ...request, length: chunk.length - rowLength(chunk), minLength },
        this.limits,
      );
      return shorter && shorter.length <= room ? shorter : undefined;
    };
    let chunk = this.isTight && !holdsTrees(old) ? undefined : propose(old.length, old.length);
    if (!chunk && !holdsTrees(old)) {
      const needed = Math.max(group.neededLength, Math.min(MiB, old.length));
      chunk = propose(this.isTight ? needed : old.length, needed);
    }
    if (!chunk) return false;
    this.model.reshape(group, chunk);
    this.steps.push({ action: "restripe", chunk, bytes: used });
    return true;
  }

  /** Empties a group into others, and into new ones if `mayCreate`. Gives how many bytes find no room, and then does nothing. */
  private pour(group: Group, mayCreate: boolean): number {
    const { model, layout, isTight } = this;
    const { chunk, used } = group;
    const profile = targetProfile(this.goal, chunk);
    const others = this.others(group);
    const into = others
      .filter((other) => other.chunk.profile === profile && isWithin(other.chunk, this.limits))
      .sort((a, b) => b.used / b.chunk.length - a.used / a.chunk.length);
    // A filesystem knows a profile only by the groups that have it.
    const keepsProfile = into.length > 0 || others.some((other) => other.chunk.profile.tolerates > profile.tolerates);
    if (!mayCreate && (!keepsProfile || freeIn(into) < used)) return Math.max(used, 1);

    const reserve = this.reserves.get(kindOf(chunk)) ?? 0;
    const created: Group[] = [];
    const create = (needed: number, least: number): Group | undefined => {
      const length = alignUp(Math.max(needed, least, isTight ? MiB : chunk.length), MiB);
      const request = { kind: kindOf(chunk), profile, length, minLength: Math.max(least, MiB) };
      // Fewer stripes of the whole length are better than many of a sliver.
      const whole = (): Chunk | undefined =>
        model.propose({ ...request, minLength: Math.max(least, Math.min(needed, length), MiB) }, this.limits);
      const proposed = mayCreate ? (whole() ?? model.propose(request, this.limits)) : undefined;
      const fresh = proposed && model.create(proposed);
      if (fresh) for (const list of [created, into, others]) list.push(fresh);
      return fresh;
    };

    const receivers: Group[] = [];
    const refused = new Map<Group, number>();
    let left = used;
    let lacking = 0;
    const place = (extent: Extent, target: Group): boolean => {
      const { length, generation } = extent;
      if (length >= (refused.get(target) ?? target.chunk.length - target.used + 1)) return false;
      const hole = target.free.firstFit(length, generation === undefined ? layout.sectorSize : layout.nodeSize);
      if (hole) target.receive({ ...extent, start: hole[0] });
      if (hole) receivers.push(target);
      else refused.set(target, length);
      return hole !== undefined;
    };
    for (const extent of inPouringOrder(group.extents, isTight)) {
      if (!into.some((target) => place(extent, target))) {
        const fresh = create(left + Math.max(0, reserve - freeIn(others)), extent.length);
        if (!fresh || !place(extent, fresh)) lacking += extent.length;
      }
      left -= extent.length;
    }
    while (freeIn(others) < reserve && create(reserve - freeIn(others), 0));
    if (into.length === 0 && !keepsProfile && !create(0, 0)) lacking += MiB;
    lacking += Math.max(0, reserve - freeIn(others));

    if (lacking > 0) {
      for (const target of receivers.reverse()) target.giveBack();
      for (const fresh of created) model.remove(fresh);
      return lacking;
    }
    const receiving = new Set(receivers);
    for (const target of receiving) target.settle();
    const starts = into.filter((target) => receiving.has(target)).map((target) => target.chunk.start);
    for (const fresh of created) this.steps.push({ action: "create", chunk: fresh.chunk, bytes: 0 });
    this.steps.push({ action: "pour", chunk, into: starts, largestFirst: isTight, bytes: used });
    model.remove(group);
    return 0;
  }
}
