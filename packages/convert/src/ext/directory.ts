// Directory entries. A hashed directory's index passes for unused entries, so every directory is read as a list.
import { isDotDot, isPlainName, rawCrc32c, readU32, struct, u8, u16, u32 } from "@btrfs-toolbox/core";
import { mapBlocks } from "./block-map.ts";
import { ExtFlag, type ExtInode } from "./inode.ts";
import { inlineRemainder } from "./xattrs.ts";

const Entry = struct({ inode: u32, length: u16, nameLength: u8, type: u8 });
/** With `metadata_csum`, a block of entries ends in an unused one of this type, which holds the sum. */
const TAIL_TYPE = 0xde;
const TAIL_SIZE = 12;
/** An inline directory starts with its parent's number. */
const INLINE_HEADER_SIZE = 4;

function verifyTail(directory: ExtInode, block: Buffer, at: number): void {
  const isTail = at + TAIL_SIZE === block.length && Entry.get.type(block, at) === TAIL_TYPE;
  if (!isTail || directory.seed === undefined) return;
  if (rawCrc32c(directory.seed, block, 0, at) === readU32(block, at + Entry.size)) return;
  throw directory.damage("has a directory block with a wrong checksum");
}

function* entryAreas(directory: ExtInode): Generator<Buffer, void> {
  if (directory.flags & ExtFlag.INLINE_DATA) {
    yield directory.map.subarray(INLINE_HEADER_SIZE);
    yield inlineRemainder(directory);
    return;
  }
  const { blocks } = directory.volume;
  for (const { physical = 0, length } of mapBlocks(directory).ranges()) {
    for (let position = physical; position < physical + length; position += blocks.size) {
      yield blocks.read(position / blocks.size);
    }
  }
}

/** Without "." and "..". */
export function* readExtDirectory(directory: ExtInode): Generator<{ name: Buffer; inode: number }, void> {
  for (const area of entryAreas(directory)) {
    for (let at = 0; at < area.length; ) {
      const stored = at + Entry.size <= area.length ? Entry.get.length(area, at) : 0;
      // 16 bits cannot say that an entry fills a block of 64 KiB.
      const length = at === 0 && area.length === 2 ** 16 && (stored === 0xffff || stored === 0) ? area.length : stored;
      const nameEnd = at + Entry.size + Entry.get.nameLength(area, at);
      if (length === 0 || length % 4 !== 0 || at + length > area.length || nameEnd > at + length) {
        throw directory.damage("has a malformed directory entry");
      }
      const inode = Entry.get.inode(area, at);
      const name = area.subarray(at + Entry.size, nameEnd);
      if (inode === 0) verifyTail(directory, area, at);
      at += length;
      if (inode === 0) continue;
      if (isPlainName(name)) yield { name: Buffer.from(name), inode };
      else if (!isDotDot(name) && name.toString() !== ".") throw directory.damage("holds an impossible name");
    }
  }
}
