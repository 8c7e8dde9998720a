import { readU32, struct, u8, u64 } from "./struct.ts";

export interface Key {
  readonly objectid: bigint;
  readonly type: number;
  readonly offset: bigint;
}
export const Key = struct({ objectid: u64, type: u8, offset: u64 });

export const U64_MAX = 0xffff_ffff_ffff_ffffn;
export const MIN_KEY: Key = { objectid: 0n, type: 0, offset: 0n };
export const MAX_KEY: Key = { objectid: U64_MAX, type: 255, offset: U64_MAX };

export const ItemType = {
  INODE_ITEM: 1,
  INODE_REF: 12,
  INODE_EXTREF: 13,
  XATTR_ITEM: 24,
  VERITY_DESC_ITEM: 36,
  VERITY_MERKLE_ITEM: 37,
  ORPHAN_ITEM: 48,
  DIR_LOG_ITEM: 60,
  DIR_LOG_INDEX: 72,
  DIR_ITEM: 84,
  DIR_INDEX: 96,
  EXTENT_DATA: 108,
  EXTENT_CSUM: 128,
  ROOT_ITEM: 132,
  ROOT_BACKREF: 144,
  ROOT_REF: 156,
  EXTENT_ITEM: 168,
  METADATA_ITEM: 169,
  EXTENT_OWNER_REF: 172,
  TREE_BLOCK_REF: 176,
  EXTENT_DATA_REF: 178,
  SHARED_BLOCK_REF: 182,
  SHARED_DATA_REF: 184,
  BLOCK_GROUP_ITEM: 192,
  FREE_SPACE_INFO: 198,
  FREE_SPACE_EXTENT: 199,
  FREE_SPACE_BITMAP: 200,
  DEV_EXTENT: 204,
  DEV_ITEM: 216,
  CHUNK_ITEM: 228,
  RAID_STRIPE: 230,
  QGROUP_STATUS: 240,
  QGROUP_INFO: 242,
  QGROUP_LIMIT: 244,
  QGROUP_RELATION: 246,
  TEMPORARY_ITEM: 248,
  PERSISTENT_ITEM: 249,
  DEV_REPLACE: 250,
  UUID_KEY_SUBVOL: 251,
  UUID_KEY_RECEIVED_SUBVOL: 252,
  STRING_ITEM: 253,
} as const;

const negative = (value: bigint): bigint => U64_MAX + 1n - value;

export const TreeId = {
  ROOT_TREE: 1n,
  EXTENT_TREE: 2n,
  CHUNK_TREE: 3n,
  DEV_TREE: 4n,
  FS_TREE: 5n,
  CSUM_TREE: 7n,
  QUOTA_TREE: 8n,
  UUID_TREE: 9n,
  FREE_SPACE_TREE: 10n,
  BLOCK_GROUP_TREE: 11n,
  RAID_STRIPE_TREE: 12n,
  TREE_LOG: negative(6n),
  TREE_LOG_FIXUP: negative(7n),
  TREE_RELOC: negative(8n),
  DATA_RELOC_TREE: negative(9n),
} as const;

export const ObjectId = {
  DEV_STATS: 0n,
  DEV_ITEMS: 1n,
  ROOT_TREE_DIR: 6n,
  FIRST_CHUNK_TREE: 256n,
  /** The top directory of every subvolume. */
  ROOT_DIR: 256n,
  /** Inodes and subvolumes are numbered from here to `LAST_FREE`. */
  FIRST_FREE: 256n,
  LAST_FREE: negative(256n),
  BALANCE: negative(4n),
  ORPHAN: negative(5n),
  EXTENT_CSUM: negative(10n),
  FREE_SPACE: negative(11n),
  FREE_INO: negative(12n),
  CSUM_CHANGE: negative(13n),
  MULTIPLE: negative(255n),
} as const;

/** The name under which `value` stands in a table of constants. */
export function nameIn<T>(table: Readonly<Record<string, T>>, value: T): string | undefined {
  return Object.keys(table).find((name) => table[name] === value);
}

/** Whether a tree is the top-level subvolume or one that a user made. */
export function isSubvolumeId(id: bigint): boolean {
  return id === TreeId.FS_TREE || (id >= ObjectId.FIRST_FREE && id <= ObjectId.LAST_FREE);
}

/** Whether a tree holds inodes, and so may share its blocks with another. */
export function isFileTree(id: bigint): boolean {
  return isSubvolumeId(id) || id === TreeId.DATA_RELOC_TREE || id === TreeId.TREE_RELOC;
}

export function makeKey(objectid: bigint | number, type: number, offset: bigint | number = 0n): Key {
  return { objectid: BigInt(objectid), type, offset: BigInt(offset) };
}

export function compareBigints(a: bigint, b: bigint): number {
  return a < b ? -1 : a > b ? 1 : 0;
}

export function compareKeys(a: Key, b: Key): number {
  return compareBigints(a.objectid, b.objectid) || a.type - b.type || compareBigints(a.offset, b.offset);
}

/** Compares two keys where they lie. */
export function compareKeyBytes(a: Uint8Array, aAt: number, b: Uint8Array, bAt: number): number {
  return (
    readU32(a, aAt + 4) - readU32(b, bAt + 4) ||
    readU32(a, aAt) - readU32(b, bAt) ||
    (a[aAt + 8] as number) - (b[bAt + 8] as number) ||
    readU32(a, aAt + 13) - readU32(b, bAt + 13) ||
    readU32(a, aAt + 9) - readU32(b, bAt + 9)
  );
}

export function writeKey(bytes: Buffer, at: number, key: Key): void {
  u64.write(bytes, at, key.objectid);
  bytes[at + 8] = key.type;
  u64.write(bytes, at + 9, key.offset);
}

/** The smallest key above `key`, if there is one. */
export function keyAfter({ objectid, type, offset }: Key): Key | undefined {
  if (offset < U64_MAX) return { objectid, type, offset: offset + 1n };
  if (type < 255) return { objectid, type: type + 1, offset: 0n };
  return objectid < U64_MAX ? { objectid: objectid + 1n, type: 0, offset: 0n } : undefined;
}

/** For messages. */
export function showKey({ objectid, type, offset }: Key): string {
  return `(${objectid} ${nameIn<number>(ItemType, type) ?? `UNKNOWN.${type}`} ${offset})`;
}

/** For messages: "the extent tree", "subvolume 256". */
export function showTree(id: bigint): string {
  if (isSubvolumeId(id)) return `subvolume ${id}`;
  const name = nameIn(TreeId, id)?.replace(/_TREE$|^TREE_/, "");
  return name ? `the ${name.toLowerCase().replaceAll("_", " ")} tree` : `tree ${id}`;
}
