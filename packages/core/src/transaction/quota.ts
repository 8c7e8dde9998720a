import { keysOf, type Tree } from "../btree/index.ts";
import { BtrfsError } from "../errors.ts";
import {
  hasFlag,
  ItemType,
  type Key,
  makeKey,
  QgroupInfo,
  QgroupLimit,
  QgroupLimitFlag,
  QgroupStatus,
  QgroupStatusFlag,
  showQgroupId,
  type TreeBlock,
  TreeId,
} from "../format/index.ts";
import { maxBigint } from "../numbers.ts";
import { formatSize } from "../size.ts";
import { Backrefs } from "./backrefs.ts";
import { dataExtentAt, type Extent, findExtent } from "./extents.ts";
import {
  countQgroups,
  isSimpleQuota,
  QGROUP_STATUS_KEY,
  type QgroupUsage,
  readQuotaStatus,
  Tally,
} from "./quota-count.ts";
import type { Transaction } from "./transaction.ts";

/** Past this many changed extents, counting everything again needs less memory and little more time. */
const MAX_CHANGED = 500_000;
const NOTHING: QgroupUsage = { referenced: 0n, exclusive: 0n };

export function qgroupInfoKey(id: bigint): Key {
  return makeKey(0, ItemType.QGROUP_INFO, id);
}

export function qgroupLimitKey(id: bigint): Key {
  return makeKey(0, ItemType.QGROUP_LIMIT, id);
}

/**
 * Keeps the qgroups' numbers exact. With full accounting, each changed extent is taken off as the last commit had
 * it and put on as it is now. Simple quotas only see extents come and go.
 */
export class Quota {
  /** None while quotas are off. The commit stores it. */
  status: QgroupStatus | undefined;
  /** Set by whoever adds file data: the commit then fails if a qgroup has grown past its limit. */
  enforcesLimits = false;
  private readonly changed = new Set<number>();
  private tally = new Tally();
  private countsAll = false;
  private readonly waiting: (() => void)[] = [];

  constructor(private readonly transaction: Transaction) {
    this.status = readQuotaStatus(transaction.filesystem);
    // The kernel takes this for the trace of a writer that knew nothing of quotas.
    if (this.status && !this.isSimple && this.status.generation !== transaction.filesystem.superblock.generation) {
      this.status.flags |= QgroupStatusFlag.INCONSISTENT;
    }
  }

  get isSimple(): boolean {
    return isSimpleQuota(this.status);
  }

  private get followsChanges(): boolean {
    const isKept = this.status !== undefined && !hasFlag(this.status.flags, QgroupStatusFlag.INCONSISTENT);
    return isKept && !this.isSimple && !this.countsAll;
  }

  /** Makes the commit count every extent, and so clear the marks of an inconsistency or an unfinished rescan. */
  rescan(): void {
    this.countsAll = true;
    this.changed.clear();
  }

  /** Marks the full accounting's numbers as unreliable, until a rescan. */
  suspend(): void {
    if (!this.status || this.isSimple) return;
    this.status.flags = (this.status.flags | QgroupStatusFlag.INCONSISTENT) & ~QgroupStatusFlag.RESCAN;
    this.status.rescan = 0n;
    this.changed.clear();
    this.countsAll = false;
  }

  /** The subvolumes that reach this extent may be others now. */
  noteChanged(start: number): void {
    if (this.followsChanges && this.changed.add(start).size > MAX_CHANGED) this.rescan();
  }

  /** So may those of everything below a block, when a subvolume gains or loses it whole. */
  noteSubtree(tree: Tree, block: TreeBlock): void {
    this.noteChanged(block.bytenr);
    for (let slot = 0; slot < block.count && this.followsChanges; slot++) {
      if (block.level > 0) this.noteSubtree(tree, tree.child(block, slot));
      else if (dataExtentAt(block, slot) !== 0) this.noteChanged(dataExtentAt(block, slot));
    }
  }

  noteAllocation({ item, length }: Extent, owner: bigint | undefined, sign: 1 | -1): void {
    if (!this.status || !this.isSimple || owner === undefined || item.generation < this.status.enableGeneration) return;
    this.tally.addOwned(owner, sign * length);
  }

  /** Runs `action` in the next commit, once the numbers are up to date. It may change the quota tree. */
  afterCounting(action: () => void): void {
    this.waiting.push(action);
  }

  /** Updates the quota tree. Every change to subvolumes has been applied to the extent tree by now. */
  record(): void {
    const { status, transaction } = this;
    if (status) {
      if (this.countsAll || hasFlag(status.flags, QgroupStatusFlag.RESCAN)) this.recordCount(status);
      else this.recordChanges();
      for (const action of this.waiting.splice(0)) action();
      status.generation = transaction.generation;
      transaction.put(TreeId.QUOTA_TREE, QGROUP_STATUS_KEY, QgroupStatus.encode(status));
    }
    this.forgetChanges();
  }

  /** What changes while a commit settles is no subvolume's. */
  forgetChanges(): void {
    this.changed.clear();
    this.tally = new Tally();
    this.countsAll = this.enforcesLimits = false;
  }

  private recordCount(status: QgroupStatus): void {
    const { filesystem } = this.transaction;
    const usage = countQgroups(filesystem, status);
    for (const { key } of filesystem.items(TreeId.QUOTA_TREE, keysOf(0n, ItemType.QGROUP_INFO))) {
      this.store(key.offset, () => usage.get(key.offset) ?? NOTHING);
    }
    status.flags &= ~(QgroupStatusFlag.RESCAN | QgroupStatusFlag.INCONSISTENT);
    status.rescan = 0n;
  }

  private recordChanges(): void {
    const { filesystem, committed } = this.transaction;
    const starts = Float64Array.from(this.changed).sort();
    for (const [state, sign] of [[committed, -1] as const, [filesystem, 1] as const]) {
      const backrefs = new Backrefs(state);
      for (const start of starts) {
        const extent = findExtent(state, start);
        if (extent) this.tally.add(backrefs.rootsOf(extent), sign * extent.length);
      }
    }
    for (const [id, growth] of this.tally.usage(filesystem)) {
      this.store(id, ({ referenced, exclusive }) => ({
        referenced: maxBigint(0n, referenced + growth.referenced),
        exclusive: maxBigint(0n, exclusive + growth.exclusive),
      }));
    }
  }

  private store(id: bigint, update: (before: QgroupUsage) => QgroupUsage): void {
    const { transaction } = this;
    const stored = transaction.get(TreeId.QUOTA_TREE, qgroupInfoKey(id));
    if (!stored) return;
    const before = QgroupInfo.read(stored);
    const after = update(before);
    if (this.enforcesLimits && after.referenced > before.referenced) this.requireWithinLimit(id, after);
    const { referenced, exclusive } = after;
    const info = {
      ...after,
      generation: transaction.generation,
      referencedCompressed: referenced,
      exclusiveCompressed: exclusive,
    };
    transaction.put(TreeId.QUOTA_TREE, qgroupInfoKey(id), QgroupInfo.encode(info));
  }

  private requireWithinLimit(id: bigint, { referenced, exclusive }: QgroupUsage): void {
    const stored = this.transaction.get(TreeId.QUOTA_TREE, qgroupLimitKey(id));
    if (!stored) return;
    const { flags, maxReferenced, maxExclusive } = QgroupLimit.read(stored);
    const limits = [
      [QgroupLimitFlag.MAX_RFER, referenced, maxReferenced] as const,
      [QgroupLimitFlag.MAX_EXCL, exclusive, maxExclusive] as const,
    ];
    for (const [flag, used, limit] of limits) {
      if (!hasFlag(flags, flag) || used <= limit) continue;
      const message = `qgroup ${showQgroupId(id)} would use ${formatSize(used)}, and its limit is ${formatSize(limit)}`;
      throw new BtrfsError("no-space", `${message}: Disk quota exceeded`);
    }
  }
}
