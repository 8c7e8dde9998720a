import { InodeItem } from "./inode.ts";
import { ItemType, Key } from "./key.ts";
import { address, fixedBytes, requireBytes, struct, u8, u16, u32, u64, type ValueOf } from "./struct.ts";
import { Timestamp } from "./time.ts";
import type { BlockPointer } from "./tree-block.ts";
import { type Uuid, uuid, uuidBytes } from "./uuid.ts";

export const RootFlag = { RDONLY: 1n << 0n, DEAD: 1n << 48n } as const;

/**
 * Root tree. Key: (tree, ROOT_ITEM, generation of a snapshot's creation or 0).
 * A relocation tree or a log has (TREE_RELOC or TREE_LOG, ROOT_ITEM, subvolume).
 */
export const RootItem = struct({
  inode: InodeItem,
  generation: u64,
  rootDirId: u64,
  bytenr: address,
  byteLimit: u64,
  bytesUsed: u64,
  lastSnapshot: u64,
  flags: u64,
  refs: u32,
  dropProgress: Key,
  dropLevel: u8,
  level: u8,
  /** Equal to `generation` while the fields below are valid. */
  generationV2: u64,
  uuid,
  parentUuid: uuid,
  receivedUuid: uuid,
  ctransid: u64,
  otransid: u64,
  stransid: u64,
  rtransid: u64,
  ctime: Timestamp,
  otime: Timestamp,
  stime: Timestamp,
  rtime: Timestamp,
  reserved: fixedBytes(64),
});
export type RootItem = ValueOf<typeof RootItem>;

/** Before Linux 3.6 the item ended here. */
export const LEGACY_ROOT_ITEM_SIZE = RootItem.offsetOf.generationV2;

/** The newer fields are zero where the item lacks them, or where an old kernel has left them stale. */
export function decodeRootItem(data: Buffer): RootItem {
  requireBytes(data, 0, LEGACY_ROOT_ITEM_SIZE);
  if (data.length >= RootItem.size && RootItem.get.generation(data) === RootItem.get.generationV2(data)) {
    return RootItem.read(data);
  }
  return RootItem.read(Buffer.concat([data.subarray(0, LEGACY_ROOT_ITEM_SIZE)], RootItem.size));
}

export function rootPointer({ bytenr, level, generation }: RootItem): BlockPointer {
  return { bytenr, level, generation };
}

/** Root tree. Keys: (parent, ROOT_REF, child) and (child, ROOT_BACKREF, parent). The name follows. */
export const RootRef = struct({ directory: u64, index: u64, nameLength: u16 });

/** Where a subvolume is named in its parent. */
export interface RootLink {
  readonly directory: bigint;
  readonly index: bigint;
  readonly name: Buffer;
}

export function decodeRootLink(data: Buffer): RootLink {
  const { directory, index, nameLength } = RootRef.read(data);
  requireBytes(data, RootRef.size, nameLength);
  return { directory, index, name: data.subarray(RootRef.size, RootRef.size + nameLength) };
}

export function encodeRootLink({ directory, index, name }: RootLink): Buffer {
  return RootRef.encode({ directory, index, nameLength: name.length }, name);
}

export type UuidItemType = typeof ItemType.UUID_KEY_SUBVOL | typeof ItemType.UUID_KEY_RECEIVED_SUBVOL;

/** UUID tree. The key holds the UUID's halves; the item is a list of 64-bit subvolume ids. */
export function uuidKey(value: Uuid, type: UuidItemType = ItemType.UUID_KEY_SUBVOL): Key {
  const bytes = uuidBytes(value);
  return { objectid: u64.read(bytes, 0), type, offset: u64.read(bytes, u64.size) };
}
