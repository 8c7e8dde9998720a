// The items that account for space: extents and their references, checksums, free space and quotas.
import {
  BlockGroupItem,
  DataRef,
  dataRefHash,
  ExtentFlag,
  ExtentHeader,
  FreeSpaceHeader,
  FreeSpaceInfo,
  ItemType,
  inlineRefSize,
  inlineRefsStart,
  Key,
  ObjectId,
  QgroupInfo,
  QgroupLimit,
  QgroupStatus,
  QgroupStatusFlag,
  SharedDataRef,
  struct,
  TreeBlockInfo,
  u8,
  u32,
  u64,
} from "@btrfs-toolbox/core";
import { blockGroupFlags } from "./device-items.ts";
import { type ItemViews, remark, type ShowItem, whole } from "./file-items.ts";
import { type Format, flags, hex, objectid, ownKey, type Read, read64, type Subject, shown } from "./formats.ts";
import { itemView, listed, NO_LAYOUT, type View, view } from "./view.ts";

const joined = (names: string[]): string => names.join("|");

const extentHeader = itemView(ExtentHeader, ["refs {refs} gen {generation} flags {flags}"], {
  flags: flags(ExtentFlag, joined),
});
const blockInfo = itemView(TreeBlockInfo, ["tree block key {key} level {level}"]);
const skinnyLevel = itemView(NO_LAYOUT, ["tree block skinny level {level}"], {
  level: shown((item) => ownKey(item).offset),
});

const RootReference = struct({ type: u8, root: u64 });
const ParentReference = struct({ type: u8, parent: u64, count: u32 });
const DataReference = struct({ type: u8, root: u64, inode: u64, offset: u64, count: u32 });

const DATA_REF_LINE = "extent data backref root {root} objectid {inode} offset {offset} count {count}";
const firstField: Read<bigint> = (item, at) => read64(item, at + u8.size);
const hashOfFields: Read<bigint> = ({ bytes }, at) => {
  const { root, inode, offset } = DataReference.get;
  return dataRefHash(root(bytes, at), inode(bytes, at), offset(bytes, at));
};

/** The line opens with what the references are sorted by. */
function inlineRef(layout: typeof NO_LAYOUT, text: string, order = firstField, indent = "\t\t"): View {
  return listed(
    "references",
    view(layout, [`${indent}({type} 0x{order}) ${text}`], { order: shown(order, hex), root: objectid }),
  );
}

const INLINE_REFS: Readonly<Record<number, View>> = {
  [ItemType.TREE_BLOCK_REF]: inlineRef(RootReference, "tree block backref root {root}"),
  [ItemType.SHARED_BLOCK_REF]: inlineRef(ParentReference, "shared block backref parent {parent}"),
  [ItemType.SHARED_DATA_REF]: inlineRef(ParentReference, "shared data backref parent {parent} count {count}"),
  [ItemType.EXTENT_DATA_REF]: inlineRef(DataReference, DATA_REF_LINE, hashOfFields),
  // The stray "t" and the short indent are in the output that scripts know.
  [ItemType.EXTENT_OWNER_REF]: inlineRef(RootReference, "textent owner root {root}", firstField, "\t"),
};

const extent: ShowItem = ({ bytes, keyAt, start, end }, show) => {
  const type = Key.get.type(bytes, keyAt);
  let at = inlineRefsStart(type, bytes, start);
  show(extentHeader, start);
  if (at > start + ExtentHeader.size) show(blockInfo, start + ExtentHeader.size);
  if (type === ItemType.METADATA_ITEM) show(skinnyLevel, start);
  for (; at < end; at += inlineRefSize(u8.read(bytes, at))) show(INLINE_REFS[u8.read(bytes, at)] as View, at);
};

const sumCount = ({ start, end, style }: Subject): number => Math.floor((end - start) / style.checksumSize);
const sumsStart = ({ bytes, keyAt }: Subject): bigint => Key.get.offset(bytes, keyAt);
const summedLength = (item: Subject): number => sumCount(item) * item.style.sectorSize;

function sumsOf(item: Subject): string[] {
  const { bytes, start, style } = item;
  return Array.from({ length: sumCount(item) }, (_, index) =>
    bytes.toString("hex", start + index * style.checksumSize, start + (index + 1) * style.checksumSize),
  );
}

const sums: Format = {
  value: sumsOf,
  print(out, item) {
    const { checksumSize, sectorSize } = item.style;
    const first = sumsStart(item);
    // As many as fit in about 80 columns, but never fewer than one.
    const perLine = Math.max(1, Math.floor((80 - String(first).length) / (2 * checksumSize + 8)));
    for (const [index, sum] of sumsOf(item).entries()) {
      const separator = index === 0 ? "" : index % perLine === 0 ? "\n\t\t" : " ";
      out.text(`${separator}[${first + BigInt(index * sectorSize)}] 0x${sum}`);
    }
  },
};
const sumRange = itemView(NO_LAYOUT, ["range start {start} end {end} length {length}"], {
  start: shown(sumsStart),
  end: shown((item) => BigInt.asUintN(64, sumsStart(item) + BigInt(summedLength(item)))),
  length: shown(summedLength),
});
const sumList = itemView(NO_LAYOUT, ["{checksums}"], { checksums: sums });

const cacheHeader = itemView(FreeSpaceHeader, [
  "location key {location}",
  "cache generation {generation} entries {entryCount} bitmaps {bitmapCount}",
]);

const STATUS_LINE = "version {version} generation {generation} flags {flags} scan {rescan}";
const { ON, SIMPLE_MODE, RESCAN, INCONSISTENT } = QgroupStatusFlag;
const statusFlags = flags({ ON, SIMPLE_MODE, SCANNING: RESCAN, INCONSISTENT }, (names) =>
  joined(names[0] === "ON" ? names : ["OFF", ...names]),
);
const fullStatus = itemView(QgroupStatus, [STATUS_LINE], { flags: statusFlags });
const simpleStatus = itemView(QgroupStatus, [`${STATUS_LINE} enable_gen {enableGeneration}`], { flags: statusFlags });

const qgroupStatus: ShowItem = ({ bytes, start, end }, show) => {
  const isSimple = end - start >= QgroupStatus.size && (QgroupStatus.get.flags(bytes, start) & SIMPLE_MODE) !== 0n;
  show(isSimple ? simpleStatus : fullStatus, start);
};

const qgroupInfo = itemView(QgroupInfo, [
  "generation {generation}",
  "referenced {referenced} referenced_compressed {referencedCompressed}",
  "exclusive {exclusive} exclusive_compressed {exclusiveCompressed}",
]);
const qgroupLimit = itemView(
  QgroupLimit,
  [
    "flags {flags}",
    "max_referenced {maxReferenced} max_exclusive {maxExclusive}",
    "rsv_referenced {reservedReferenced} rsv_exclusive {reservedExclusive}",
  ],
  { flags: shown(read64, hex) },
);

export const SPACE_ITEMS: ItemViews = {
  0(item, show) {
    const isCache = ownKey(item).objectid === ObjectId.FREE_SPACE && item.end - item.start >= FreeSpaceHeader.size;
    if (isCache) show(cacheHeader, item.start);
  },
  [ItemType.EXTENT_ITEM]: extent,
  [ItemType.METADATA_ITEM]: extent,
  [ItemType.TREE_BLOCK_REF]: remark("tree block backref"),
  [ItemType.SHARED_BLOCK_REF]: remark("shared block backref"),
  [ItemType.EXTENT_DATA_REF]: whole(itemView(DataRef, [DATA_REF_LINE], { root: objectid })),
  [ItemType.SHARED_DATA_REF]: whole(itemView(SharedDataRef, ["shared data backref count {count}"])),
  [ItemType.EXTENT_CSUM](item, show) {
    show(sumRange, item.start);
    if (item.style.checksumItems) show(sumList, item.start);
  },
  [ItemType.BLOCK_GROUP_ITEM]: whole(
    itemView(BlockGroupItem, ["block group used {used} chunk_objectid {chunkObjectid} flags {flags}"], {
      flags: blockGroupFlags,
    }),
  ),
  [ItemType.FREE_SPACE_INFO]: whole(
    itemView(FreeSpaceInfo, ["free space info extent count {extentCount} flags {flags}"]),
  ),
  [ItemType.FREE_SPACE_EXTENT]: remark("free space extent"),
  [ItemType.FREE_SPACE_BITMAP]: remark("free space bitmap"),
  [ItemType.QGROUP_STATUS]: qgroupStatus,
  [ItemType.QGROUP_INFO]: whole(qgroupInfo),
  [ItemType.QGROUP_LIMIT]: whole(qgroupLimit),
};
