export const SuperFlag = {
  WRITTEN: 1n << 0n,
  RELOC: 1n << 1n,
  ERROR: 1n << 2n,
  SEEDING: 1n << 32n,
  METADUMP: 1n << 33n,
  METADUMP_V2: 1n << 34n,
  CHANGING_FSID: 1n << 35n,
  CHANGING_FSID_V2: 1n << 36n,
  CHANGING_BG_TREE: 1n << 38n,
  CHANGING_DATA_CSUM: 1n << 39n,
  CHANGING_META_CSUM: 1n << 40n,
} as const;

/** Whoever does not know one of these may read the filesystem, but not write it. */
export const CompatRo = {
  FREE_SPACE_TREE: 1n << 0n,
  FREE_SPACE_TREE_VALID: 1n << 1n,
  VERITY: 1n << 2n,
  BLOCK_GROUP_TREE: 1n << 3n,
} as const;

/** Whoever does not know one of these may not even read it. */
export const Incompat = {
  MIXED_BACKREF: 1n << 0n,
  DEFAULT_SUBVOL: 1n << 1n,
  MIXED_GROUPS: 1n << 2n,
  COMPRESS_LZO: 1n << 3n,
  COMPRESS_ZSTD: 1n << 4n,
  BIG_METADATA: 1n << 5n,
  EXTENDED_IREF: 1n << 6n,
  RAID56: 1n << 7n,
  SKINNY_METADATA: 1n << 8n,
  NO_HOLES: 1n << 9n,
  METADATA_UUID: 1n << 10n,
  RAID1C34: 1n << 11n,
  ZONED: 1n << 12n,
  EXTENT_TREE_V2: 1n << 13n,
  RAID_STRIPE_TREE: 1n << 14n,
  SIMPLE_QUOTA: 1n << 16n,
} as const;

export function hasFlag(flags: bigint, flag: bigint): boolean {
  return (flags & flag) !== 0n;
}

export function withFlag(flags: bigint, flag: bigint, on: boolean): bigint {
  return on ? flags | flag : flags & ~flag;
}

/** The names that `table` has for the bits of `flags`, in the table's order. */
export function flagNames(table: Readonly<Record<string, bigint>>, flags: bigint): string[] {
  return Object.entries(table).flatMap(([name, flag]) => (hasFlag(flags, flag) ? [name] : []));
}

/** The bits of `flags` that `table` has no name for. */
export function unknownFlags(table: Readonly<Record<string, bigint>>, flags: bigint): bigint {
  return Object.values(table).reduce((rest, flag) => rest & ~flag, flags);
}
