// Takes in a source, depth first and in the order of its names, one subvolume after another.
import { Compression } from "../compression/index.ts";
import { BtrfsError } from "../errors.ts";
import { showName } from "../escape.ts";
import {
  DiskExtent,
  decodeInodeLinks,
  FIRST_DIR_INDEX,
  FileExtentType,
  FileType,
  fileTypeOf,
  hasFlag,
  InodeFlag,
  type InodeLink,
  ItemType,
  ObjectId,
  TreeId,
} from "../format/index.ts";
import { type FileSource, maxInlineBytes, type SourceEntry } from "../fs/index.ts";
import { sum } from "../numbers.ts";
import type { DataExtents } from "./data-extents.ts";
import type { DataStore } from "./data-store.ts";
import { logInline, type StoredFile } from "./extent-list.ts";
import { FileTree, Stretch, type SubvolumeFacts, TOP_DIRECTORY } from "./file-tree.ts";
import { InodeItems, InodeLimitError, type Listing } from "./inode-items.ts";
import type { ItemLog } from "./item-log.ts";
import { listEntries } from "./listing.ts";
import { flagsForMode, type PathRule, ruledFlags } from "./path-rules.ts";
import type { BuildSettings } from "./settings.ts";

export interface BuildSource extends FileSource {
  /** Contents that were stored beforehand, for the flags in `attributes`. Rules do not add to those. */
  readonly stored?: StoredFile;
}

/** A file, as the walk has reached it. */
interface Place {
  readonly source: BuildSource;
  readonly name: Buffer;
  readonly parent?: Directory;
  readonly index: number;
  readonly rule?: PathRule;
  readonly ruled: bigint;
}

interface Directory extends Listing {
  readonly place: Place;
  readonly inode: number;
  /** Those still to visit, the next one last. */
  readonly pending: SourceEntry[];
}

const PARENT_NAME = Buffer.from("..");
const NOTHING: StoredFile = { start: 0, end: 0, nbytes: 0 };

function showPath(name: Buffer, directory: Place | undefined): string {
  const names = [showName(name)];
  for (let place = directory; place?.parent; place = place.parent.place) names.push(showName(place.name));
  return names.reverse().join("/");
}

const showPlace = ({ name, parent }: Place): string => (parent ? showPath(name, parent.place) : "the top directory");

/** Names the file in an error about a limit. */
function named(error: unknown, shown: string): unknown {
  return error instanceof InodeLimitError ? new BtrfsError(error.code, `${shown} ${error.message}`) : error;
}

export class SourceWalk {
  private readonly items: InodeItems;
  private readonly queue: { tree: FileTree; top: Place }[] = [];
  /** By link id. Names in different subvolumes become different inodes, which share their data. */
  private readonly contentsOfLinked = new Map<string, StoredFile>();
  private readonly flagsOfLinked = new Map<string, bigint>();
  private hasSubvolumes = false;
  /** These two are about the subvolume being walked. */
  private readonly inodeOfLinked = new Map<string, number>();
  private readonly laterNames = new Map<number, { readonly shown: string; readonly links: InodeLink[] }>();

  constructor(
    private readonly settings: BuildSettings,
    private readonly log: ItemLog,
    private readonly data: DataStore,
    private readonly extents: DataExtents,
  ) {
    this.items = new InodeItems(settings, log);
  }

  /** Gives the tree `id`, and then those of the subvolumes in it. */
  run(id: bigint, source: BuildSource, rule: PathRule): FileTree[] {
    this.readRules(source, rule);
    this.enqueue({ id }, { source, name: PARENT_NAME, index: 0, rule, ruled: rule.flags ?? 0n });
    for (const { tree, top } of this.queue) {
      if (this.settings.inPlace) this.extents.settle();
      this.walk(tree, top);
    }
    return this.queue.splice(0).map(({ tree }) => tree);
  }

  /** Flags that are given to any name of a file must be known when its first name is met. */
  private readRules(source: BuildSource, rule: PathRule): void {
    this.hasSubvolumes ||= rule.subvolume !== undefined;
    const { linkId, attributes } = source;
    if (linkId && rule.flags) this.flagsOfLinked.set(linkId, rule.flags | (this.flagsOfLinked.get(linkId) ?? 0n));
    if (rule.below.size === 0 || fileTypeOf(attributes.mode) !== FileType.DIR) return;
    for (const entry of source.entries()) {
      const below = rule.below.get(entry.name.toString("latin1"));
      if (below) this.readRules(entry.open(), below);
    }
  }

  private enqueue(facts: SubvolumeFacts, top: Place): void {
    const uuid = facts.id === TreeId.DATA_RELOC_TREE ? undefined : this.settings.clock.newUuid(`subvolume ${facts.id}`);
    this.queue.push({ tree: new FileTree({ ...facts, uuid }, this.log), top });
  }

  private walk(tree: FileTree, top: Place): void {
    let place = top;
    try {
      for (let directory: Directory | undefined = this.enter(tree, top); directory; ) {
        const entry = directory.pending.pop();
        if (entry) {
          place = this.reach(directory, entry);
          directory = this.visit(tree, place, directory) ?? directory;
        } else {
          place = directory.place;
          this.leave(tree, directory);
          directory = place === top ? undefined : place.parent;
        }
      }
    } catch (error) {
      throw named(error, showPlace(place));
    }
    this.addLaterNames(tree);
  }

  private reach(parent: Directory, entry: SourceEntry): Place {
    const { name } = entry;
    const rule = parent.place.rule?.below.get(name.toString("latin1"));
    const index = Number(FIRST_DIR_INDEX) + parent.names.length;
    return { source: entry.open(), name, parent, index, rule, ruled: ruledFlags(parent.place.ruled, rule) };
  }

  /** Gives the directory to go on in, if it is one. */
  private visit(tree: FileTree, place: Place, parent: Directory): Directory | undefined {
    const { source, name, index, rule } = place;
    const type = fileTypeOf(source.attributes.mode);
    parent.names.push(name);
    parent.types.push(type);
    if (type !== FileType.DIR) {
      if (type === FileType.UNKNOWN) throw new InodeLimitError("is of no known type");
      if (rule?.subvolume || rule?.below.size) {
        throw new BtrfsError("invalid-argument", `${showPlace(place)} is not a directory`);
      }
      parent.targets.push(this.addFile(tree, place, parent, type));
    } else if (rule?.subvolume) {
      const id = ObjectId.FIRST_FREE + BigInt(this.queue.length - 1);
      const link = { parent: tree.facts.id, directory: BigInt(parent.inode), index: BigInt(index), name };
      this.enqueue({ ...rule.subvolume, id, link }, place);
      parent.targets.push(-Number(id));
    } else {
      const directory = this.enter(tree, place);
      parent.targets.push(directory.inode);
      return directory;
    }
    return undefined;
  }

  private enter(tree: FileTree, place: Place): Directory {
    const pending = listEntries(place.source, place.rule, (name) => showPath(name, place)).reverse();
    return { place, inode: tree.newInode(), pending, names: [], targets: [], types: [] };
  }

  private leave(tree: FileTree, directory: Directory): void {
    const { place, inode, names } = directory;
    const { attributes } = place.source;
    const start = this.log.length;
    const size = BigInt(2 * sum(names, (name) => name.length));
    this.items.inode(attributes, { size, nbytes: 0, flags: (attributes.flags ?? 0n) | place.ruled });
    if (inode === TOP_DIRECTORY) this.items.onlyLink(inode, 0, PARENT_NAME);
    else this.items.onlyLink((place.parent as Directory).inode, place.index, place.name);
    tree.assign(inode, Stretch.INODE_AND_NAMES, start);
    const entriesStart = this.log.length;
    this.items.xattrs(place.source.xattrs());
    this.items.directory(directory);
    tree.assign(inode, Stretch.ATTRIBUTES_AND_ENTRIES, entriesStart);
  }

  private addFile(tree: FileTree, place: Place, parent: Directory, type: number): number {
    const { source, name, index } = place;
    const { attributes, linkId } = source;
    const known = linkId === undefined ? undefined : this.inodeOfLinked.get(linkId);
    if (known !== undefined) {
      const later = this.laterNames.get(known) ?? { shown: showPlace(place), links: [] };
      later.links.push({ parent: BigInt(parent.inode), index: BigInt(index), name });
      this.laterNames.set(known, later);
      return known;
    }
    const inode = tree.newInode();
    if (linkId !== undefined) this.inodeOfLinked.set(linkId, inode);
    const ruled = linkId === undefined ? place.ruled : place.ruled | (this.flagsOfLinked.get(linkId) ?? 0n);
    const flags = (attributes.flags ?? 0n) | (source.stored ? 0n : flagsForMode(ruled, attributes.mode));
    let stored = NOTHING;
    if (type === FileType.FILE) stored = source.stored ?? this.storeContents(source, flags);
    if (type === FileType.SYMLINK) stored = this.storeTarget(source.linkTarget());
    tree.assign(inode, Stretch.EXTENTS, stored.start, stored.end);
    this.refer(tree, inode, !hasFlag(flags, InodeFlag.NODATASUM));

    const start = this.log.length;
    const size = type === FileType.FILE ? attributes.size : BigInt(stored.nbytes);
    this.items.inode(attributes, { size, nbytes: stored.nbytes, flags });
    this.items.onlyLink(parent.inode, index, name);
    tree.assign(inode, Stretch.INODE_AND_NAMES, start);
    const attributesStart = this.log.length;
    this.items.xattrs(source.xattrs());
    tree.assign(inode, Stretch.ATTRIBUTES_AND_ENTRIES, attributesStart);
    return inode;
  }

  private storeContents(source: BuildSource, flags: bigint): StoredFile {
    const { size } = source.attributes;
    if (size === 0n) return NOTHING;
    const key = this.hasSubvolumes && source.linkId !== undefined ? `${source.linkId} ${flags}` : undefined;
    const known = key === undefined ? undefined : this.contentsOfLinked.get(key);
    if (known) return known;
    const contents = source.contents();
    try {
      const stored = this.data.store(contents, size, flags);
      if (key !== undefined) this.contentsOfLinked.set(key, stored);
      return stored;
    } finally {
      contents.close();
    }
  }

  private storeTarget(bytes: Buffer): StoredFile {
    const { nodeSize, sectorSize } = this.settings;
    const most = Math.min(maxInlineBytes(nodeSize), sectorSize - 1);
    if (bytes.length === 0 || bytes.length > most) {
      throw new InodeLimitError(`is a symlink of ${bytes.length} bytes, where this node size allows 1 to ${most}`);
    }
    return logInline(this.log, bytes.length, { compression: Compression.NONE, bytes });
  }

  private refer(tree: FileTree, inode: number, isSummed: boolean): void {
    const { get } = DiskExtent;
    tree.replay(inode, Stretch.EXTENTS, (_, offset, bytes, at) => {
      if (get.type(bytes, at) === FileExtentType.INLINE || get.diskBytenr(bytes, at) === 0) return;
      const [start, length] = [get.diskBytenr(bytes, at), get.diskNumBytes(bytes, at)];
      this.extents.add(start, length, Number(tree.facts.id), inode, offset - Number(get.offset(bytes, at)), isSummed);
    });
  }

  private addLaterNames(tree: FileTree): void {
    for (const [inode, { shown, links }] of this.laterNames) {
      let item = Buffer.alloc(0);
      tree.replay(inode, Stretch.INODE_AND_NAMES, (type, offset, bytes, at, size) => {
        const data = Buffer.from(bytes.subarray(at, at + size));
        if (type === ItemType.INODE_ITEM) item = data;
        else links.unshift(...decodeInodeLinks(data, BigInt(offset)));
      });
      const start = this.log.length;
      try {
        this.items.relink(item, links);
      } catch (error) {
        throw named(error, shown);
      }
      tree.assign(inode, Stretch.INODE_AND_NAMES, start);
    }
    this.laterNames.clear();
    this.inodeOfLinked.clear();
  }
}
