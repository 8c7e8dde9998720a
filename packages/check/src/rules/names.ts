// A name is stored three times: as a directory item, a directory index and an inode reference. This finds the names
// whose three records disagree. It reads the tree twice more, so it runs only on a tree whose fingerprints do not cancel.
import {
  DirItem,
  decodeDirEntries,
  decodeInodeLinks,
  type Filesystem,
  FileType,
  fileTypeOf,
  InodeItem,
  ItemType,
  inodeKey,
  joinPath,
  type Key,
  nameKey,
  ObjectId,
  showName,
  showTree,
  type Tree,
  type TreeBlock,
} from "@btrfs-toolbox/core";
import { mixField, RangeTable } from "../in-place.ts";
import { type Inspection, ifReadable } from "../inspection.ts";
import { BUCKET_COUNT, bucketOf, InodeTally } from "./inode-tally.ts";
import { hasInodeNumber } from "./items.ts";

/** One name for one inode or subvolume, and the records of it that exist. */
export interface NameRecords {
  readonly directory: bigint;
  readonly name: Buffer;
  readonly location: Key;
  /** The file type in the directory item. */
  itemType?: number;
  readonly indexes: { readonly index: bigint; readonly type: number }[];
  /** The index that each inode reference gives. */
  readonly references: bigint[];
}

export type BrokenName = NameRecords & { readonly faults: string[] };

const isReference = (type: number): boolean => type === ItemType.INODE_REF || type === ItemType.INODE_EXTREF;
const isEntry = (type: number): boolean => type === ItemType.DIR_ITEM || type === ItemType.DIR_INDEX;

/** Visits the inode items and the records of names, in place, each with the fingerprint of its inode. */
function eachNameItem(tree: Tree, visit: (leaf: TreeBlock, slot: number, type: number, inode: number) => void): void {
  for (const { leaf, first, end } of tree.leaves({ onUnreadable: () => {} })) {
    for (let slot = first; slot < end; slot++) {
      const [type, at] = [leaf.typeAt(slot), leaf.slotStart(slot)];
      const isWanted = type === ItemType.INODE_ITEM || isReference(type) || isEntry(type);
      if (isWanted && hasInodeNumber(leaf.bytes, at)) visit(leaf, slot, type, mixField(0, leaf.bytes, at));
    }
  }
}

/** The sum that does not cancel, split up by the inodes that the names are for. */
function sumsByTarget(tree: Tree): Int32Array {
  const buckets = new Int32Array(BUCKET_COUNT);
  const noChecksums = new RangeTable();
  let tally = new InodeTally(0n, 0, buckets);
  eachNameItem(tree, (leaf, slot, _type, inode) => {
    if (inode !== tally.fingerprint) {
      tally.addName(tally.fingerprint, tally.typed);
      tally = new InodeTally(leaf.objectidAt(slot), inode, buckets);
    }
    tally.addItem(leaf, slot, 0, noChecksums);
  });
  tally.addName(tally.fingerprint, tally.typed);
  return buckets;
}

/** All the records of the names in the buckets whose sum is not zero. */
function gatherSuspects(tree: Tree, buckets: Int32Array): NameRecords[] {
  const all = new Map<string, NameRecords>();
  const recordsOf = (directory: bigint, name: Buffer, location: Key): NameRecords => {
    const id = `${directory} ${location.objectid} ${location.type} ${name.toString("latin1")}`;
    const records = all.get(id) ?? { directory, name: Buffer.from(name), location, indexes: [], references: [] };
    all.set(id, records);
    return records;
  };
  let unlinked: number | undefined;
  eachNameItem(tree, (leaf, slot, type, inode) => {
    const { bytes } = leaf;
    let at = leaf.dataStart(slot);
    if (!isEntry(type))
      unlinked = type === ItemType.INODE_ITEM && InodeItem.get.nlink(bytes, at) === 0 ? inode : undefined;
    if (isReference(type) && buckets[bucketOf(inode)] !== 0) {
      const { objectid, offset } = leaf.keyAt(slot);
      const links = decodeInodeLinks(leaf.dataAt(slot), type === ItemType.INODE_REF ? offset : undefined);
      for (const { parent, index, name } of links) {
        const isTop = objectid === ObjectId.ROOT_DIR && parent === objectid;
        if (!isTop) recordsOf(parent, name, inodeKey(objectid)).references.push(index);
      }
    }
    // A deleted directory may keep stale indexes until it is cleaned up.
    if (!isEntry(type) || unlinked === inode) return;
    for (const end = at + leaf.dataSize(slot); at < end; ) {
      const next = at + DirItem.size + DirItem.get.nameLength(bytes, at) + DirItem.get.valueLength(bytes, at);
      const isSuspect = buckets[bucketOf(mixField(0, bytes, at))] !== 0;
      for (const entry of isSuspect ? decodeDirEntries(bytes.subarray(at, next)) : []) {
        const records = recordsOf(leaf.objectidAt(slot), entry.name, entry.location);
        if (type === ItemType.DIR_ITEM) records.itemType ??= entry.type;
        else records.indexes.push({ index: leaf.offsetAt(slot), type: entry.type });
      }
      at = next;
    }
  });
  return [...all.values()];
}

function typeOf(tree: Tree, location: Key): number | undefined {
  if (location.type !== ItemType.INODE_ITEM) return FileType.DIR;
  const inode = ifReadable(() => tree.get(inodeKey(location.objectid)));
  return inode && fileTypeOf(InodeItem.get.mode(inode));
}

function faultsOf({ location, itemType, indexes, references }: NameRecords, type: number | undefined): string[] {
  const isInode = location.type === ItemType.INODE_ITEM;
  const types = [itemType, ...indexes.map((index) => index.type)];
  const faults = {
    "has no directory item": itemType === undefined,
    "has no directory index": indexes.length === 0,
    "has no inode reference": isInode && references.length === 0,
    "is recorded twice": indexes.length > 1 || references.length > 1,
    "has another index in its inode reference":
      indexes.length === 1 && references.some((one) => one !== indexes[0]?.index),
    "leads to no inode": type === undefined,
    "has another file type than its inode": Boolean(type) && types.some((one) => one !== undefined && one !== type),
  };
  return Object.entries(faults).flatMap(([text, applies]) => (applies ? [text] : []));
}

export function findBrokenNames(filesystem: Filesystem, id: bigint): BrokenName[] {
  const tree = ifReadable(() => filesystem.findTree(id));
  if (!tree) return [];
  return gatherSuspects(tree, sumsByTarget(tree))
    .map((records) => ({ ...records, faults: faultsOf(records, typeOf(tree, records.location)) }))
    .filter(({ faults }) => faults.length > 0);
}

export function reportNames(inspection: Inspection, tree: bigint, broken: readonly BrokenName[]): void {
  for (const { directory, name, location, faults } of broken) {
    const target = location.type === ItemType.INODE_ITEM ? `inode ${location.objectid}` : showTree(location.objectid);
    const subject = `the name '${showName(name)}' for ${target} in directory ${directory} of ${showTree(tree)}`;
    const above = inspection.pathOf(tree, directory);
    const place = { tree, key: nameKey(directory, ItemType.DIR_ITEM, name), path: above && joinPath(above, name) };
    inspection.report("name", `${subject} ${faults.join(", and ")}`, place);
  }
}
