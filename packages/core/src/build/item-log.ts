import { address, readU32, u16 } from "../format/index.ts";
import { MiB } from "../numbers.ts";
import { SPOOL_PAGE, Spool } from "./spool.ts";

/** A record is the key's type and offset, the item's size, and the item. A type of 0 ends its page. */
const OFFSET_AT = 1;
const SIZE_AT = 9;
const RECORD_HEADER = 11;
const MEMORY_LIMIT = 96 * MiB;

export type ItemVisitor = (type: number, offset: number, bytes: Buffer, at: number, size: number) => void;

/**
 * The items of inodes, kept until their trees are laid out. They lack the inode's number, so a stretch of the log can
 * be put in order later, and can serve several inodes.
 *
 * Offsets are numbers. That is exact for any file offset too, since a multiple of 4096 below 2^64 needs only 52 bits.
 */
export class ItemLog extends Spool {
  constructor() {
    super(MEMORY_LIMIT);
  }

  /** Gives the place in `page` for the item, which is zeros. */
  add(type: number, offset: number, size: number): number {
    const at = this.reserve(RECORD_HEADER + size);
    const { page } = this;
    page[at] = type;
    address.write(page, at + OFFSET_AT, offset);
    page[at + SIZE_AT] = size;
    page[at + SIZE_AT + 1] = size >>> 8;
    return at + RECORD_HEADER;
  }

  put(type: number, offset: number, data: Uint8Array): void {
    const at = this.add(type, offset, data.length);
    this.page.set(data, at);
  }

  /** `start` and `end` are earlier values of `length`. */
  replay(start: number, end: number, visit: ItemVisitor): void {
    for (let position = start; position < end; ) {
      const page = this.pageAt(position);
      const at = position % SPOOL_PAGE;
      const type = page[at] as number;
      if (type === 0) {
        position += SPOOL_PAGE - at;
        continue;
      }
      const size = u16.read(page, at + SIZE_AT);
      const offset = readU32(page, at + OFFSET_AT + 4) * 2 ** 32 + readU32(page, at + OFFSET_AT);
      visit(type, offset, page, at + RECORD_HEADER, size);
      position += RECORD_HEADER + size;
    }
  }
}
