import {
  compareKeys,
  fixedBytes,
  type Item,
  type Key,
  type KeyRange,
  KiB,
  keyAfter,
  MAX_KEY,
  MIN_KEY,
  showTree,
  struct,
  U64_MAX,
  u32,
  u64,
} from "@btrfs-toolbox/core";
import { iowr } from "../ioctl.ts";
import { btrfsIoctl, kernelStruct } from "./declare.ts";

const SearchKey = kernelStruct(
  "btrfs_ioctl_search_key",
  struct({
    treeId: u64,
    minObjectid: u64,
    maxObjectid: u64,
    minOffset: u64,
    maxOffset: u64,
    minTransid: u64,
    maxTransid: u64,
    minType: u32,
    maxType: u32,
    nrItems: u32,
    unused: fixedBytes(36),
  }),
);
const SearchArguments = kernelStruct("btrfs_ioctl_search_args_v2", struct({ key: SearchKey, bufSize: u64 }));
/** The item's data follows. */
const SearchHeader = kernelStruct(
  "btrfs_ioctl_search_header",
  struct({ transid: u64, objectid: u64, offset: u64, type: u32, len: u32 }),
);
const TREE_SEARCH_V2 = btrfsIoctl("TREE_SEARCH_V2", iowr, 17, SearchArguments);

const LARGEST_ITEM = 64 * KiB;
const ROOM = 4 * LARGEST_ITEM;
/** Many searches want one item, so the first call asks for few. */
const FIRST_BATCH = 16;
const LATER_BATCH = 8192;

let scratch: Buffer | undefined;

interface Batch {
  readonly items: Item[];
  readonly isLast: boolean;
}

function searchOnce(fd: number, tree: bigint, { min, max, minGeneration }: Required<KeyRange>, wanted: number): Batch {
  scratch ??= Buffer.alloc(SearchArguments.size + ROOM);
  SearchKey.write(scratch, 0, {
    treeId: tree,
    minObjectid: min.objectid,
    maxObjectid: max.objectid,
    minOffset: min.offset,
    maxOffset: max.offset,
    minTransid: minGeneration,
    maxTransid: U64_MAX,
    minType: min.type,
    maxType: max.type,
    nrItems: wanted,
  });
  SearchArguments.set.bufSize(scratch, 0, BigInt(ROOM));
  TREE_SEARCH_V2.call(fd, scratch, () => `cannot search ${showTree(tree)}`);
  const items: Item[] = [];
  let at = SearchArguments.size;
  for (let left = SearchKey.get.nrItems(scratch); left > 0; left--) {
    const { objectid, type, offset, len } = SearchHeader.read(scratch, at);
    at += SearchHeader.size + len;
    items.push({ key: { objectid, type, offset }, data: Buffer.from(scratch.subarray(at - len, at)) });
  }
  return { items, isLast: items.length < wanted && at + LARGEST_ITEM <= scratch.length };
}

/** `TreeReader.items` through the kernel, which allows it to root alone. */
export function* searchTree(fd: number, tree: bigint, range: KeyRange = {}): Generator<Item, void> {
  const { max = MAX_KEY, minGeneration = 0n } = range;
  let min: Key | undefined = range.min ?? MIN_KEY;
  for (let wanted = FIRST_BATCH; min && compareKeys(min, max) <= 0; wanted = LATER_BATCH) {
    const { items, isLast }: Batch = searchOnce(fd, tree, { min, max, minGeneration }, wanted);
    yield* items;
    const last = items.at(-1);
    min = last && !isLast ? keyAfter(last.key) : undefined;
  }
}
