// For when blocks are damaged or the extent tree cannot be trusted, and so an ordinary transaction cannot be either.
// It mends the blocks by copying them, and counts all space afresh, under one commit.
import {
  type BlockGroup,
  BlockGroupFlag,
  BtrfsError,
  type Chunk,
  damaged,
  type Filesystem,
  hasFlag,
  type Item,
  ItemType,
  isFileTree,
  isSubvolumeId,
  MIN_KEY,
  metadataUuidOf,
  minBigint,
  NIL_UUID,
  ObjectId,
  openBlockGroup,
  type Range,
  RootFlag,
  RootItem,
  rootPointer,
  showKey,
  showTree,
  TreeId,
  unknownFlags,
} from "@btrfs-toolbox/core";
import { RangeTable } from "../in-place.ts";
import { Inspection } from "../inspection.ts";
import { absentTrees } from "../rules/root-items.ts";
import { dropProgress, listRoots, type Root } from "../walk/roots.ts";
import { fillExtentTree } from "./extent-tree.ts";
import { ItemMender } from "./items.ts";
import { reviveNodes } from "./lost.ts";
import { readFrom, relinkBlocks, settleRoots } from "./on-record.ts";
import { Rewriter } from "./rewrite.ts";
import { recordSpace } from "./space.ts";
import { ALLOWED, change, type Mend, TRY_AN_OLDER_ROOT, type Workshop } from "./step.ts";
import { DataPlan, type Span, Usage } from "./survey.ts";

/** Nothing is in them that the other trees do not say. */
const DERIVED: readonly bigint[] = [TreeId.EXTENT_TREE, TreeId.FREE_SPACE_TREE, TreeId.BLOCK_GROUP_TREE];

/** The sectors that ascending spans touch, within chunks. */
function footprint({ volume, sectorSize }: Filesystem, spans: Iterable<Span>): RangeTable {
  const table = new RangeTable();
  for (const { start, length } of spans) {
    const chunk = volume.findChunk(start);
    const isWhole = chunk && start + length <= chunk.start + chunk.length;
    if (isWhole && start % sectorSize === 0 && length % sectorSize === 0) table.extend(start, start + length);
  }
  return table;
}

function* within(table: RangeTable, { start, length }: Chunk): Generator<Range, void> {
  for (let index = table.firstAfter(start); index < table.count && table.start(index) < start + length; index++) {
    yield [Math.max(start, table.start(index)), Math.min(start + length, table.end(index))];
  }
}

function blockAllocator(filesystem: Filesystem, occupied: RangeTable): (tree: bigint) => number {
  const { volume, nodeSize, devItems, superblock } = filesystem;
  const groups = new Map<Chunk, BlockGroup>();
  const isOwn = ({ stripes }: Chunk): boolean =>
    stripes.every(({ devid }) => devItems.get(devid)?.fsid === metadataUuidOf(superblock));
  return (tree) => {
    const kind = tree === TreeId.CHUNK_TREE ? BlockGroupFlag.SYSTEM : BlockGroupFlag.METADATA;
    for (const chunk of volume.chunks.filter((one) => hasFlag(one.type, kind) && isOwn(one))) {
      const group = groups.get(chunk) ?? openBlockGroup(filesystem, chunk, within(occupied, chunk));
      groups.set(chunk, group);
      const range = group.reserve(nodeSize, nodeSize, nodeSize);
      if (range) return range[0];
    }
    throw new BtrfsError("no-space", `${filesystem.name} has no free metadata space to put mended blocks in`);
  };
}

/** The root item as it should be, once its tree has been rewritten. */
function renewRoot(rewriter: Rewriter, root: Root & { item: RootItem }, now: bigint): RootItem {
  const { id, item, pointer } = root;
  // What is half deleted may as well be deleted.
  const isGoing = dropProgress(root) !== undefined;
  const renewed = isGoing || DERIVED.includes(id) ? rewriter.emptyTree(id) : rewriter.rewrite(id, pointer);
  // A kernel before 3.6 leaves the second generation behind, which voids the fields after it.
  const isStale = item.generationV2 < minBigint(item.generation, renewed.generation);
  return {
    ...item,
    ...renewed,
    dropProgress: MIN_KEY,
    dropLevel: 0,
    ...(DERIVED.includes(id) ? { bytesUsed: 0n } : {}),
    generationV2: isStale ? item.generationV2 : renewed.generation,
    lastSnapshot: minBigint(item.lastSnapshot, now),
    flags: item.flags & ~unknownFlags(RootFlag, item.flags),
    rootDirId: isSubvolumeId(id) ? ObjectId.ROOT_DIR : item.rootDirId,
    refs: id === TreeId.FS_TREE ? 1 : item.refs,
  };
}

/** Points `filesystem`, in memory, at mended trees, of which the derived ones are empty. Gives the root items by key. */
function rewriteTrees({ filesystem }: Workshop, rewriter: Rewriter, roots: readonly Root[]): Map<string, RootItem> {
  const renewed = new Map<string, RootItem>();
  for (const root of roots) {
    const { key, item } = root;
    if (key && item)
      renewed.set(showKey(key), renewRoot(rewriter, { ...root, item }, filesystem.superblock.generation));
  }
  const renewItems = (items: Item[]): Item[] =>
    items.flatMap((item) => {
      if (item.key.type !== ItemType.ROOT_ITEM) return [item];
      const next = renewed.get(showKey(item.key));
      if (!next) return [];
      const data = RootItem.encode(next).subarray(0, item.data.length);
      const key = isFileTree(item.key.objectid) ? item.key : { ...item.key, offset: 0n };
      return [data.equals(item.data) && key.offset === item.key.offset ? item : { key, data }];
    });
  const tops = [TreeId.CHUNK_TREE, TreeId.ROOT_TREE].map((id) => {
    const edit = id === TreeId.ROOT_TREE ? renewItems : undefined;
    return { id, root: rewriter.rewrite(id, filesystem.tree(id).root, edit) };
  });
  filesystem.resetTrees();
  filesystem.blocks.forget();
  for (const { id, root } of tops) filesystem.tree(id).root = root;
  return renewed;
}

export const rebuild: Mend = async (workshop, findings) => {
  const { filesystem, job, say } = workshop;
  const before = new Inspection(filesystem, job);
  const hasBadBlocks = findings.some(({ kind }) => kind.startsWith("block-"));
  if (hasBadBlocks)
    relinkBlocks(before, [{ id: TreeId.ROOT_TREE, pointer: filesystem.tree(TreeId.ROOT_TREE).root }], say);
  const stored = listRoots(before);
  const { roots: oldRoots, hidden } = settleRoots(before, stored, say);
  const lost = hidden.find((id) => id === TreeId.FS_TREE || !before.isWhole(TreeId.ROOT_TREE));
  if (lost !== undefined) {
    throw damaged(`the root item of ${showTree(lost)} is lost, and so is its root; ${TRY_AN_OLDER_ROOT}`);
  }
  if (hasBadBlocks) relinkBlocks(before, oldRoots, say);
  if (findings.some(({ kind }) => kind === "block-lost")) reviveNodes(before, oldRoots, say);
  const usage = new Usage(before, oldRoots);
  const disputed = findings.flatMap(({ kind, logical }) => (kind === "extent-reference" && logical ? [logical] : []));
  const plan = new DataPlan(before, usage, disputed);
  // A cut would bring back the trees that are given up.
  const kept = new Set(oldRoots);
  const givenUp = new Usage(
    before,
    stored.filter((root) => !kept.has(root)),
  );
  const occupied = footprint(
    filesystem,
    [...usage.spans(), ...givenUp.spans(), ...plan.reclaimable].sort((a, b) => a.start - b.start),
  );
  const rewriter = new Rewriter(before, {
    damaged: new Set([...findings.flatMap(({ block }) => block ?? []), ...before.filesystem.blocks.dirty.keys()]),
    mender: new ItemMender(before, plan, say),
    allocate: blockAllocator(filesystem, occupied),
    say,
  });
  const renewed = rewriteTrees(workshop, rewriter, oldRoots);

  const after = new Inspection(filesystem, job);
  const listed = listRoots(after);
  const listedIds = new Set(listed.map(({ id }) => id));
  // A leaf that is mended in place has no room for new items, so the transaction adds those.
  const added = oldRoots.flatMap(({ id, key }) => {
    const item = key && !listedIds.has(id) && renewed.get(showKey(key));
    return item ? [{ id, key, item, pointer: rootPointer(item) }] : [];
  });
  readFrom(after, added);
  const roots = [...listed, ...added];
  const spans = [...new Usage(after, roots).spans()];
  const used = footprint(filesystem, spans);
  // Until the commit, the old trees are what a cut would leave, so their space is given up only with it.
  const both = (chunk: Chunk): Range[] => [...within(occupied, chunk), ...within(used, chunk)];
  const absent = absentTrees(after, roots);
  await change(
    workshop,
    (transaction) => {
      const chunks = [...filesystem.volume.chunks];
      for (const chunk of chunks) {
        for (const [start, end] of within(occupied, chunk)) {
          for (const [from, to] of used.gaps(start, end)) transaction.space.markUnused(from, to - from);
        }
      }
      filesystem.superblock.bytesUsed = used.covered(0, Infinity);
      for (const { id, key, item } of added) {
        const uuid =
          isSubvolumeId(id) && item.uuid === NIL_UUID ? transaction.clock.newUuid(`subvolume ${id}`) : item.uuid;
        transaction.put(TreeId.ROOT_TREE, key, RootItem.encode({ ...item, uuid }));
      }
      for (const id of absent) {
        transaction.createTree(id, { rootDirId: id === TreeId.DATA_RELOC_TREE ? ObjectId.ROOT_DIR : 0n });
        say(`made ${showTree(id)}`);
      }
      recordSpace(transaction, chunks);
      fillExtentTree(
        transaction,
        before,
        after,
        roots,
        spans.map(({ start }) => start),
      );
      transaction.quota.rescan();
    },
    { occupied: both, allow: [...ALLOWED, ...(absent.includes(TreeId.DEV_TREE) ? ["replace" as const] : [])] },
  );
  say("rebuilt the extent tree and the accounts of space");
};
