import { Mode, modeType } from "./inode.ts";
import { Key } from "./key.ts";
import { requireBytes, struct, u8, u16, u64 } from "./struct.ts";

/**
 * Keys: (directory, DIR_ITEM, name hash), (directory, DIR_INDEX, index) and (inode, XATTR_ITEM, name hash).
 * The name and the value follow. Names with one hash share an item, end to end.
 */
export const DirItem = struct({ location: Key, transid: u64, valueLength: u16, nameLength: u16, type: u8 });

/** Log tree: the range of a directory that the log speaks for. Key: (directory, DIR_LOG_INDEX, start). */
export const DirLogItem = struct({ end: u64 });

/** 0 and 1 stand for "." and "..". */
export const FIRST_DIR_INDEX = 2n;

export const FileType = {
  UNKNOWN: 0,
  FILE: 1,
  DIR: 2,
  CHRDEV: 3,
  BLKDEV: 4,
  FIFO: 5,
  SOCK: 6,
  SYMLINK: 7,
  XATTR: 8,
} as const;

const FILE_TYPES = new Map<number, number>(
  Object.entries(Mode).map(([name, bits]) => [bits, FileType[name as keyof typeof Mode]]),
);

export function fileTypeOf(mode: number): number {
  return FILE_TYPES.get(modeType(mode)) ?? FileType.UNKNOWN;
}

export interface DirEntry {
  /** An inode item's key, or a root item's for a subvolume. Zero for an xattr. */
  readonly location: Key;
  readonly transid: bigint;
  readonly type: number;
  readonly name: Buffer;
  /** An xattr's value. */
  readonly value?: Buffer;
}

export function decodeDirEntries(data: Buffer): Required<DirEntry>[] {
  const entries: Required<DirEntry>[] = [];
  for (let at = 0; at < data.length; ) {
    const { location, transid, type, nameLength, valueLength } = DirItem.read(data, at);
    const nameAt = at + DirItem.size;
    const valueAt = nameAt + nameLength;
    requireBytes(data, nameAt, nameLength + valueLength);
    at = valueAt + valueLength;
    entries.push({ location, transid, type, name: data.subarray(nameAt, valueAt), value: data.subarray(valueAt, at) });
  }
  return entries;
}

export function encodeDirEntry({ location, transid, type, name, value }: DirEntry): Buffer {
  const header = { location, transid, type, nameLength: name.length, valueLength: value?.length ?? 0 };
  return value ? DirItem.encode(header, name, value) : DirItem.encode(header, name);
}
