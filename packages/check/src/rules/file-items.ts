// The items of inodes, each by itself.
import {
  CompatRo,
  DirItem,
  DiskExtent,
  decodeDirEntries,
  extrefHash,
  FileExtentType,
  FileType,
  fileTypeOf,
  InlineExtent,
  InodeExtref,
  InodeFlag,
  InodeItem,
  InodeRef,
  ItemType,
  isSubvolumeId,
  Key,
  MAX_NAME_LENGTH,
  Mode,
  modeType,
  nameHash,
  readU32,
  type TreeBlock,
  TreeId,
  U64_MAX,
  u16,
  u64,
  unknownFlags,
} from "@btrfs-toolbox/core";
import type { Problem } from "../finding.ts";
import { KEY_OFFSET_AT, keyOffsetNumber, readNumber } from "../in-place.ts";
import type { Inspection } from "../inspection.ts";

export const CACHE_INODE_MODE = Mode.FILE | 0o600;
export const UNKNOWN_INODE_FLAGS = Object.values(InodeFlag).reduce((rest, flag) => rest & ~flag, U64_MAX);
export const NOT_FOR_SYMLINKS = InodeFlag.IMMUTABLE | InodeFlag.APPEND;

const [INODE, ENTRY, EXTENT] = [InodeItem.offsetOf, DirItem.offsetOf, DiskExtent.offsetOf];
const [UNKNOWN_FLAGS, SYMLINK_FLAGS] = [Number(UNKNOWN_INODE_FLAGS & 0xffff_ffffn), Number(NOT_FOR_SYMLINKS)];
const UNKNOWN_RO_FLAGS = Number(UNKNOWN_INODE_FLAGS >> 32n);
const SECTOR_FIELDS = [EXTENT.ramBytes, EXTENT.diskBytenr, EXTENT.diskNumBytes, EXTENT.offset, EXTENT.numBytes];
const LAST_COMPRESSION = 3;
const [SLASH, DOT] = [0x2f, 0x2e];

function inodeProblem(
  { filesystem, maxGeneration }: Inspection,
  leaf: TreeBlock,
  slot: number,
  tree: bigint,
): Problem | undefined {
  const { bytes } = leaf;
  const at = leaf.dataStart(slot);
  if (keyOffsetNumber(leaf, slot) !== 0) return ["unknown-key", "has an offset"];
  const mode = readU32(bytes, at + INODE.mode);
  const isCache = tree === TreeId.ROOT_TREE && readNumber(bytes, leaf.slotStart(slot)) >= 256;
  if (isCache ? mode !== CACHE_INODE_MODE : mode > 0o177777 || fileTypeOf(mode) === FileType.UNKNOWN) {
    return ["inode-mode", `has the mode 0${mode.toString(8)}`];
  }
  const newest = Math.max(readNumber(bytes, at + INODE.generation), readNumber(bytes, at + INODE.transid));
  if (newest > maxGeneration) {
    const { generation, transid } = InodeItem.read(bytes, at);
    return [
      "inode-generation",
      `was made in generation ${generation} and changed in ${transid}, but the filesystem is at ${maxGeneration - 1}`,
    ];
  }
  // The upper half of the flags belongs to features that only forbid writing, and one of those may be unknown here.
  const strange = readU32(bytes, at + INODE.flags + 4) & UNKNOWN_RO_FLAGS;
  if (strange !== 0 && unknownFlags(CompatRo, filesystem.superblock.compatRoFlags) === 0n) {
    return ["inode-flags", `has the read-only flags 0x${(strange >>> 0).toString(16)}, which no feature explains`];
  }
  const flags = readU32(bytes, at + INODE.flags);
  const wrong = flags & (UNKNOWN_FLAGS | (modeType(mode) === Mode.SYMLINK ? SYMLINK_FLAGS : 0));
  return wrong === 0
    ? undefined
    : ["inode-flags", `has the flags 0x${(wrong >>> 0).toString(16)}, which it cannot have`];
}

/** Whether these bytes can be a name in a directory. */
export function isFileName(bytes: Buffer, start: number, end: number): boolean {
  if (start === end || end - start > MAX_NAME_LENGTH) return false;
  for (let at = start; at < end; at++) if (bytes[at] === SLASH || bytes[at] === 0) return false;
  return end - start > 2 || bytes[start] !== DOT || bytes[end - 1] !== DOT;
}

function linksProblem(leaf: TreeBlock, slot: number): string | undefined {
  const { bytes } = leaf;
  const isExtended = leaf.typeAt(slot) === ItemType.INODE_EXTREF;
  const layout = isExtended ? InodeExtref : InodeRef;
  for (let at = leaf.dataStart(slot), end = at + leaf.dataSize(slot); at < end; ) {
    const nameAt = at + layout.size;
    const length = u16.read(bytes, at + layout.offsetOf.nameLength);
    if (length === 0 || length > MAX_NAME_LENGTH) return `has a name of ${length} bytes`;
    const hash = isExtended && extrefHash(u64.read(bytes, at), bytes.subarray(nameAt, nameAt + length));
    if (isExtended && hash !== keyOffsetNumber(leaf, slot)) return "is not filed under the hash of its name";
    at = nameAt + length;
  }
  return undefined;
}

function targetProblem(bytes: Buffer, at: number, isXattr: boolean): string | undefined {
  const type = bytes[at + ENTRY.type] as number;
  const keyType = bytes[at + Key.offsetOf.type];
  if (isXattr ? type !== FileType.XATTR : type === FileType.UNKNOWN || type >= FileType.XATTR) {
    return `has an entry of the type ${type}`;
  }
  const hasOffset = readNumber(bytes, at + KEY_OFFSET_AT) !== 0;
  if (isXattr) return keyType === 0 && !hasOffset && readNumber(bytes, at) === 0 ? undefined : "points to an inode";
  if (u16.read(bytes, at + ENTRY.valueLength) !== 0) return "has an entry with a value";
  const isValid =
    keyType === ItemType.ROOT_ITEM
      ? isSubvolumeId(u64.read(bytes, at))
      : keyType === ItemType.INODE_ITEM && !hasOffset && readNumber(bytes, at) >= 256;
  return isValid ? undefined : "points to neither an inode nor a subvolume";
}

function entriesProblem(leaf: TreeBlock, slot: number): string | undefined {
  const { bytes } = leaf;
  const type = leaf.typeAt(slot);
  const isXattr = type === ItemType.XATTR_ITEM;
  let count = 0;
  for (let at = leaf.dataStart(slot), end = at + leaf.dataSize(slot); at < end; count++) {
    const nameAt = at + DirItem.size;
    const nameEnd = nameAt + u16.read(bytes, at + ENTRY.nameLength);
    const problem = targetProblem(bytes, at, isXattr);
    if (problem) return problem;
    if (isXattr ? nameEnd - nameAt > MAX_NAME_LENGTH : !isFileName(bytes, nameAt, nameEnd))
      return "has an impossible name";
    if (type !== ItemType.DIR_INDEX && nameHash(bytes, nameAt, nameEnd) !== keyOffsetNumber(leaf, slot)) {
      return "is not filed under the hash of its name";
    }
    at = nameEnd + u16.read(bytes, at + ENTRY.valueLength);
  }
  if (count === 1) return undefined;
  if (type === ItemType.DIR_INDEX) return "has more than one entry";
  const names = new Set(decodeDirEntries(leaf.dataAt(slot)).map(({ name }) => name.toString("latin1")));
  return names.size === count ? undefined : "has one name twice";
}

function extentProblem({ filesystem, maxGeneration }: Inspection, leaf: TreeBlock, slot: number): string | undefined {
  const { bytes } = leaf;
  const { sectorSize } = filesystem;
  const at = leaf.dataStart(slot);
  const compression = bytes[at + EXTENT.compression] as number;
  const ramBytes = readNumber(bytes, at + EXTENT.ramBytes);
  if (compression > LAST_COMPRESSION) return `has the unknown compression ${compression}`;
  if (bytes[at + EXTENT.encryption] !== 0 || u16.read(bytes, at + EXTENT.otherEncoding) !== 0)
    return "has an unknown encoding";
  if (readNumber(bytes, at + EXTENT.generation) > maxGeneration) return "has a generation that is yet to come";
  if (bytes[at + EXTENT.type] === FileExtentType.INLINE) {
    const stored = leaf.dataSize(slot) - InlineExtent.size;
    if (keyOffsetNumber(leaf, slot) !== 0) return "is inline, and not at the start of its file";
    if (compression === 0 && ramBytes !== stored) return `holds ${stored} bytes inline, but says ${ramBytes}`;
    // A symlink's target may be as long as a path, whatever the sector size.
    return ramBytes > Math.max(sectorSize, 4096) ? `holds ${ramBytes} bytes inline, more than a sector` : undefined;
  }
  let lowBits = readU32(bytes, leaf.slotStart(slot) + KEY_OFFSET_AT);
  for (const field of SECTOR_FIELDS) lowBits |= readU32(bytes, at + field);
  if ((lowBits & (sectorSize - 1)) !== 0) return "is not in whole sectors";
  const length = readNumber(bytes, at + EXTENT.numBytes);
  if (length === 0 || keyOffsetNumber(leaf, slot) + length >= 2 ** 64) return `has the length ${length}`;
  const end = readNumber(bytes, at + EXTENT.offset) + length;
  const diskBytes = readNumber(bytes, at + EXTENT.diskNumBytes);
  if (compression !== 0 && bytes[at + EXTENT.type] === FileExtentType.PREALLOC) return "is preallocated and compressed";
  if (readNumber(bytes, at + EXTENT.diskBytenr) === 0) {
    return end > ramBytes && leaf.owner !== TreeId.TREE_LOG ? "is a hole that reaches past its own end" : undefined;
  }
  // Kernels before 6.11 leave plain extents whose two sizes differ, and no kernel minds.
  const isPast = diskBytes === 0 || end > ramBytes || (compression === 0 && end > diskBytes);
  return isPast ? "reaches past the end of its extent" : undefined;
}

export function fileItemProblem(
  inspection: Inspection,
  leaf: TreeBlock,
  slot: number,
  tree: bigint,
): Problem | undefined {
  let text: string | undefined;
  switch (leaf.typeAt(slot)) {
    case ItemType.INODE_ITEM:
      return inodeProblem(inspection, leaf, slot, tree);
    case ItemType.EXTENT_DATA:
      text = extentProblem(inspection, leaf, slot);
      return text ? ["file-extent", text] : undefined;
    case ItemType.INODE_REF:
    case ItemType.INODE_EXTREF:
      text = linksProblem(leaf, slot);
      break;
    case ItemType.XATTR_ITEM:
    case ItemType.DIR_ITEM:
    case ItemType.DIR_INDEX:
      text = entriesProblem(leaf, slot);
  }
  return text ? ["item", text] : undefined;
}
