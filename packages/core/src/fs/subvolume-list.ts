// Finding subvolumes. On a `TreeReader`, so that it serves mounted filesystems too.
import { findItem, firstItem, keysOf, type TreeReader } from "../btree/index.ts";
import { BtrfsError } from "../errors.ts";
import {
  array,
  decodeRootItem,
  decodeRootLink,
  hasFlag,
  ItemType,
  isSubvolumeId,
  NIL_UUID,
  ObjectId,
  RootFlag,
  type RootItem,
  TreeId,
  type Uuid,
  type UuidItemType,
  u64,
  uuidKey,
} from "../format/index.ts";
import { type InodeId, lookUp } from "./inode.ts";
import { joinPath, pathInSubvolume, subvolumeLink } from "./path.ts";

type Identity = "uuid" | "parentUuid" | "receivedUuid";
type History = "generation" | `${"c" | "o" | "s" | "r"}${"transid" | "time"}`;

/** An absent UUID is `NIL_UUID`. */
export interface Subvolume extends Readonly<Pick<RootItem, "flags" | Identity | History>> {
  readonly id: bigint;
  readonly readOnly: boolean;
  /** Where it is named. Nowhere, for the top level and for a deleted one. */
  readonly link?: { readonly parent: bigint; readonly directory: bigint; readonly name: Buffer };
}

export interface ListedSubvolume extends Subvolume {
  /** From the top level, without a leading slash. None for a deleted one. */
  readonly path?: Buffer;
  /** The generation in which it was taken, if it is a snapshot, and otherwise 0. */
  readonly snapshotGeneration: bigint;
}

function fromRootItem(id: bigint, data: Buffer): Subvolume {
  const item = decodeRootItem(data);
  const { flags, generation, uuid, parentUuid, receivedUuid } = item;
  const { ctransid, otransid, stransid, rtransid, ctime, otime, stime, rtime } = item;
  const history = { generation, ctransid, otransid, stransid, rtransid, ctime, otime, stime, rtime };
  return { id, flags, readOnly: hasFlag(flags, RootFlag.RDONLY), uuid, parentUuid, receivedUuid, ...history };
}

/** Also finds one that is deleted and not yet cleaned up. */
export function findSubvolume(reader: TreeReader, id: bigint): Subvolume | undefined {
  const item = isSubvolumeId(id) ? firstItem(reader, TreeId.ROOT_TREE, keysOf(id, ItemType.ROOT_ITEM)) : undefined;
  return item && { ...fromRootItem(id, item.data), link: subvolumeLink(reader, id) };
}

type Unplaced = { -readonly [Name in keyof ListedSubvolume]: ListedSubvolume[Name] };

/** Gives each its path. Directories that hold many subvolumes are looked up once. */
function place(reader: TreeReader, all: ReadonlyMap<bigint, Unplaced>): void {
  const directories = new Map<string, Buffer | undefined>();
  const visited = new Set<Unplaced>();
  for (const start of all.values()) {
    const chain: Unplaced[] = [];
    for (let one: Unplaced | undefined = start; one?.link && !visited.has(one); one = all.get(one.link.parent)) {
      visited.add(one);
      chain.push(one);
    }
    for (const one of chain.reverse()) {
      const above = one.link && (one.link.parent === TreeId.FS_TREE ? Buffer.alloc(0) : all.get(one.link.parent)?.path);
      if (!one.link || !above) continue;
      const { parent: tree, directory: inode, name } = one.link;
      const key = `${tree} ${inode}`;
      if (!directories.has(key)) directories.set(key, pathInSubvolume(reader, { tree, inode }));
      const directory = directories.get(key);
      one.path = directory && joinPath(above, directory, name);
    }
  }
}

/** By id: all but the top level, with those that are deleted and not yet cleaned up. */
export function listSubvolumes(reader: TreeReader): ListedSubvolume[] {
  const all = new Map<bigint, Unplaced>();
  const range = { min: keysOf(ObjectId.FIRST_FREE).min, max: keysOf(ObjectId.LAST_FREE).max };
  for (const { key, data } of reader.items(TreeId.ROOT_TREE, range)) {
    if (key.type === ItemType.ROOT_ITEM) {
      all.set(key.objectid, { ...fromRootItem(key.objectid, data), snapshotGeneration: key.offset });
    }
    const named = key.type === ItemType.ROOT_BACKREF && all.get(key.objectid);
    if (named) named.link = { ...decodeRootLink(data), parent: key.offset };
  }
  place(reader, all);
  return [...all.values()];
}

/** Those that have this UUID, or with `UUID_KEY_RECEIVED_SUBVOL` were received from it. Deleted ones are left out. */
export function findSubvolumesByUuid(
  reader: TreeReader,
  wanted: Uuid,
  type: UuidItemType = ItemType.UUID_KEY_SUBVOL,
): Subvolume[] {
  if (wanted === NIL_UUID) return [];
  const field = type === ItemType.UUID_KEY_SUBVOL ? "uuid" : "receivedUuid";
  const fits = (one: Subvolume | undefined): one is Subvolume =>
    one?.[field] === wanted && (one.link !== undefined || one.id === TreeId.FS_TREE);
  const indexed = indexedIds(reader, wanted, type).map((id) => findSubvolume(reader, id));
  // The UUID tree is only an index: it may be absent, or stale until the next mount.
  return (indexed.some(fits) ? indexed : [findSubvolume(reader, TreeId.FS_TREE), ...listSubvolumes(reader)]).filter(
    fits,
  );
}

/** What the UUID tree lists for a UUID. */
export function indexedIds(reader: TreeReader, wanted: Uuid, type: UuidItemType): bigint[] {
  try {
    const data = findItem(reader, TreeId.UUID_TREE, uuidKey(wanted, type))?.data;
    return data ? array(u64, Math.floor(data.length / u64.size)).read(data, 0) : [];
  } catch (error) {
    if (error instanceof BtrfsError && error.code === "not-found") return [];
    throw error;
  }
}

/** The root tree has one directory, whose one entry points to the default subvolume. */
export const ROOT_TREE_DIRECTORY: InodeId = { tree: TreeId.ROOT_TREE, inode: ObjectId.ROOT_TREE_DIR };
export const DEFAULT_ENTRY: Buffer = Buffer.from("default");

/** The subvolume that a mount without options shows. */
export function readDefaultSubvolume(reader: TreeReader): bigint {
  return lookUp(reader, ROOT_TREE_DIRECTORY, DEFAULT_ENTRY)?.location.objectid ?? TreeId.FS_TREE;
}
