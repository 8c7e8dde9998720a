// Turns the parent's names into the snapshot's, in two passes that cannot get in each other's way.
//
// First every name that does not stay is taken away, deepest first, so each is still at its path in the parent.
// What would lose its last name but lives on is parked in the top directory. Then names are given, a directory's
// before those in it, so each goes straight to its path in the snapshot, and finds that free.
import {
  COMPRESSION_XATTR,
  DEFAULT_ACL,
  decodeDeviceNumber,
  type InodeLink,
  ItemType,
  listDirectory,
  lookUp,
  Mode,
  modeType,
  ObjectId,
  readLinkTarget,
} from "@btrfs-toolbox/core";
import { joinDeviceNumber } from "@btrfs-toolbox/linux";
import type { Operation } from "../codec/format.ts";
import type { StreamWriter } from "../codec/writer.ts";
import { sendAttributes, sendXattrs } from "./attributes.ts";
import { firstLink, isDirectory, type Snapshot, TOP_PATH, type Version } from "./snapshot.ts";
import { changedInodes } from "./tree-difference.ts";

/** What a receiver's kernel copies from a directory to whatever is made in it. */
const INHERITED = [DEFAULT_ACL, COMPRESSION_XATTR];

const linkKey = ({ parent, name }: InodeLink): string => `${parent} ${name.toString("latin1")}`;

export class Names {
  /** Inodes of the parent whose number is unused in the snapshot, or used for something else. */
  private readonly gone = new Set<bigint>();
  private readonly parked = new Map<bigint, Buffer>();
  /** Those that look unchanged, but have a name in a directory that was replaced. */
  private readonly stranded = new Set<bigint>();
  /** Directories that are at their final path. */
  private readonly placed = new Set<bigint>();
  /** Directories whose attributes are sent last, and whether they have given up their inheritable xattrs till then. */
  private readonly touched = new Map<bigint, boolean>([[ObjectId.ROOT_DIR, false]]);

  constructor(
    private readonly writer: StreamWriter,
    private readonly snapshot: Snapshot,
    private readonly parent?: Snapshot,
  ) {}

  /** The version of an inode that the receiver starts with. */
  previous(inode: bigint): Version | undefined {
    return this.gone.has(inode) ? undefined : this.parent?.read(inode);
  }

  /** The first pass. Gives the inodes to `give` names to although none of their items differ. */
  takeAway(): bigint[] {
    const { parent, snapshot } = this;
    if (!parent) return [];
    const changed = new Set<bigint>();
    for (const { inode } of changedInodes(snapshot.tree, parent.tree)) {
      const old = parent.read(inode);
      if (!old) continue;
      changed.add(inode);
      const current = snapshot.read(inode);
      if (current && this.isSameInode(old, current)) continue;
      this.gone.add(inode);
      if (current && isDirectory(old)) this.strandChildren(old);
    }
    const stranded = [...this.stranded].filter((inode) => !changed.has(inode));
    const removals = [...changed, ...stranded].flatMap((inode) => this.removals(parent, inode));
    // What is inside a directory has a longer path than the directory.
    for (const removal of removals.sort((a, b) => b.path.length - a.path.length)) this.writer.write(removal);
    return stranded;
  }

  /** The second pass, for one inode. Gives one of its paths. */
  give(current: Version, old: Version | undefined): Buffer {
    const { inode } = current.id;
    if (isDirectory(current)) {
      this.touch(inode);
      this.placeDirectory(inode);
      return this.directoryPath(current);
    }
    const kept = new Set(old && this.keptLinks(old, current).map(linkKey));
    const keptLink = old && current.links.find((link) => kept.has(linkKey(link)));
    const first = keptLink ?? firstLink(current);
    const path = this.pathOf(first);
    if (!keptLink) this.introduce(current, path);
    for (const link of current.links) {
      if (link === first || kept.has(linkKey(link))) continue;
      this.writer.write({ op: "link", path: this.pathOf(link), existing: path });
      this.touch(link.parent);
    }
    return path;
  }

  /** The path of a name in the snapshot, once the receiver has the directories that lead to it. */
  pathOf(link: InodeLink): Buffer {
    this.placeDirectory(link.parent);
    return this.snapshot.pathOf(link);
  }

  /** Last, since every change to a directory's names changes its times. */
  finishDirectories(): void {
    for (const [inode, isStripped] of this.touched) {
      const current = this.snapshot.readDirectory(inode);
      const old = this.previous(inode);
      const path = this.directoryPath(current);
      const had = (old?.xattrs ?? []).filter(({ name }) => !isStripped || !INHERITED.includes(name.toString()));
      sendXattrs(this.writer, path, current.xattrs, had);
      sendAttributes(this.writer, path, current, old);
    }
  }

  private directoryPath(directory: Version): Buffer {
    return directory.id.inode === ObjectId.ROOT_DIR ? TOP_PATH : this.snapshot.pathOf(firstLink(directory));
  }

  /** Whether a stream can turn one into the other. Numbers are used again, and unrelated subvolumes share them. */
  private isSameInode(old: Version, current: Version): boolean {
    const [a, b] = [old.item, current.item];
    if (old.id.inode === ObjectId.ROOT_DIR) return true;
    if (a.generation !== b.generation || modeType(a.mode) !== modeType(b.mode) || a.rdev !== b.rdev) return false;
    const target = ({ id, item }: Version): Buffer => readLinkTarget(this.snapshot.filesystem, id, item);
    return modeType(a.mode) !== Mode.SYMLINK || target(old).equals(target(current));
  }

  private strandChildren({ id }: Version): void {
    for (const { location } of listDirectory(this.snapshot.filesystem, id)) {
      if (location.type === ItemType.INODE_ITEM) this.stranded.add(location.objectid);
    }
  }

  private keptLinks(old: Version, current: Version): InodeLink[] {
    const present = new Set(current.links.map(linkKey));
    return old.links.filter((link) => present.has(linkKey(link)) && !this.gone.has(link.parent));
  }

  private removals(parent: Snapshot, inode: bigint): Operation<"rename" | "unlink" | "rmdir">[] {
    const old = parent.read(inode);
    if (!old) return [];
    const current = this.gone.has(inode) ? undefined : this.snapshot.read(inode);
    const kept = new Set(current && this.keptLinks(old, current));
    return old.links
      .filter((link) => !kept.has(link))
      .map((link, index) => {
        const path = Buffer.from(parent.pathOf(link));
        if (!this.gone.has(link.parent)) this.touch(link.parent);
        if (current && kept.size === 0 && index === 0) return { op: "rename", path, to: this.park(parent, old) };
        return { op: isDirectory(old) ? "rmdir" : "unlink", path };
      });
  }

  private park(parent: Snapshot, { id, item }: Version): Buffer {
    for (let attempt = 0; ; attempt++) {
      const name = Buffer.from(`o${id.inode}-${item.generation}-${attempt}`);
      const isIn = ({ filesystem, tree }: Snapshot) =>
        lookUp(filesystem, { tree: tree.id, inode: ObjectId.ROOT_DIR }, name);
      if (isIn(parent) || isIn(this.snapshot)) continue;
      this.parked.set(id.inode, name);
      return name;
    }
  }

  private placeDirectory(inode: bigint): void {
    for (const directory of this.snapshot.lineage(inode, (one) => this.placed.has(one))) {
      const { inode } = directory.id;
      this.placed.add(inode);
      if (this.parked.has(inode) || !this.previous(inode)) this.introduce(directory, this.directoryPath(directory));
    }
  }

  /** Gives an inode that is new or parked its first name. */
  private introduce(current: Version, path: Buffer): void {
    const { parent } = firstLink(current);
    const parked = this.parked.get(current.id.inode);
    if (parked) this.touch(parent);
    else this.stopInheritance(parent);
    this.writer.write(parked ? { op: "rename", path: parked, to: path } : this.creation(current, path));
  }

  private creation({ id, item }: Version, path: Buffer): Operation {
    const { inode } = id;
    const type = modeType(item.mode);
    if (type === Mode.FILE || type === Mode.DIR) return { op: type === Mode.DIR ? "mkdir" : "mkfile", path, inode };
    if (type === Mode.SYMLINK) {
      return { op: "symlink", path, inode, target: readLinkTarget(this.snapshot.filesystem, id, item) };
    }
    const op = type === Mode.FIFO ? "mkfifo" : type === Mode.SOCK ? "mksock" : "mknod";
    return { op, path, inode, device: joinDeviceNumber(decodeDeviceNumber(item.rdev)), mode: BigInt(item.mode) };
  }

  private touch(directory: bigint): void {
    if (!this.touched.has(directory)) this.touched.set(directory, false);
  }

  private stopInheritance(directory: bigint): void {
    if (this.touched.get(directory)) return;
    this.touched.set(directory, true);
    for (const { name } of this.previous(directory)?.xattrs ?? []) {
      if (!INHERITED.includes(name.toString())) continue;
      this.writer.write({ op: "remove_xattr", path: this.directoryPath(this.snapshot.readDirectory(directory)), name });
    }
  }
}
