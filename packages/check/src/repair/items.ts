// Puts single items right, as their leaf is written anew.
import {
  DiskExtent,
  decodeDirEntries,
  decodeInodeLinks,
  encodeDirEntry,
  encodeInodeExtref,
  encodeInodeRef,
  FileExtentType,
  FileType,
  InlineExtent,
  InodeItem,
  type Item,
  ItemType,
  type Key,
  MIN_KEY,
  Mode,
  minBigint,
  modeType,
  showKey,
  showTree,
  type TreeBlock,
  TreeId,
} from "@btrfs-toolbox/core";
import type { FindingKind } from "../finding.ts";
import { readNumber } from "../in-place.ts";
import type { Inspection } from "../inspection.ts";
import { CACHE_INODE_MODE, NOT_FOR_SYMLINKS, UNKNOWN_INODE_FLAGS } from "../rules/file-items.ts";
import { itemProblem } from "../rules/items.ts";
import { dataAddressAt } from "../walk/pointers.ts";
import { packLeaf } from "../walk/salvage.ts";
import { inferMode } from "./infer.ts";
import type { Workshop } from "./step.ts";
import type { DataPlan } from "./survey.ts";

const FIELD = DiskExtent.offsetOf;
/** An item can have several faults, and shows them one at a time. */
const MAX_FAULTS = 4;

export class ItemMender {
  constructor(
    private readonly inspection: Inspection,
    private readonly plan: DataPlan,
    private readonly say: Workshop["say"],
  ) {}

  /** The item as it should be, or nothing if it has to go. An item that is right is given back itself. */
  mend(leaf: TreeBlock, slot: number, original: Item, tree: bigint): Item | undefined {
    const { inspection } = this;
    let item: Item | undefined = original;
    if (dataAddressAt(leaf, slot) !== 0) item = this.withRightExtent(original, leaf);
    const problemOf = (one: Item) =>
      itemProblem(inspection, one === original ? leaf : packLeaf(leaf, [one]), one === original ? slot : 0, tree);
    const first = problemOf(original);
    for (let tries = 0; item && (first || item !== original); tries++) {
      const problem = problemOf(item);
      if (!problem) break;
      item = tries < MAX_FAULTS ? this.mendOne(problem[0], item, tree, (one) => !problemOf(one)) : undefined;
    }
    if (item === original) return item;
    const { key } = original;
    const reason = first?.[1] ?? "points to the wrong place";
    const path = tree === TreeId.ROOT_TREE ? undefined : inspection.pathOf(tree, key.objectid);
    this.say(`${item ? "corrected" : "removed"} item ${showKey(key)} of ${showTree(tree)}, which ${reason}`, path);
    return item;
  }

  private withRightExtent(item: Item, leaf: TreeBlock): Item | undefined {
    const { key, data } = item;
    // An address past the limit has to be read too, to be replaced.
    const [diskBytenr, diskNumBytes] = [readNumber(data, FIELD.diskBytenr), readNumber(data, FIELD.diskNumBytes)];
    const readable = Buffer.from(data).fill(0, FIELD.diskBytenr, FIELD.offset);
    const extent = this.plan.correction(leaf, key, { ...DiskExtent.read(readable), diskBytenr, diskNumBytes });
    if (!extent) return item;
    return extent === "none" ? undefined : { key, data: DiskExtent.encode(extent) };
  }

  private mendOne(kind: FindingKind, item: Item, tree: bigint, isRight: (item: Item) => boolean): Item | undefined {
    const { key } = item;
    const data = Buffer.from(item.data);
    if (kind === "item") return withoutBadRecords(item, isRight);
    if (kind === "file-extent") return this.mendExtent({ key: this.alignedKey(item, tree), data });
    if (kind === "inode-cache" || key.type !== ItemType.INODE_ITEM) return undefined;
    if (kind === "unknown-key") return key.offset === 0n ? undefined : { key: { ...key, offset: 0n }, data };
    const { mode, flags, generation, transid } = InodeItem.read(data);
    const now = this.inspection.filesystem.superblock.generation;
    const id = { tree, inode: key.objectid };
    if (kind === "inode-mode") {
      InodeItem.set.mode(data, 0, tree === TreeId.ROOT_TREE ? CACHE_INODE_MODE : inferMode(this.inspection, id, mode));
    }
    InodeItem.write(data, 0, {
      generation: minBigint(generation, minBigint(transid, now)),
      transid: minBigint(transid, now),
      flags: flags & ~UNKNOWN_INODE_FLAGS & ~(modeType(mode) === Mode.SYMLINK ? NOT_FOR_SYMLINKS : 0n),
    });
    return { key, data };
  }

  /** The nearest key that a file extent can have, unless another item has that. */
  private alignedKey({ key, data }: Item, tree: bigint): Key {
    const sector = BigInt(this.inspection.filesystem.sectorSize);
    const nearest = BigInt.asUintN(64, ((key.offset + sector / 2n) / sector) * sector);
    const aligned = { ...key, offset: InlineExtent.get.type(data) === FileExtentType.INLINE ? 0n : nearest };
    return this.inspection.get(tree, aligned) ? key : aligned;
  }

  private mendExtent({ key, data }: Item): Item {
    const { superblock, sectorSize } = this.inspection.filesystem;
    const { type, compression, generation, ramBytes } = InlineExtent.read(data);
    InlineExtent.write(data, 0, {
      generation: minBigint(generation, superblock.generation),
      encryption: 0,
      otherEncoding: 0,
    });
    const isPlain = compression === 0 || type === FileExtentType.PREALLOC;
    if (type === FileExtentType.INLINE) {
      const stored = BigInt(data.length - InlineExtent.size);
      InlineExtent.set.ramBytes(data, 0, isPlain ? stored : minBigint(ramBytes, BigInt(sectorSize)));
      return { key, data };
    }
    const diskBytes = BigInt(readNumber(data, FIELD.diskNumBytes));
    const inSectors = (value: bigint): bigint => value - (value % BigInt(sectorSize));
    const [offset, numBytes] = [inSectors(DiskExtent.get.offset(data)), inSectors(DiskExtent.get.numBytes(data))];
    if (readNumber(data, FIELD.diskBytenr) === 0) {
      DiskExtent.write(data, 0, { compression: 0, diskNumBytes: 0, offset: 0n, numBytes, ramBytes: numBytes });
      return { key, data };
    }
    // An unknown compression on an extent that decodes to its own size was none.
    const isRaw = isPlain || ramBytes === diskBytes;
    const whole = isRaw ? diskBytes : inSectors(ramBytes);
    const room = whole > offset ? whole - offset : 0n;
    DiskExtent.write(data, 0, {
      compression: isRaw ? 0 : compression,
      offset,
      ramBytes: whole,
      numBytes: minBigint(numBytes || room, room),
    });
    return { key, data };
  }
}

/** A name that is dropped here comes back from its other two records. */
function withoutBadRecords({ key, data }: Item, isRight: (item: Item) => boolean): Item | undefined {
  let records: Buffer[];
  if (key.type === ItemType.INODE_REF) records = decodeInodeLinks(data, key.offset).map(encodeInodeRef);
  else if (key.type === ItemType.INODE_EXTREF) records = decodeInodeLinks(data).map(encodeInodeExtref);
  else {
    const asXattr = key.type === ItemType.XATTR_ITEM ? { location: MIN_KEY, type: FileType.XATTR } : {};
    records = decodeDirEntries(data).map((entry) => encodeDirEntry({ ...entry, ...asXattr }));
  }
  let kept: Buffer = Buffer.alloc(0);
  for (const record of records) {
    const longer = Buffer.concat([kept, record]);
    if (isRight({ key, data: longer })) kept = longer;
  }
  return kept.length > 0 ? { key, data: kept } : undefined;
}
