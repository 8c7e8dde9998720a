// The items about devices and chunks, and about the operations that move data between them.
import {
  BalanceArgs,
  BalanceItem,
  BLOCK_GROUP_PROFILE_MASK,
  BlockGroupFlag,
  ChunkHeader,
  DevExtent,
  DevItem,
  DevReplaceItem,
  DevStatsItem,
  ItemType,
  i64,
  nameIn,
  ObjectId,
  objectidText,
  profileOf,
  ReplaceState,
  Stripe,
  u32,
} from "@btrfs-toolbox/core";
import { type ItemViews, type ShowItem, whole } from "./file-items.ts";
import { count, dateText, type Format, flags, hex, ownKey, read32, read64, shown } from "./formats.ts";
import { itemView, listed, NO_LAYOUT } from "./view.ts";

export const blockGroupFlags = flags(BlockGroupFlag, (names, value) => {
  const kinds = ["DATA", "METADATA", "SYSTEM"].filter((kind) => names.includes(kind));
  return [...kinds, profileOf(value)?.label ?? `UNKNOWN.0x${hex(value & BLOCK_GROUP_PROFILE_MASK)}`].join("|");
});

const chunkHeader = itemView(
  ChunkHeader,
  [
    "length {length} owner {owner} stripe_len {stripeLength} type {type}",
    "io_align {ioAlign} io_width {ioWidth} sector_size {sectorSize}",
    "num_stripes {stripeCount} sub_stripes {subStripes}",
  ],
  { type: blockGroupFlags },
);
const stripe = listed(
  "stripes",
  itemView(Stripe, ["\tstripe {index} devid {devid} offset {offset}", "\tdev_uuid {devUuid}"], {
    index: count(({ start }, at) => (at - start - ChunkHeader.size) / Stripe.size),
  }),
);

export const showChunk: ShowItem = ({ start, end }, show) => {
  show(chunkHeader, start);
  for (let at = start + ChunkHeader.size; at < end; at += Stripe.size) show(stripe, at);
};

const device = itemView(DevItem, [
  "devid {devid} total_bytes {totalBytes} bytes_used {bytesUsed}",
  "io_align {ioAlign} io_width {ioWidth} sector_size {sectorSize} type {type}",
  "generation {generation} start_offset {startOffset} dev_group {devGroup}",
  "seek_speed {seekSpeed} bandwidth {bandwidth}",
  "uuid {uuid}",
  "fsid {fsid}",
]);
const deviceExtent = itemView(DevExtent, [
  "dev extent chunk_tree {chunkTree}",
  "chunk_objectid {chunkObjectid} chunk_offset {chunkOffset} length {length}",
  "chunk_tree_uuid {chunkTreeUuid}",
]);

/** Persistent and temporary items are told apart by their object id, and each type has one that is known. */
function byObjectid(kind: string, known: bigint, size: number, showKnown: ShowItem): ShowItem {
  const formats = {
    objectid: shown((item) => objectidText(ownKey(item).objectid, ownKey(item).type)),
    offset: shown((item) => ownKey(item).offset),
    unknownId: shown((item) => ownKey(item).objectid),
  };
  const title = itemView(NO_LAYOUT, [`${kind} item objectid {objectid} offset {offset}`], formats);
  const unknown = itemView(NO_LAYOUT, [`unknown ${kind} item objectid {unknownId}`], formats);
  return (item, show) => {
    show(title, item.start);
    if (ownKey(item).objectid !== known) show(unknown, item.start);
    else if (item.end - item.start >= size) showKnown(item, show);
  };
}

const deviceStats = itemView(DevStatsItem, [
  "device stats",
  "write_errs {writeErrors} read_errs {readErrors} flush_errs {flushErrors} corruption_errs {corruptionErrors} generation {generationErrors}",
]);

const half = (offset: number): Format => count((item, at) => read32(item, at + offset));
const { usage, limit } = BalanceArgs.offsetOf;
const balanceFlags = itemView(BalanceItem, ["balance status flags {flags}"]);
const BALANCE_FILTERS = (["data", "metadata", "system"] as const).map((kind) => ({
  offset: BalanceItem.offsetOf[kind],
  filters: listed(
    "filters",
    itemView(
      BalanceArgs,
      [
        "{kind}",
        "profiles {profiles} devid {devid} target {target} flags {flags}",
        "usage_min {usageMin} usage_max {usageMax} pstart {physicalStart} pend {physicalEnd}",
        "vstart {logicalStart} vend {logicalEnd} limit_min {limitMin} limit_max {limitMax}",
        "stripes_min {stripesMin} stripes_max {stripesMax}",
      ],
      {
        kind: shown(() => kind.toUpperCase()),
        usageMin: half(usage),
        usageMax: half(usage + u32.size),
        limitMin: half(limit),
        limitMax: half(limit + u32.size),
      },
    ),
  ),
}));

const balance: ShowItem = ({ start }, show) => {
  show(balanceFlags, start);
  for (const { offset, filters } of BALANCE_FILTERS) show(filters, start + offset);
};

const named = (table: Readonly<Record<string, bigint>>): Format =>
  shown(read64, (value) => nameIn(table, value) ?? `unknown(${value})`);
const seconds = shown(read64, (value) => `${value}${dateText(value)}`);
const replacement = itemView(
  DevReplaceItem,
  [
    "src devid {sourceDevid} cursor left {cursorLeft} cursor right {cursorRight} mode {readFromSourceMode}",
    "state {state} write errors {writeErrors} uncorrectable read errors {uncorrectableReadErrors}",
    "start time {timeStarted}",
    "stop time {timeStopped}",
  ],
  {
    sourceDevid: shown(({ bytes }, at) => i64.read(bytes, at)),
    readFromSourceMode: named({ ALWAYS: 0n, AVOID: 1n }),
    state: named(ReplaceState),
    timeStarted: seconds,
    timeStopped: seconds,
  },
);

export const DEVICE_ITEMS: ItemViews = {
  [ItemType.CHUNK_ITEM]: showChunk,
  [ItemType.DEV_ITEM]: whole(device),
  [ItemType.DEV_EXTENT]: whole(deviceExtent),
  [ItemType.PERSISTENT_ITEM]: byObjectid("persistent", ObjectId.DEV_STATS, DevStatsItem.size, whole(deviceStats)),
  [ItemType.TEMPORARY_ITEM]: byObjectid("temporary", ObjectId.BALANCE, BalanceItem.size, balance),
  [ItemType.DEV_REPLACE]({ start, end }, show) {
    if (end - start >= DevReplaceItem.size) show(replacement, start);
  },
};
