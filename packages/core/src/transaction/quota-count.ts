// What each qgroup's numbers should be, counted from the extent tree.
import { type Filesystem, findItem, keysOf, type TreeReader } from "../btree/index.ts";
import { BtrfsError } from "../errors.ts";
import {
  decodeQgroupStatus,
  ExtentFlag,
  hasFlag,
  ItemType,
  isSubvolumeId,
  makeKey,
  type QgroupStatus,
  QgroupStatusFlag,
  TreeId,
} from "../format/index.ts";
import { Backrefs, type RootSet } from "./backrefs.ts";
import { type Extent, extentsIn } from "./extents.ts";

export const QGROUP_STATUS_KEY = makeKey(0, ItemType.QGROUP_STATUS);

/** None while quotas are off. */
export function readQuotaStatus(reader: TreeReader): QgroupStatus | undefined {
  try {
    const item = findItem(reader, TreeId.QUOTA_TREE, QGROUP_STATUS_KEY);
    return item && decodeQgroupStatus(item.data);
  } catch (error) {
    if (error instanceof BtrfsError && error.code === "not-found") return undefined;
    throw error;
  }
}

export function isSimpleQuota(status: QgroupStatus | undefined): boolean {
  return status !== undefined && hasFlag(status.flags, QgroupStatusFlag.SIMPLE_MODE);
}

/** The qgroups that `id` is a direct member of. */
export function parentQgroups(reader: TreeReader, id: bigint): bigint[] {
  const related = Array.from(
    reader.items(TreeId.QUOTA_TREE, keysOf(id, ItemType.QGROUP_RELATION)),
    ({ key }) => key.offset,
  );
  return related.filter((other) => other > id);
}

export interface QgroupUsage {
  referenced: bigint;
  exclusive: bigint;
}

/** Bytes by the set of subvolumes that reach them. There are far fewer such sets than extents. */
export class Tally {
  private readonly bytes = new Map<RootSet, number>();
  private readonly owners = new Map<bigint, RootSet>();

  add(roots: RootSet, bytes: number): void {
    if (roots.length > 0) this.bytes.set(roots, (this.bytes.get(roots) ?? 0) + bytes);
  }

  /** As simple quotas charge: all to the one subvolume that made it. */
  addOwned(owner: bigint, bytes: number): void {
    if (!this.owners.has(owner)) this.owners.set(owner, [owner]);
    if (isSubvolumeId(owner)) this.add(this.owners.get(owner) as RootSet, bytes);
  }

  /** A qgroup references what any of its subvolumes reaches, and has exclusively what no other does. */
  usage(reader: TreeReader): Map<bigint, QgroupUsage> {
    const lineages = new Map<bigint, Set<bigint>>();
    const lineageOf = (root: bigint): Set<bigint> => {
      const lineage = lineages.get(root) ?? new Set([root]);
      if (!lineages.has(root))
        for (const id of lineage) for (const parent of parentQgroups(reader, id)) lineage.add(parent);
      lineages.set(root, lineage);
      return lineage;
    };
    const usage = new Map<bigint, QgroupUsage>();
    for (const [roots, bytes] of this.bytes) {
      const members = new Map<bigint, number>();
      for (const root of roots) for (const id of lineageOf(root)) members.set(id, (members.get(id) ?? 0) + 1);
      for (const [id, count] of members) {
        const total = usage.get(id) ?? { referenced: 0n, exclusive: 0n };
        total.referenced += BigInt(bytes);
        if (count === roots.length) total.exclusive += BigInt(bytes);
        usage.set(id, total);
      }
    }
    return usage;
  }
}

function simpleOwner(filesystem: Filesystem, { start, item }: Extent): bigint | undefined {
  return hasFlag(item.flags, ExtentFlag.DATA) ? item.owner : filesystem.blocks.read({ bytenr: start }).owner;
}

/** Qgroups that use nothing are absent. It reads every extent. */
export function countQgroups(filesystem: Filesystem, status: QgroupStatus): Map<bigint, QgroupUsage> {
  const tally = new Tally();
  const backrefs = new Backrefs(filesystem);
  for (const extent of extentsIn(filesystem)) {
    if (!isSimpleQuota(status)) tally.add(backrefs.rootsOf(extent), extent.length);
    else if (extent.item.generation >= status.enableGeneration)
      tally.addOwned(simpleOwner(filesystem, extent) ?? 0n, extent.length);
  }
  return tally.usage(filesystem);
}
