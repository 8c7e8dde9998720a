// Edits of one tree of files that, unlike ordinary ones, assume nothing about it, heed no read-only flag and stamp no times.
import {
  addInodeRef,
  type DirEntry,
  decodeDirEntries,
  decodeFileExtent,
  decodeInodeLinks,
  encodeDirEntry,
  encodeInodeExtref,
  encodeInodeRef,
  extrefHash,
  FIRST_DIR_INDEX,
  FileType,
  fileExtentLength,
  fileTypeOf,
  InodeItem,
  type Item,
  ItemType,
  inodeKey,
  inodeLinks,
  type Key,
  type KeyRange,
  keysOf,
  lookUp,
  Mode,
  makeKey,
  modeType,
  nameKey,
  nextObjectId,
  ObjectId,
  pathFromTop,
  putRecords,
  showTree,
  type Transaction,
} from "@btrfs-toolbox/core";
import type { NameRecords } from "../rules/names.ts";
import type { Workshop } from "./step.ts";

export class FileTree {
  /** Inodes whose counts `settle` will work out again. */
  readonly touched = new Set<bigint>();

  constructor(
    readonly transaction: Transaction,
    readonly id: bigint,
    private readonly workshop: Workshop,
  ) {}

  items(range: KeyRange): Iterable<Item> {
    return this.transaction.filesystem.items(this.id, range);
  }

  get(key: Key): Buffer | undefined {
    return this.transaction.get(this.id, key);
  }

  put(key: Key, data: Buffer): void {
    this.transaction.put(this.id, key, data);
    this.touched.add(key.objectid);
  }

  inode(inode: bigint): InodeItem | undefined {
    const data = this.get(inodeKey(inode));
    return data && InodeItem.read(data);
  }

  isDirectory(inode: bigint): boolean {
    return modeType(this.inode(inode)?.mode ?? 0) === Mode.DIR;
  }

  links(inode: bigint): { parent: bigint; index: bigint; name: Buffer }[] {
    return Array.from(inodeLinks(this.transaction.filesystem, { tree: this.id, inode }), (link) => ({
      ...link,
      name: Buffer.from(link.name),
    }));
  }

  lookUp(directory: bigint, name: Buffer): DirEntry | undefined {
    return lookUp(this.transaction.filesystem, { tree: this.id, inode: directory }, name);
  }

  /** `text` follows the inode's name in a sentence. */
  say(inode: bigint, text: string): void {
    const path = pathFromTop(this.transaction.filesystem, { tree: this.id, inode });
    this.workshop.say(
      `inode ${inode} of ${showTree(this.id)} ${text}`,
      path && Buffer.concat([Buffer.from("/"), path]),
    );
  }

  /** Makes the inode item, or changes it. */
  setInode(inode: bigint, fields: Partial<InodeItem>): void {
    const { generation, clock } = this.transaction;
    const now = clock.now();
    const blank = { generation, transid: generation, nlink: 1, atime: now, ctime: now, mtime: now, otime: now };
    this.put(inodeKey(inode), InodeItem.encode({ ...(this.inode(inode) ?? blank), ...fields }));
  }

  /** The name must be free. Gives its index, which is the first of `wishes` that is free if any is. */
  addName(directory: bigint, name: Buffer, location: Key, wishes: readonly bigint[] = []): bigint {
    const { transaction } = this;
    const indexKey = (index: bigint): Key => makeKey(directory, ItemType.DIR_INDEX, index);
    const last = transaction.filesystem.tree(this.id).atOrBefore(indexKey(2n ** 62n))?.key;
    const next = last?.objectid === directory && last.type === ItemType.DIR_INDEX ? last.offset + 1n : FIRST_DIR_INDEX;
    const index =
      wishes.find((wish) => wish >= FIRST_DIR_INDEX && wish < 2n ** 62n && !this.get(indexKey(wish))) ?? next;
    const isInode = location.type === ItemType.INODE_ITEM;
    const type = isInode ? fileTypeOf(this.inode(location.objectid)?.mode ?? 0) : FileType.DIR;
    const entry = encodeDirEntry({ location, type, transid: transaction.generation, name });
    const key = nameKey(directory, ItemType.DIR_ITEM, name);
    this.put(key, Buffer.concat([this.get(key) ?? Buffer.alloc(0), entry]));
    this.put(indexKey(index), entry);
    if (isInode) {
      addInodeRef(transaction, { tree: this.id, inode: location.objectid }, { parent: directory, index, name });
      this.touched.add(location.objectid);
    }
    return index;
  }

  /** Removes whichever records of the name there are. */
  removeName(
    { directory, name, location }: Pick<NameRecords, "directory" | "name" | "location">,
    indexes: readonly bigint[],
  ): void {
    const { transaction, id } = this;
    const { objectid: target } = location;
    const keys = [
      nameKey(directory, ItemType.DIR_ITEM, name),
      ...indexes.map((index) => makeKey(directory, ItemType.DIR_INDEX, index)),
    ];
    const isOther = (entry: DirEntry): boolean => entry.location.objectid !== target || !entry.name.equals(name);
    for (const key of keys) {
      putRecords(
        transaction,
        id,
        key,
        decodeDirEntries(this.get(key) ?? Buffer.alloc(0))
          .filter(isOther)
          .map(encodeDirEntry),
      );
    }
    this.touched.add(directory);
    if (location.type !== ItemType.INODE_ITEM) return;
    for (const [key, encode, parent] of [
      [makeKey(target, ItemType.INODE_REF, directory), encodeInodeRef, directory],
      [makeKey(target, ItemType.INODE_EXTREF, extrefHash(directory, name)), encodeInodeExtref, undefined],
    ] as const) {
      const links = decodeInodeLinks(this.get(key) ?? Buffer.alloc(0), parent);
      putRecords(
        transaction,
        id,
        key,
        links.filter((link) => link.parent !== directory || !link.name.equals(name)).map(encode),
      );
    }
    this.touched.add(target);
  }

  /** Gives a name in lost+found: the number, with a suffix if that is taken. */
  adopt(location: Key): { directory: bigint; index: bigint; name: Buffer } {
    const directory = this.lostAndFound();
    let name = Buffer.from(`${location.objectid}`);
    for (let suffix = 1; this.lookUp(directory, name); suffix++) name = Buffer.from(`${location.objectid}.${suffix}`);
    return { directory, name, index: this.addName(directory, name, location) };
  }

  /** Works out link counts, directory sizes and byte counts from the items. */
  settle(): void {
    for (const inode of [...this.touched]) {
      const item = this.inode(inode);
      const nlink = this.links(inode).length;
      if (!item || nlink === 0) continue;
      let [names, bytes] = [0n, 0n];
      for (const { key, data } of this.items(keysOf(inode, ItemType.DIR_ITEM, ItemType.EXTENT_DATA))) {
        const extent = key.type === ItemType.EXTENT_DATA ? decodeFileExtent(data) : undefined;
        if (!extent) for (const { name } of decodeDirEntries(data)) names += BigInt(name.length);
        else if (extent.inline || extent.diskBytenr !== 0) bytes += fileExtentLength(extent);
      }
      this.setInode(inode, modeType(item.mode) === Mode.DIR ? { nlink: 1, size: names } : { nlink, nbytes: bytes });
      this.transaction.breathe();
    }
    this.touched.clear();
  }

  private lostAndFound(): bigint {
    for (let suffix = 0; ; suffix++) {
      const name = Buffer.from(suffix === 0 ? "lost+found" : `lost+found.${suffix}`);
      const location = this.lookUp(ObjectId.ROOT_DIR, name)?.location;
      if (location?.type === ItemType.INODE_ITEM && this.isDirectory(location.objectid)) return location.objectid;
      if (location) continue;
      const inode = nextObjectId(this.transaction, this.id);
      this.setInode(inode, { mode: Mode.DIR | 0o700 });
      this.addName(ObjectId.ROOT_DIR, name, inodeKey(inode));
      return inode;
    }
  }
}
