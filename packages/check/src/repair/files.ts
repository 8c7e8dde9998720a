// Inodes, their names and their extents.
import {
  addInodeRef,
  DiskExtent,
  decodeFileExtent,
  FileExtentType,
  fileExtentLength,
  fileTypeOf,
  hasFlag,
  Incompat,
  InodeFlag,
  ItemType,
  inodeKey,
  keysOf,
  Mode,
  makeKey,
  minBigint,
  modeType,
  ObjectId,
  showName,
  storedChecksums,
  sum,
} from "@btrfs-toolbox/core";
import type { Finding } from "../finding.ts";
import { isFileName } from "../rules/file-items.ts";
import { findBrokenNames, type NameRecords } from "../rules/names.ts";
import { storedRange } from "../walk/pointers.ts";
import { FileTree } from "./file-tree.ts";
import { inferMode } from "./infer.ts";
import { change, type Mend } from "./step.ts";

type MendTree = (tree: FileTree, findings: readonly Finding[]) => void;

function inEachTree(mend: MendTree): Mend {
  return (workshop, findings) =>
    change(workshop, (transaction) => {
      for (const id of new Set(findings.flatMap(({ tree }) => tree ?? []))) {
        const tree = new FileTree(transaction, id, workshop);
        mend(
          tree,
          findings.filter((finding) => finding.tree === id),
        );
        tree.settle();
      }
    });
}

function forEachInode(mend: (tree: FileTree, inode: bigint, finding: Finding) => void): Mend {
  return inEachTree((tree, findings) => {
    for (const finding of findings) if (finding.key) mend(tree, finding.key.objectid, finding);
  });
}

function extentsOf(tree: FileTree, inode: bigint) {
  return Array.from(tree.items(keysOf(inode, ItemType.EXTENT_DATA)), ({ key, data }) => {
    const extent = decodeFileExtent(Buffer.from(data));
    return { key, extent, end: key.offset + fileExtentLength(extent) };
  });
}

/** For each extent that holds data on disk, whether all of it has checksums. */
function checksumCoverage(tree: FileTree, inode: bigint): boolean[] {
  return extentsOf(tree, inode).flatMap(({ extent }) => {
    if (extent.inline || extent.type !== FileExtentType.REGULAR || extent.diskBytenr === 0) return [];
    const [start, length] = storedRange(extent);
    return [sum(storedChecksums(tree.transaction.filesystem, start, length), (run) => run.length) === length];
  });
}

function recreateInode(tree: FileTree, inode: bigint): void {
  const mode = inferMode(tree.transaction.filesystem, { tree: tree.id, inode });
  const coverage = checksumCoverage(tree, inode);
  const flags = coverage.length > 0 && !coverage.includes(true) ? InodeFlag.NODATASUM : 0n;
  tree.setInode(inode, { mode, flags, size: extentsOf(tree, inode).at(-1)?.end ?? 0n });
  tree.say(inode, "has a new inode item; its owner, permissions, times and exact size were lost");
}

export const mendInodes = forEachInode((tree, inode) => {
  const item = tree.inode(inode);
  if (!item) {
    recreateInode(tree, inode);
    return;
  }
  const mode = inferMode(tree.transaction.filesystem, { tree: tree.id, inode }, item.mode);
  tree.setInode(inode, { mode });
  // Entries under a file are found again through the inodes that they name.
  if (modeType(mode) !== Mode.DIR)
    tree.transaction.removeAll(tree.id, keysOf(inode, ItemType.DIR_ITEM, ItemType.DIR_INDEX));
  tree.say(inode, `now has the mode 0${mode.toString(8)}`);
});

const votesFor = ({ itemType, indexes, references }: NameRecords): number =>
  Number(itemType !== undefined) + Number(indexes.length > 0) + Number(references.length > 0);

/** Two records are believed. One is believed only where the inode is short of a name. */
function deservesRestoring(tree: FileTree, records: NameRecords): boolean {
  const { directory, name, location } = records;
  if (tree.lookUp(directory, name) || (tree.inode(directory) && !tree.isDirectory(directory))) return false;
  if (!isFileName(name, 0, name.length) || directory < ObjectId.FIRST_FREE || directory > ObjectId.LAST_FREE)
    return false;
  if (location.type !== ItemType.INODE_ITEM)
    return votesFor(records) > 1 || Boolean(tree.transaction.filesystem.findRoot(location.objectid));
  const inode = location.objectid;
  const item = tree.inode(inode);
  if (!item || inode === ObjectId.ROOT_DIR || inode === directory) return false;
  if (item.nlink === 0 && tree.get(makeKey(ObjectId.ORPHAN, ItemType.ORPHAN_ITEM, inode))) return false;
  const names = tree.links(inode).length;
  return names === 0 || (!tree.isDirectory(inode) && (votesFor(records) > 1 || names < item.nlink));
}

/** The item and the index together outvote the inode on its type, unless its contents side with it. */
function believeEntryTypes(tree: FileTree, { location, itemType, indexes }: NameRecords): void {
  const inode = location.objectid;
  const item = location.type === ItemType.INODE_ITEM ? tree.inode(inode) : undefined;
  if (!item || itemType !== indexes[0]?.type || itemType === fileTypeOf(item.mode)) return;
  const mode = inferMode(tree.transaction.filesystem, { tree: tree.id, inode }, item.mode);
  if (fileTypeOf(mode) !== itemType) return;
  tree.setInode(inode, { mode });
  tree.say(inode, `now has the mode 0${mode.toString(8)}`);
}

export const mendNames = inEachTree((tree) => {
  const { transaction } = tree;
  const broken = findBrokenNames(transaction.filesystem, tree.id);
  const indexesOf = (records: NameRecords): bigint[] => records.indexes.map(({ index }) => index);
  for (const records of broken) believeEntryTypes(tree, records);
  for (const records of broken) tree.removeName(records, indexesOf(records));
  // A directory of which nothing is left is made again for its children, and only then can get its own name back.
  const rank = (records: NameRecords): number => (tree.inode(records.location.objectid) ? votesFor(records) : 0);
  const ranked = broken.map((records) => ({ records, rank: rank(records) })).sort((a, b) => b.rank - a.rank);
  for (const { records } of ranked) {
    const { directory, name, location, references } = records;
    const isKept = deservesRestoring(tree, records);
    if (isKept && !tree.inode(directory)) tree.setInode(directory, { mode: Mode.DIR | 0o700 });
    if (isKept) tree.addName(directory, name, location, [...indexesOf(records), ...references]);
    tree.say(directory, `${isKept ? "has back" : "no longer has"} the name '${showName(name)}'`);
    transaction.breathe();
  }
});

export const mendLinks = forEachInode((tree, inode, { kind }) => {
  const location = inodeKey(inode);
  const isTop = inode === ObjectId.ROOT_DIR;
  // A directory keeps its first name, unless that is what puts it inside itself.
  for (const { parent, name, index } of tree.links(inode).slice(kind === "directory-links" && !isTop ? 1 : 0)) {
    tree.removeName({ directory: parent, name, location }, [index]);
    if (!isTop) tree.say(parent, `no longer has the name '${showName(name)}'`);
  }
  if (isTop) {
    addInodeRef(tree.transaction, { tree: tree.id, inode }, { parent: inode, index: 0n, name: Buffer.from("..") });
    tree.touched.add(inode);
    tree.say(inode, "has its '..' reference back");
  } else if (kind === "unreachable") {
    tree.adopt(location);
    tree.say(inode, "is now in lost+found");
  }
});

export const mendCounts = forEachInode((tree, inode, { kind, expected }) => {
  const what = kind === "link-count" ? "link count" : kind === "inode-bytes" ? "byte count" : "size";
  if (kind === "symlink-size") tree.setInode(inode, { size: expected });
  tree.touched.add(inode);
  tree.say(inode, `now has the ${what} ${expected}`);
});

/** Of two extents that overlap the later stays whole. What no extent covers becomes a hole. */
export const mendFileExtents = forEachInode((tree, inode, { kind }) => {
  const { filesystem, generation } = tree.transaction;
  const { mode = 0, size = 0n } = tree.inode(inode) ?? {};
  const extents = extentsOf(tree, inode);
  if (modeType(mode) === Mode.SYMLINK && extents[0]?.key.offset !== 0n) {
    tree.setInode(inode, { mode: Mode.FILE | 0o600, size: 0n });
    tree.say(inode, "was a symlink whose target is lost, and is now an empty file");
    return;
  }
  const sector = BigInt(filesystem.sectorSize);
  const roundUp = (offset: bigint): bigint => ((offset + sector - 1n) / sector) * sector;
  const fill = (from: bigint, to: bigint): void => {
    if (from >= to || filesystem.hasIncompat(Incompat.NO_HOLES)) return;
    const hole = { generation, type: FileExtentType.REGULAR, numBytes: to - from, ramBytes: to - from };
    tree.put(makeKey(inode, ItemType.EXTENT_DATA, from), DiskExtent.encode(hole));
  };
  let covered = 0n;
  for (const [index, { key, extent, end }] of extents.entries()) {
    const next = extents[index + 1]?.key.offset ?? end;
    fill(covered, key.offset);
    if (next < end && !extent.inline) tree.put(key, DiskExtent.encode({ ...extent, numBytes: next - key.offset }));
    covered = roundUp(minBigint(next, end));
  }
  fill(covered, roundUp(size));
  tree.say(
    inode,
    kind === "file-gap"
      ? "now has holes, which read as zeros, where it had no extents"
      : "no longer has extents that overlap",
  );
});

/** Only a wrong flag is put right. Checksums are computed on request alone, since that vouches for the data. */
export const mendChecksumFlags = forEachInode((tree, inode) => {
  const { flags = 0n } = tree.inode(inode) ?? {};
  if (!hasFlag(flags, InodeFlag.NODATASUM) || checksumCoverage(tree, inode).includes(false)) return;
  tree.setInode(inode, { flags: flags & ~(InodeFlag.NODATASUM | InodeFlag.NODATACOW) });
  tree.say(inode, "is no longer marked to have no checksums");
});
