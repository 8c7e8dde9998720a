// Subvolumes against the names that they have in their parents, and against the UUID tree.
import {
  type DirEntry,
  decodeDirEntries,
  decodeRootLink,
  ItemType,
  isSubvolumeId,
  type Key,
  lookUp,
  makeKey,
  NIL_UUID,
  nameKey,
  ObjectId,
  type RootItem,
  type RootLink,
  showKey,
  showName,
  showTree,
  TreeId,
  type UuidItemType,
  u64,
  uuidKey,
} from "@btrfs-toolbox/core";
import type { FindingKind } from "../finding.ts";
import type { Inspection } from "../inspection.ts";
import type { Root } from "../walk/roots.ts";

function subvolumesAmong(roots: readonly Root[]): Map<bigint, RootItem> {
  return new Map(roots.flatMap(({ id, item }) => (item && isSubvolumeId(id) ? [[id, item]] : [])));
}

export function leadsTo({ location }: DirEntry, subvolume: bigint): boolean {
  return location.type === ItemType.ROOT_ITEM && location.objectid === subvolume;
}

function hasEntries(
  inspection: Inspection,
  parent: bigint,
  child: bigint,
  { directory, index, name }: RootLink,
): boolean {
  return [nameKey(directory, ItemType.DIR_ITEM, name), makeKey(directory, ItemType.DIR_INDEX, index)].every((key) => {
    const data = inspection.get(parent, key);
    return (
      data !== undefined && decodeDirEntries(data).some((entry) => leadsTo(entry, child) && entry.name.equals(name))
    );
  });
}

function isBelowTop(id: bigint, parents: ReadonlyMap<bigint, bigint>, cleared: Set<bigint>): boolean {
  const trail = new Set<bigint>();
  for (let at = parents.get(id); at !== undefined && !cleared.has(at) && !trail.has(at); at = parents.get(at)) {
    if (at === id) return false;
    trail.add(at);
  }
  cleared.add(id);
  return true;
}

export function checkSubvolumes(inspection: Inspection, roots: readonly Root[]): void {
  if (!inspection.isWhole(TreeId.ROOT_TREE)) return;
  const subvolumes = subvolumesAmong(roots);
  const isLive = (id: bigint): boolean => (subvolumes.get(id)?.refs ?? 0) > 0;
  const complain = (kind: FindingKind, id: bigint, text: string): void =>
    inspection.report(kind, `${showTree(id)} ${text}`, {
      tree: TreeId.ROOT_TREE,
      key: makeKey(id, ItemType.ROOT_ITEM),
    });
  const parents = new Map<bigint, bigint>();
  for (const { key, data } of inspection.items(TreeId.ROOT_TREE)) {
    const isForward = key.type === ItemType.ROOT_REF;
    if (!isForward && key.type !== ItemType.ROOT_BACKREF) continue;
    const [parent, child] = isForward ? [key.objectid, key.offset] : [key.offset, key.objectid];
    const mirror = makeKey(key.offset, isForward ? ItemType.ROOT_BACKREF : ItemType.ROOT_REF, key.objectid);
    const link = decodeRootLink(data);
    let problem: string | undefined;
    if (!inspection.get(TreeId.ROOT_TREE, mirror)?.equals(data))
      problem = `, which ${showKey(mirror)} does not confirm`;
    else if (!isForward) continue;
    else if (!isLive(child) || !isLive(parent)) problem = ", but one of the two does not exist";
    else if (parents.has(child) || child === TreeId.FS_TREE) problem = ", which is one name too many";
    else if (!hasEntries(inspection, parent, child, link)) problem = `, but directory ${link.directory} there lacks it`;
    parents.set(child, parent);
    if (problem)
      complain("root-reference", child, `has the name '${showName(link.name)}' in ${showTree(parent)}${problem}`);
  }
  const cleared = new Set<bigint>();
  for (const id of subvolumes.keys()) {
    if (id === TreeId.FS_TREE || inspection.get(TreeId.ROOT_TREE, makeKey(ObjectId.ORPHAN, ItemType.ORPHAN_ITEM, id)))
      continue;
    if (!isLive(id)) complain("root-orphan", id, "is deleted, but has no orphan item to have it cleaned up");
    else if (!parents.has(id)) complain("root-reference", id, "has no name");
    else if (!isBelowTop(id, parents, cleared)) complain("root-reference", id, "lies inside itself");
  }
  const entry = lookUp(inspection, { tree: TreeId.ROOT_TREE, inode: ObjectId.ROOT_TREE_DIR }, Buffer.from("default"));
  if (entry && !isLive(entry.location.objectid)) {
    complain("root-reference", entry.location.objectid, "is the default, but does not exist");
  }
}

/** The keys under which a subvolume has to be listed. */
function uuidKeysOf({ uuid, receivedUuid }: RootItem): Key[] {
  const types: UuidItemType[] = [ItemType.UUID_KEY_SUBVOL, ItemType.UUID_KEY_RECEIVED_SUBVOL];
  return [uuid, receivedUuid].flatMap((one, index) => (one === NIL_UUID ? [] : [uuidKey(one, types[index])]));
}

/** An entry too many misleads nobody, since its reader compares the root item. */
export function checkUuidTree(inspection: Inspection, roots: readonly Root[]): void {
  const { generation, uuidTreeGeneration } = inspection.filesystem.superblock;
  const tree = TreeId.UUID_TREE;
  // The kernel brings a tree that is absent or behind up to date.
  if (generation !== uuidTreeGeneration || !roots.some(({ id }) => id === tree) || !inspection.isWhole(tree)) return;
  for (const [id, item] of subvolumesAmong(roots)) {
    for (const key of item.refs > 0 && id !== TreeId.FS_TREE && item.generationV2 === item.generation
      ? uuidKeysOf(item)
      : []) {
      const data = inspection.get(tree, key) ?? Buffer.alloc(0);
      const listed = Array.from({ length: data.length / u64.size }, (_, index) => u64.read(data, index * u64.size));
      if (!listed.includes(id))
        inspection.report("uuid-tree", `the UUID tree does not list ${showTree(id)}`, { tree, key });
    }
  }
}
