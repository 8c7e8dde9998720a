// A name is stored three times: as a directory item, a directory index and an inode reference. This finds the names
// whose three records disagree. It looks each one up, so it runs only on a tree whose fingerprints do not cancel.
import {
  type DirEntry,
  decodeDirEntries,
  decodeInodeLinks,
  extrefHash,
  FileType,
  fileTypeOf,
  InodeItem,
  ItemType,
  inodeKey,
  joinPath,
  type Key,
  makeKey,
  nameKey,
  ObjectId,
  showName,
  showTree,
  type TreeReader,
} from "@btrfs-toolbox/core";
import type { Inspection } from "../inspection.ts";

type Reader = TreeReader & { get(tree: bigint, key: Key): Buffer | undefined };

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

const isFor = (location: Key, name: Buffer) => (entry: DirEntry) =>
  entry.location.objectid === location.objectid && entry.location.type === location.type && entry.name.equals(name);

class NameAudit {
  constructor(
    private readonly reader: Reader,
    private readonly tree: bigint,
  ) {}

  /** Calls `visit` for every record of every name. */
  scan(visit: (directory: bigint, name: Buffer, location: Key, record: Partial<NameRecords>) => void): void {
    let unlinked: bigint | undefined;
    for (const { key, data } of this.reader.items(this.tree)) {
      const { objectid, type, offset } = key;
      if (type === ItemType.INODE_ITEM && InodeItem.get.nlink(data) === 0) unlinked = objectid;
      if (type === ItemType.INODE_REF || type === ItemType.INODE_EXTREF) {
        unlinked = undefined;
        for (const { parent, index, name } of decodeInodeLinks(
          data,
          type === ItemType.INODE_REF ? offset : undefined,
        )) {
          const isTop = objectid === ObjectId.ROOT_DIR && parent === objectid;
          if (!isTop) visit(parent, name, inodeKey(objectid), { references: [index] });
        }
      }
      // A deleted directory may keep stale indexes until it is cleaned up.
      if ((type !== ItemType.DIR_ITEM && type !== ItemType.DIR_INDEX) || unlinked === objectid) continue;
      for (const entry of decodeDirEntries(data)) {
        const record =
          type === ItemType.DIR_ITEM ? { itemType: entry.type } : { indexes: [{ index: offset, type: entry.type }] };
        visit(objectid, entry.name, entry.location, record);
      }
    }
  }

  /** Gathers the records of the names that `isWanted` picks, by a text that stands for the name. */
  gather(isWanted: (directory: bigint, name: Buffer, location: Key) => boolean): NameRecords[] {
    const all = new Map<string, NameRecords>();
    this.scan((directory, name, location, { itemType, indexes = [], references = [] }) => {
      if (!isWanted(directory, name, location)) return;
      const id = `${directory} ${location.objectid} ${location.type} ${name.toString("latin1")}`;
      const records = all.get(id) ?? { directory, name: Buffer.from(name), location, indexes: [], references: [] };
      all.set(id, records);
      records.itemType ??= itemType;
      records.indexes.push(...indexes);
      records.references.push(...references);
    });
    return [...all.values()];
  }

  /** Whether the other two records are where this one says. A subvolume's name cannot be followed that way. */
  isConfirmed(directory: bigint, name: Buffer, location: Key, record: Partial<NameRecords>): boolean {
    if (location.type !== ItemType.INODE_ITEM) return false;
    const links = this.links(location.objectid, directory, name);
    const [link] = links;
    const index = record.indexes?.[0]?.index ?? link;
    if (links.length !== 1 || index === undefined || index !== link) return false;
    const type = this.typeOf(location);
    return [nameKey(directory, ItemType.DIR_ITEM, name), makeKey(directory, ItemType.DIR_INDEX, index)].every((key) => {
      const data = this.reader.get(this.tree, key);
      return data !== undefined && decodeDirEntries(data).find(isFor(location, name))?.type === (type ?? -1);
    });
  }

  typeOf(location: Key): number | undefined {
    if (location.type !== ItemType.INODE_ITEM) return FileType.DIR;
    const inode = this.reader.get(this.tree, inodeKey(location.objectid));
    return inode && fileTypeOf(InodeItem.get.mode(inode));
  }

  private links(inode: bigint, directory: bigint, name: Buffer): bigint[] {
    const plain = this.reader.get(this.tree, makeKey(inode, ItemType.INODE_REF, directory));
    const extended = this.reader.get(this.tree, makeKey(inode, ItemType.INODE_EXTREF, extrefHash(directory, name)));
    return [...(plain ? decodeInodeLinks(plain, directory) : []), ...(extended ? decodeInodeLinks(extended) : [])]
      .filter((link) => link.parent === directory && link.name.equals(name))
      .map(({ index }) => index);
  }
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

export function findBrokenNames(reader: Reader, tree: bigint): (NameRecords & { readonly faults: string[] })[] {
  const audit = new NameAudit(reader, tree);
  const suspects = new Set<bigint>();
  audit.scan((directory, name, location, record) => {
    if (!suspects.has(location.objectid) && !audit.isConfirmed(directory, name, location, record)) {
      suspects.add(location.objectid);
    }
  });
  return audit
    .gather((_directory, _name, location) => suspects.has(location.objectid))
    .map((records) => ({ ...records, faults: faultsOf(records, audit.typeOf(records.location)) }))
    .filter(({ faults }) => faults.length > 0);
}

export function checkNames(inspection: Inspection, tree: bigint): void {
  for (const { directory, name, location, faults } of findBrokenNames(inspection, tree)) {
    const target = location.type === ItemType.INODE_ITEM ? `inode ${location.objectid}` : showTree(location.objectid);
    const subject = `the name '${showName(name)}' for ${target} in directory ${directory} of ${showTree(tree)}`;
    const above = inspection.pathOf(tree, directory);
    const place = { tree, key: nameKey(directory, ItemType.DIR_ITEM, name), path: above && joinPath(above, name) };
    inspection.report("name", `${subject} ${faults.join(", and ")}`, place);
  }
}
