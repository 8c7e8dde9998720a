import type { Checksum } from "../checksum/index.ts";
import type { Device } from "../device/index.ts";
import { BtrfsError } from "../errors.ts";
import {
  type DevItem,
  decodeRootItem,
  hasFlag,
  Incompat,
  type Item,
  ItemType,
  type Key,
  type RootItem,
  rootPointer,
  type Superblock,
  showTree,
  TreeId,
  U64_MAX,
} from "../format/index.ts";
import { type Volume, zoneSizeOf } from "../volume/index.ts";
import type { BlockReader } from "./block-reader.ts";
import { blockGroupTreeOf } from "./chunk-usage.ts";
import { RootTree } from "./next-step.ts";
import { Tree } from "./tree.ts";
import type { KeyRange, TreeReader } from "./tree-reader.ts";

/** A device that was opened, with the superblock that it has. */
export interface Member {
  readonly device: Device;
  readonly superblock: Superblock;
}

export interface RootEntry {
  readonly key: Key;
  readonly item: RootItem;
}

/** An opened filesystem: its superblock, its devices and its trees. */
export class Filesystem implements TreeReader {
  readonly volume: Volume;
  /** Every device of the filesystem by devid, missing ones and seeds too, as the chunk tree lists them. */
  readonly devItems = new Map<bigint, DevItem>();
  /** The trees in use. There is one `Tree` for each id, so that every reader follows a transaction's changes. */
  readonly trees = new Map<bigint, Tree>();
  private knownZoneSize?: number;

  constructor(
    /** The newest among the members'. */
    public superblock: Superblock,
    readonly members: Member[],
    readonly blocks: BlockReader,
  ) {
    this.volume = blocks.volume;
    this.resetTrees();
  }

  /** For messages. */
  get name(): string {
    return this.members[0]?.device.name ?? this.superblock.fsid;
  }

  get nodeSize(): number {
    return this.superblock.nodeSize;
  }

  get sectorSize(): number {
    return this.superblock.sectorSize;
  }

  /** Present on a zoned filesystem. */
  get zoneSize(): number | undefined {
    if (!this.hasIncompat(Incompat.ZONED)) return undefined;
    this.knownZoneSize ??= zoneSizeOf(this.volume.chunks);
    return this.knownZoneSize;
  }

  get checksum(): Checksum {
    return this.blocks.checksum;
  }

  get missingDevices(): DevItem[] {
    return [...this.devItems.values()].filter(({ devid }) => !this.volume.devices.has(devid));
  }

  /** The tree that holds the block group items. */
  get blockGroupTreeId(): bigint {
    return blockGroupTreeOf(this.superblock.compatRoFlags);
  }

  hasIncompat(flag: bigint): boolean {
    return hasFlag(this.superblock.incompatFlags, flag);
  }

  hasCompatRo(flag: bigint): boolean {
    return hasFlag(this.superblock.compatRoFlags, flag);
  }

  /** Goes back to the trees that `superblock` points to. */
  resetTrees(): void {
    const { chunkRoot, chunkRootLevel, chunkRootGeneration } = this.superblock;
    this.trees.clear();
    this.trees.set(TreeId.ROOT_TREE, new RootTree(this));
    const chunkPointer = { bytenr: chunkRoot, level: chunkRootLevel, generation: chunkRootGeneration };
    this.trees.set(TreeId.CHUNK_TREE, new Tree(TreeId.CHUNK_TREE, this.blocks, chunkPointer));
  }

  findRoot(id: bigint): RootEntry | undefined {
    const found = this.tree(TreeId.ROOT_TREE).atOrBefore({ objectid: id, type: ItemType.ROOT_ITEM, offset: U64_MAX });
    if (found?.key.objectid !== id || found.key.type !== ItemType.ROOT_ITEM) return undefined;
    return { key: found.key, item: decodeRootItem(found.data) };
  }

  /** Every root item, with those of deleted subvolumes and relocation trees. */
  *roots(): Generator<RootEntry, void> {
    for (const { key, data } of this.tree(TreeId.ROOT_TREE).items()) {
      if (key.type === ItemType.ROOT_ITEM) yield { key, item: decodeRootItem(data) };
    }
  }

  findTree(id: bigint): Tree | undefined {
    let tree = this.trees.get(id);
    if (tree) return tree;
    const root = this.findRoot(id);
    if (!root) return undefined;
    tree = new Tree(id, this.blocks, rootPointer(root.item));
    this.trees.set(id, tree);
    return tree;
  }

  tree(id: bigint): Tree {
    const tree = this.findTree(id);
    if (!tree) throw new BtrfsError("not-found", `${showTree(id)} does not exist`);
    return tree;
  }

  /** The tree of the subvolumes' logs, if an fsync has left one to replay. */
  logRootTree(): Tree | undefined {
    const { logRoot, logRootLevel, generation } = this.superblock;
    if (logRoot === 0) return undefined;
    return new Tree(TreeId.TREE_LOG, this.blocks, {
      bytenr: logRoot,
      level: logRootLevel,
      generation: generation + 1n,
    });
  }

  items(tree: bigint, range?: KeyRange): Iterable<Item> {
    return this.tree(tree).items(range);
  }

  close(): void {
    for (const { device } of this.members) device.close();
  }
}
