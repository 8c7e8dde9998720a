// The names of subvolumes, the UUID tree and the quota groups.
import {
  decodeDirEntries,
  decodeRootLink,
  encodeRootLink,
  hasFlag,
  ItemType,
  indexUuids,
  isSubvolumeId,
  makeKey,
  ObjectId,
  QGROUP_STATUS_KEY,
  QgroupStatusFlag,
  qgroupInfoKey,
  qgroupLevel,
  RootFlag,
  type RootLink,
  readDefaultSubvolume,
  setDefaultSubvolume,
  showName,
  showTree,
  subvolumeLink,
  type Transaction,
  TreeId,
  U64_MAX,
} from "@btrfs-toolbox/core";
import { isFileName } from "../rules/file-items.ts";
import { leadsTo } from "../rules/subvolumes.ts";
import { FileTree } from "./file-tree.ts";
import { change, type Mend, type Workshop } from "./step.ts";

const { ROOT_TREE, QUOTA_TREE, FS_TREE } = TreeId;

type Placing = RootLink & { readonly parent: bigint };

const isLive = ({ filesystem }: Transaction, id: bigint): boolean =>
  isSubvolumeId(id) && Boolean(filesystem.findRoot(id)?.item.refs);

/** Takes away every root reference to a subvolume, and gives what they said. */
function takeReferences(transaction: Transaction, id: bigint): Placing[] {
  const placings: Placing[] = [];
  for (const { key, data } of transaction.filesystem.items(ROOT_TREE)) {
    const isForward = key.type === ItemType.ROOT_REF && key.offset === id;
    if (!isForward && (key.type !== ItemType.ROOT_BACKREF || key.objectid !== id)) continue;
    placings.push({ ...decodeRootLink(Buffer.from(data)), parent: isForward ? key.objectid : key.offset });
    transaction.remove(ROOT_TREE, key);
  }
  return placings;
}

/** The directory entries that lead to a subvolume, in the first of `parents` that has any. */
function entriesFor(transaction: Transaction, id: bigint, parents: readonly bigint[]): Placing[] {
  for (const parent of parents) {
    const found: Placing[] = [];
    for (const { key, data } of transaction.filesystem.items(parent)) {
      const entry =
        key.type === ItemType.DIR_INDEX ? decodeDirEntries(data).find((one) => leadsTo(one, id)) : undefined;
      if (entry) found.push({ parent, directory: key.objectid, index: key.offset, name: Buffer.from(entry.name) });
    }
    if (found.length > 0) return found;
  }
  return [];
}

function isInside(transaction: Transaction, inner: bigint, outer: bigint): boolean {
  const seen = new Set<bigint>();
  for (
    let at: bigint | undefined = inner;
    at !== undefined && !seen.has(at);
    at = subvolumeLink(transaction.filesystem, at)?.parent
  ) {
    seen.add(at);
  }
  return seen.has(outer);
}

/** A directory entry is believed before a root reference, and where there is neither, lost+found serves. */
function renameSubvolume(workshop: Workshop, transaction: Transaction, id: bigint, claims: readonly Placing[]): void {
  const location = makeKey(id, ItemType.ROOT_ITEM, U64_MAX);
  const mayHold = (parent: bigint): boolean => isLive(transaction, parent) && !isInside(transaction, parent, id);
  const everyTree = Array.from(transaction.filesystem.roots(), ({ key }) => key.objectid);
  const parents = (
    claims.some(({ parent }) => mayHold(parent)) ? claims.map(({ parent }) => parent) : everyTree
  ).filter(mayHold);
  const [entry] = entriesFor(transaction, id, [...new Set(parents)]);
  const isUsable = ({ parent, directory, name }: Placing): boolean => {
    const tree = new FileTree(transaction, parent, workshop);
    return (
      mayHold(parent) &&
      isFileName(name, 0, name.length) &&
      tree.isDirectory(directory) &&
      !tree.lookUp(directory, name)
    );
  };
  const claim = entry ?? claims.find(isUsable);
  const tree = new FileTree(transaction, claim?.parent ?? FS_TREE, workshop);
  const link =
    entry ??
    (claim
      ? { ...claim, index: tree.addName(claim.directory, claim.name, location, [claim.index]) }
      : tree.adopt(location));
  tree.settle();
  transaction.put(ROOT_TREE, makeKey(tree.id, ItemType.ROOT_REF, id), encodeRootLink(link));
  transaction.put(ROOT_TREE, makeKey(id, ItemType.ROOT_BACKREF, tree.id), encodeRootLink(link));
  workshop.say(
    `${showTree(id)} now has the name '${showName(link.name)}' in ${claim ? showTree(tree.id) : "lost+found"}`,
  );
}

function mendSubvolume(workshop: Workshop, transaction: Transaction, id: bigint): void {
  const item = isSubvolumeId(id) ? transaction.filesystem.findRoot(id)?.item : undefined;
  const claims = takeReferences(transaction, id);
  const orphanKey = makeKey(ObjectId.ORPHAN, ItemType.ORPHAN_ITEM, id);
  // Deleting takes the name first, so one that still has a name was not deleted.
  const isDeleted =
    item?.refs === 0 &&
    (claims.length === 0 || hasFlag(item.flags, RootFlag.DEAD) || item.dropProgress.objectid !== 0n);
  if (item && !isDeleted && id !== FS_TREE) {
    transaction.updateRoot(id, { refs: 1 });
    transaction.remove(ROOT_TREE, orphanKey);
    renameSubvolume(workshop, transaction, id, claims);
    return;
  }
  for (const { parent, index, ...place } of claims.filter((claim) => isLive(transaction, claim.parent))) {
    const tree = new FileTree(transaction, parent, workshop);
    tree.removeName({ ...place, location: makeKey(id, ItemType.ROOT_ITEM) }, [index]);
    tree.settle();
  }
  if (claims.length > 0) workshop.say(`removed the name of ${showTree(id)}, which cannot have one`);
  if (!isDeleted) return;
  transaction.put(ROOT_TREE, orphanKey, Buffer.alloc(0));
  workshop.say(`marked the deleted ${showTree(id)} to be cleaned up`);
}

export const mendSubvolumes: Mend = (workshop, findings) =>
  change(workshop, (transaction) => {
    for (const id of new Set(findings.flatMap(({ key }) => key?.objectid ?? [])))
      mendSubvolume(workshop, transaction, id);
    if (isLive(transaction, readDefaultSubvolume(workshop.filesystem))) return;
    setDefaultSubvolume(transaction, FS_TREE);
    workshop.say("made the top-level subvolume the default");
  });

export const mendUuidTree: Mend = (workshop) =>
  change(workshop, (transaction) => {
    transaction.removeAll(TreeId.UUID_TREE, {});
    for (const { key } of workshop.filesystem.roots()) {
      if (isLive(transaction, key.objectid)) indexUuids(transaction, key.objectid, true);
    }
    workshop.say("rebuilt the UUID tree");
  });

export const mendQuotas: Mend = (workshop, findings) =>
  change(workshop, (transaction) => {
    const { quota, generation } = transaction;
    quota.status ??= { version: 1n, generation, flags: QgroupStatusFlag.ON, rescan: 0n, enableGeneration: 0n };
    for (const { key = QGROUP_STATUS_KEY } of findings) {
      if (key.type !== ItemType.QGROUP_RELATION) continue;
      const reverse = makeKey(key.offset, key.type, key.objectid);
      const exist = [key.objectid, key.offset].every((id) => transaction.get(QUOTA_TREE, qgroupInfoKey(id)));
      if (exist && qgroupLevel(key.objectid) !== qgroupLevel(key.offset))
        transaction.put(QUOTA_TREE, reverse, Buffer.alloc(0));
      else for (const one of [key, reverse]) transaction.remove(QUOTA_TREE, one);
    }
    quota.rescan();
    transaction.touch();
    workshop.say("counted the quota groups afresh");
  });
