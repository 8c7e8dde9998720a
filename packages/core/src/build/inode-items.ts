// The items of one inode, logged in key order.

import { extrefHash, nameHash } from "../checksum/index.ts";
import { BtrfsError } from "../errors.ts";
import { showName } from "../escape.ts";
import {
  address,
  DirItem,
  encodeDeviceNumber,
  encodeDirEntry,
  encodeInodeExtref,
  encodeInodeRef,
  FIRST_DIR_INDEX,
  FileType,
  hasFlag,
  Incompat,
  InodeFlag,
  InodeItem,
  type InodeLink,
  InodeRef,
  ItemType,
  Key,
  MAX_LINKS,
  MIN_KEY,
  maxItemSize,
  Timestamp,
  U64_MAX,
  u16,
  u64,
  writeU32,
} from "../format/index.ts";
import type { FileAttributes, Xattr } from "../fs/index.ts";
import { noCowOnZones } from "../volume/index.ts";
import type { ItemLog } from "./item-log.ts";
import { BUILD_GENERATION, type BuildSettings } from "./settings.ts";
import { orderBy } from "./table.ts";

/** What a directory's names lead to. */
export interface Listing {
  readonly names: Buffer[];
  /** An inode's number, or the negative of a subvolume's. */
  readonly targets: number[];
  readonly types: number[];
}

export interface InodeFacts {
  readonly size: bigint;
  readonly nbytes: number;
  readonly flags: bigint;
}

const GENERATION = Number(BUILD_GENERATION);
const FIRST_INDEX = Number(FIRST_DIR_INDEX);
const AT = InodeItem.offsetOf;

/** Its message goes on from the name of the file. */
export class InodeLimitError extends BtrfsError {
  constructor(problem: string) {
    super("unsupported", problem);
  }
}

function writeTime(bytes: Buffer, at: number, { seconds, nanoseconds }: Timestamp): void {
  u64.write(bytes, at, seconds);
  writeU32(bytes, at + Timestamp.offsetOf.nanoseconds, nanoseconds);
}

/** Entries with one key offset, end to end, by ascending offset. */
function byOffset(entries: readonly (readonly [number, Buffer])[]): [number, Buffer][] {
  const groups = new Map<number, Buffer[]>();
  for (const [offset, bytes] of entries) groups.set(offset, [...(groups.get(offset) ?? []), bytes]);
  return Array.from(groups, ([offset, parts]): [number, Buffer] => [offset, Buffer.concat(parts)]).sort(
    ([a], [b]) => a - b,
  );
}

export class InodeItems {
  private readonly maxItem: number;

  constructor(
    private readonly settings: BuildSettings,
    private readonly log: ItemLog,
  ) {
    this.maxItem = maxItemSize(settings.nodeSize);
  }

  /** The inode item, with one link. Fields are set one by one, since this runs for every file. */
  inode(attributes: FileAttributes, { size, nbytes, flags }: InodeFacts): void {
    if (this.settings.zoneSize && hasFlag(flags, InodeFlag.NODATACOW)) throw noCowOnZones();
    const at = this.log.add(ItemType.INODE_ITEM, 0, InodeItem.size);
    const { page } = this.log;
    const { uid, gid } = this.settings.owner ?? attributes;
    const { atime, ctime, mtime, otime } = this.settings.clock.fileTimes(attributes);
    address.write(page, at + AT.generation, GENERATION);
    address.write(page, at + AT.transid, GENERATION);
    u64.write(page, at + AT.size, size);
    address.write(page, at + AT.nbytes, nbytes);
    writeU32(page, at + AT.nlink, 1);
    writeU32(page, at + AT.uid, uid);
    writeU32(page, at + AT.gid, gid);
    writeU32(page, at + AT.mode, attributes.mode);
    if (attributes.device) u64.write(page, at + AT.rdev, encodeDeviceNumber(attributes.device));
    if (flags !== 0n) u64.write(page, at + AT.flags, flags);
    writeTime(page, at + AT.atime, atime);
    writeTime(page, at + AT.ctime, ctime);
    writeTime(page, at + AT.mtime, mtime);
    writeTime(page, at + AT.otime, otime);
  }

  onlyLink(parent: number, index: number, name: Buffer): void {
    const at = this.log.add(ItemType.INODE_REF, parent, InodeRef.size + name.length);
    address.write(this.log.page, at + InodeRef.offsetOf.index, index);
    this.log.page[at + InodeRef.offsetOf.nameLength] = name.length;
    this.log.page.set(name, at + InodeRef.size);
  }

  /** An inode item again, and all of its names. */
  relink(item: Buffer, links: readonly InodeLink[]): void {
    if (links.length > MAX_LINKS)
      throw new InodeLimitError(`has ${links.length} names, past the limit of ${MAX_LINKS}`);
    InodeItem.set.nlink(item, 0, links.length);
    this.log.put(ItemType.INODE_ITEM, 0, item);
    const sizes = new Map<bigint, number>();
    const [refs, extrefs]: [[number, Buffer][], [number, Buffer][]] = [[], []];
    for (const link of links) {
      const size = (sizes.get(link.parent) ?? 0) + InodeRef.size + link.name.length;
      if (size <= this.maxItem) {
        sizes.set(link.parent, size);
        refs.push([Number(link.parent), encodeInodeRef(link)]);
      } else extrefs.push([extrefHash(link.parent, link.name), encodeInodeExtref(link)]);
    }
    if (extrefs.length > 0 && !hasFlag(this.settings.incompat, Incompat.EXTENDED_IREF)) {
      throw new InodeLimitError("has more names in one directory than fit without the extref feature");
    }
    for (const [parent, data] of byOffset(refs)) this.log.put(ItemType.INODE_REF, parent, data);
    for (const [hash, data] of byOffset(extrefs)) {
      this.requireFit(data.length, "names with one hash");
      this.log.put(ItemType.INODE_EXTREF, hash, data);
    }
  }

  xattrs(xattrs: readonly Xattr[]): void {
    if (xattrs.length === 0) return;
    const entries = xattrs
      .toSorted((a, b) => Buffer.compare(a.name, b.name))
      .map(({ name, value }): [number, Buffer] => {
        this.requireFit(DirItem.size + name.length + value.length, `the attribute ${showName(name)}`);
        const entry = { location: MIN_KEY, transid: BUILD_GENERATION, type: FileType.XATTR, name, value };
        return [nameHash(name), encodeDirEntry(entry)];
      });
    for (const [hash, data] of byOffset(entries)) {
      this.requireFit(data.length, "attributes with one hash");
      this.log.put(ItemType.XATTR_ITEM, hash, data);
    }
  }

  /** A name's index follows from its place in the listing. */
  directory(listing: Listing): void {
    const { names } = listing;
    const hashes = names.map((name) => nameHash(name));
    const order = orderBy(names.length, (index) => hashes[index] as number);
    const sizeOf = (index: number): number => DirItem.size + (names[index] as Buffer).length;
    for (let first = 0, end = 0; first < order.length; first = end) {
      const hash = hashes[order[first] as number] as number;
      let size = 0;
      while (end < order.length && hashes[order[end] as number] === hash) size += sizeOf(order[end++] as number);
      this.requireFit(size, "names with one hash");
      let at = this.log.add(ItemType.DIR_ITEM, hash, size);
      for (let next = first; next < end; next++) at = this.writeEntry(at, listing, order[next] as number);
    }
    for (let index = 0; index < names.length; index++) {
      this.writeEntry(this.log.add(ItemType.DIR_INDEX, FIRST_INDEX + index, sizeOf(index)), listing, index);
    }
  }

  private writeEntry(at: number, { names, targets, types }: Listing, index: number): number {
    const { page } = this.log;
    const name = names[index] as Buffer;
    const target = targets[index] as number;
    address.write(page, at, Math.abs(target));
    page[at + Key.offsetOf.type] = target < 0 ? ItemType.ROOT_ITEM : ItemType.INODE_ITEM;
    if (target < 0) u64.write(page, at + Key.offsetOf.offset, U64_MAX);
    address.write(page, at + DirItem.offsetOf.transid, GENERATION);
    u16.write(page, at + DirItem.offsetOf.nameLength, name.length);
    page[at + DirItem.offsetOf.type] = types[index] as number;
    page.set(name, at + DirItem.size);
    return at + DirItem.size + name.length;
  }

  private requireFit(size: number, what: string): void {
    if (size <= this.maxItem) return;
    throw new InodeLimitError(`has ${what}, of ${size} bytes, where this node size allows ${this.maxItem}`);
  }
}
