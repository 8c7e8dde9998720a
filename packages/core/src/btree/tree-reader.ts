import { type Item, type Key, U64_MAX } from "../format/index.ts";

export interface KeyRange {
  /** Both ends are inclusive, and compare as whole keys. */
  readonly min?: Key;
  readonly max?: Key;
  /** Skips the blocks that are older than this. */
  readonly minGeneration?: bigint;
}

/** The items of any tree of one filesystem: read by the engine from an image, or by the kernel when mounted. */
export interface TreeReader {
  /** In key order. Throws a "not-found" error when there is no such tree. */
  items(tree: bigint, range?: KeyRange): Iterable<Item>;
}

/** The keys of one object: all of them, those of one type, or those from one type to another. */
export function keysOf(
  objectid: bigint,
  firstType?: number,
  lastType = firstType,
): Required<Pick<KeyRange, "min" | "max">> {
  return {
    min: { objectid, type: firstType ?? 0, offset: 0n },
    max: { objectid, type: lastType ?? 255, offset: U64_MAX },
  };
}

export function firstItem(reader: TreeReader, tree: bigint, range: KeyRange): Item | undefined {
  for (const item of reader.items(tree, range)) return item;
  return undefined;
}

export function findItem(reader: TreeReader, tree: bigint, key: Key): Item | undefined {
  return firstItem(reader, tree, { min: key, max: key });
}
