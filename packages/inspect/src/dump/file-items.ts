// The items of subvolumes and of the root tree.
import {
  DirItem,
  DirLogItem,
  DiskExtent,
  FileExtentType,
  FileType,
  InlineExtent,
  InodeExtref,
  InodeFlag,
  InodeItem,
  InodeRef,
  ItemType,
  LEGACY_ROOT_ITEM_SIZE,
  nameIn,
  RootFlag,
  RootItem,
  RootRef,
  u64,
} from "@btrfs-toolbox/core";
import { count, type Format, hexFlags, integer, read8, read32, type Subject, shown, tail } from "./formats.ts";
import { itemView, listed, NO_LAYOUT, type Show, type View, view } from "./view.ts";

/** Shows an item whose size fits its type. */
export type ShowItem = (item: Subject, show: Show) => void;
export type ItemViews = Readonly<Record<number, ShowItem>>;

export function whole(only: View): ShowItem {
  return ({ start }, show) => show(only, start);
}

export const remark = (text: string): ShowItem => whole(itemView(NO_LAYOUT, [text]));

const inode = itemView(
  InodeItem,
  [
    "generation {generation} transid {transid} size {size} nbytes {nbytes}",
    "block group {blockGroup} mode {mode} links {nlink} uid {uid} gid {gid} rdev {rdev}",
    "sequence {sequence} flags {flags}",
    ...["atime", "ctime", "mtime", "otime"].map((name) => `${name} {${name}}`),
  ],
  { mode: shown(read32, (mode) => mode.toString(8)), flags: hexFlags(InodeFlag) },
);

interface NamedLayout {
  readonly size: number;
  readonly offsetOf: Readonly<Record<string, number>>;
  readonly get: { nameLength(bytes: Buffer, at: number): number };
}

const nameAfter = (layout: NamedLayout): Format =>
  tail(
    () => layout.size,
    ({ bytes }, at) => layout.get.nameLength(bytes, at),
  );

function names(layout: NamedLayout, line: string): ShowItem {
  const record = listed("entries", itemView(layout, [line], { name: nameAfter(layout) }));
  return ({ bytes, start, end }, show) => {
    for (let at = start; at < end; at += layout.size + layout.get.nameLength(bytes, at)) show(record, at);
  };
}

const FILE_TYPE_NAMES = Array.from(
  { length: 256 },
  (_, type) => (type !== FileType.UNKNOWN && nameIn<number>(FileType, type)) || `DIR_ITEM.${type}`,
);
const DIR_LINES = [
  "location key {location} type {type}",
  "transid {transid} data_len {valueLength} name_len {nameLength}",
  "name: {name}",
];
const DIR_FORMATS = {
  type: shown((item, at) => FILE_TYPE_NAMES[read8(item, at)]),
  name: nameAfter(DirItem),
  value: tail(
    ({ bytes }, at) => DirItem.size + DirItem.get.nameLength(bytes, at),
    ({ bytes }, at) => DirItem.get.valueLength(bytes, at),
  ),
};
const dirEntry = listed("entries", itemView(DirItem, DIR_LINES, DIR_FORMATS));
const dirEntryWithValue = listed("entries", itemView(DirItem, [...DIR_LINES, "data {value}"], DIR_FORMATS));

const dirEntries: ShowItem = ({ bytes, start, end }, show) => {
  for (let at = start; at < end; ) {
    const valueLength = DirItem.get.valueLength(bytes, at);
    show(valueLength > 0 ? dirEntryWithValue : dirEntry, at);
    at += DirItem.size + DirItem.get.nameLength(bytes, at) + valueLength;
  }
};

function numberAndName(known: readonly string[]): Format {
  const texts = known.map((name, value) => `${value} (${name})`);
  return shown(read8, (value) => texts[value] ?? `${value} (UNKNOWN.${value})`);
}

function fileExtent(...lines: string[]): View {
  return itemView(DiskExtent, ["generation {generation} type {type}", ...lines], {
    type: numberAndName(["inline", "regular", "prealloc"]),
    compression: numberAndName(["none", "zlib", "lzo", "zstd"]),
    inlineSize: count(({ start, end }) => end - start - InlineExtent.size),
  });
}

const FILE_EXTENTS: Readonly<Record<number, View>> = {
  [FileExtentType.INLINE]: fileExtent(
    "inline extent data size {inlineSize} ram_bytes {ramBytes} compression {compression}",
  ),
  [FileExtentType.REGULAR]: fileExtent(
    "extent data disk byte {diskBytenr} nr {diskNumBytes}",
    "extent data offset {offset} nr {numBytes} ram {ramBytes}",
    "extent compression {compression}",
  ),
  [FileExtentType.PREALLOC]: fileExtent(
    "prealloc data disk byte {diskBytenr} nr {diskNumBytes}",
    "prealloc data offset {offset} nr {numBytes}",
  ),
};

const root = itemView(
  RootItem,
  [
    "generation {generation} root_dirid {rootDirId} bytenr {bytenr} byte_limit {byteLimit} bytes_used {bytesUsed}",
    "last_snapshot {lastSnapshot} flags {flags} refs {refs}",
    "drop_progress key {dropProgress} drop_level {dropLevel}",
  ],
  { flags: hexFlags(RootFlag) },
);
const legacyRootEnd = itemView(RootItem, ["level {level} generation_v2 0"]);
const rootEnd = itemView(RootItem, ["level {level} generation_v2 {generationV2}"]);
const rootIdentity = itemView(RootItem, [
  "uuid {uuid}",
  "parent_uuid {parentUuid}",
  "received_uuid {receivedUuid}",
  "ctransid {ctransid} otransid {otransid} stransid {stransid} rtransid {rtransid}",
  ...["ctime", "otime", "stime", "rtime"].map((name) => `${name} {${name}}`),
]);

const rootItem: ShowItem = ({ bytes, start, end }, show) => {
  const isLegacy = end - start === LEGACY_ROOT_ITEM_SIZE;
  show(root, start);
  show(isLegacy ? legacyRootEnd : rootEnd, start);
  if (!isLegacy && RootItem.get.generation(bytes, start) === RootItem.get.generationV2(bytes, start)) {
    show(rootIdentity, start);
  }
};

const rootLink = (kind: string): ShowItem =>
  names(RootRef, `root ${kind} key dirid {directory} sequence {index} name {name}`);
const dirLog = whole(itemView(DirLogItem, ["dir log end {end}"]));
const subvolumeId = listed("subvolumes", view(NO_LAYOUT, ["\t\tsubvol_id {id}"], { id: integer(u64.size) }));

const subvolumeIds: ShowItem = ({ start, end }, show) => {
  for (let at = start; at < end; at += u64.size) show(subvolumeId, at);
};

const allData = tail(
  () => 0,
  ({ start, end }) => end - start,
);

export const FILE_ITEMS: ItemViews = {
  [ItemType.INODE_ITEM]: whole(inode),
  [ItemType.INODE_REF]: names(InodeRef, "index {index} namelen {nameLength} name: {name}"),
  [ItemType.INODE_EXTREF]: names(InodeExtref, "index {index} parent {parent} namelen {nameLength} name: {name}"),
  [ItemType.XATTR_ITEM]: dirEntries,
  [ItemType.DIR_ITEM]: dirEntries,
  [ItemType.DIR_INDEX]: dirEntries,
  [ItemType.DIR_LOG_ITEM]: dirLog,
  [ItemType.DIR_LOG_INDEX]: dirLog,
  [ItemType.ORPHAN_ITEM]: remark("orphan item"),
  [ItemType.EXTENT_DATA]: ({ bytes, start }, show) =>
    show(FILE_EXTENTS[InlineExtent.get.type(bytes, start)] as View, start),
  [ItemType.ROOT_ITEM]: rootItem,
  [ItemType.ROOT_REF]: rootLink("ref"),
  [ItemType.ROOT_BACKREF]: rootLink("backref"),
  [ItemType.UUID_KEY_SUBVOL]: subvolumeIds,
  [ItemType.UUID_KEY_RECEIVED_SUBVOL]: subvolumeIds,
  [ItemType.STRING_ITEM]: whole(itemView(NO_LAYOUT, ["item data {text}"], { text: allData })),
};
