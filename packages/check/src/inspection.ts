// What the rules share: a forgiving view of the filesystem, and a place to report to.
import {
  Filesystem,
  hasFlag,
  type Item,
  ItemType,
  isFileTree,
  isUnreadable,
  type JobOptions,
  type Key,
  type KeyRange,
  pathFromTop,
  SuperFlag,
  showKey,
  showTree,
  TreeId,
} from "@btrfs-toolbox/core";
import type { Finding, FindingKind, Place } from "./finding.ts";
import { SalvagingReader } from "./walk/salvage.ts";

/** Gives nothing where the devices cannot answer. */
export function ifReadable<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch (error) {
    if (!isUnreadable(error)) throw error;
    return undefined;
  }
}

function salvagingView(source: Filesystem): Filesystem {
  const view = new Filesystem(source.superblock, source.members, new SalvagingReader(source.blocks));
  for (const id of [TreeId.ROOT_TREE, TreeId.CHUNK_TREE]) view.tree(id).root = source.tree(id).root;
  for (const [devid, item] of source.devItems) view.devItems.set(devid, item);
  return view;
}

export class Inspection {
  /** It reads what can be saved of a damaged block. Every item that it gives has the shape of its type. */
  readonly filesystem: Filesystem;
  /** Nothing can be newer than the transaction that a log belongs to. */
  readonly maxGeneration: number;
  /** Trees of which a part cannot be read. What merely follows from that is not reported. */
  readonly incomplete = new Set<bigint>();

  constructor(
    source: Filesystem,
    readonly job: JobOptions = {},
    private readonly onFinding?: (finding: Finding) => void,
  ) {
    this.filesystem = salvagingView(source);
    this.maxGeneration = Number(source.superblock.generation) + 1;
  }

  /** Restored from a dump of metadata, and so without data. */
  get isMetadataOnly(): boolean {
    return hasFlag(this.filesystem.superblock.flags, SuperFlag.METADUMP | SuperFlag.METADUMP_V2);
  }

  report(kind: FindingKind, message: string, place: Place = {}): void {
    if (!this.onFinding) return;
    const { tree, key } = place;
    const isOfFile = tree !== undefined && key && isFileTree(tree) && key.type <= ItemType.EXTENT_DATA;
    const path = place.path ?? (isOfFile ? this.pathOf(tree, key.objectid) : undefined);
    this.onFinding({ kind, message, ...place, ...(path && { path }) });
  }

  /** `text` ends a sentence about the item. */
  reportItem(kind: FindingKind, tree: bigint, key: Key, text: string, place: Place = {}): void {
    this.report(kind, `item ${showKey(key)} of ${showTree(tree)} ${text}`, { tree, key, ...place });
  }

  warn(message: string): void {
    this.job.onWarning?.(message);
  }

  pathOf(tree: bigint, inode: bigint): Buffer | undefined {
    const path = ifReadable(() => pathFromTop(this, { tree, inode }));
    return path && Buffer.concat([Buffer.from("/"), path]);
  }

  isWhole(...trees: bigint[]): boolean {
    return trees.every((tree) => !this.incomplete.has(tree));
  }

  /** Those that can be read. A tree that is absent has none. */
  items(tree: bigint, range: KeyRange = {}): Iterable<Item> {
    const found = ifReadable(() => this.filesystem.findTree(tree));
    return found?.items({ ...range, onUnreadable: () => this.incomplete.add(tree) }) ?? [];
  }

  get(tree: bigint, key: Key): Buffer | undefined {
    return ifReadable(() => this.filesystem.findTree(tree)?.get(key));
  }

  /** An item that `visit` cannot decode, as with an impossible address in it, is reported as `kind`. */
  eachItem(tree: bigint, kind: FindingKind, visit: (item: Item) => void, range?: KeyRange): void {
    for (const item of this.items(tree, range)) {
      try {
        visit(item);
      } catch (error) {
        if (!isUnreadable(error)) throw error;
        this.reportItem(kind, tree, item.key, `cannot be used: ${error.message}`);
      }
    }
  }
}
