// A file or directory of reiserfs, read from its items.
import {
  type FileAttributes,
  isDevice,
  isDotDot,
  isPlainName,
  readU32,
  struct,
  type Timestamp,
  u16,
  u32,
  untilZero,
} from "@btrfs-toolbox/core";
import { hasFileType, splitDeviceNumber, translateFlags } from "../source/attributes.ts";
import { MappedContents } from "../source/contents.ts";
import type { ObjectKey, ReiserItem, ReiserTree } from "./tree.ts";

const times = { atime: u32, mtime: u32, ctime: u32 };
const OldStat = struct({ mode: u16, links: u16, uid: u16, gid: u16, size: u32, ...times, device: u32, tailAt: u32 });
/** `device` holds the generation of whatever is not a device. */
const Stat = struct({
  mode: u16,
  flags: u16,
  links: u32,
  size: u32,
  sizeHigh: u32,
  uid: u32,
  gid: u32,
  ...times,
  sectors: u32,
  device: u32,
});
/** An item starts with these. The names follow in reverse order, each padded with zeros. */
const EntryHeader = struct({ hash: u32, locality: u32, id: u32, nameAt: u16, state: u16 });
const VISIBLE = 0x4;

export interface ReiserEntry extends ObjectKey {
  readonly name: Buffer;
}

const timestamp = (seconds: number): Timestamp => ({ seconds: BigInt(seconds), nanoseconds: 0 });

export class ReiserObject {
  readonly attributes: FileAttributes;
  readonly links: number;
  /** Tells it from earlier objects with the same id. */
  readonly generation: number;

  /** Without `trustsFlags`, the field for flags may hold anything: old kernels never cleared it. */
  constructor(
    private readonly tree: ReiserTree,
    readonly key: ObjectKey,
    trustsFlags = false,
  ) {
    const [item] = tree.items(key);
    if (item?.kind !== "stat" || item.data.length < (item.isOld ? OldStat : Stat).size) throw this.damage("is missing");
    const stat = item.isOld ? { ...OldStat.read(item.data), flags: 0, sizeHigh: 0 } : Stat.read(item.data);
    const { mode, uid, gid } = stat;
    const size = stat.sizeHigh * 2 ** 32 + stat.size;
    if (!hasFileType(mode) || !Number.isSafeInteger(size)) throw this.damage("has an impossible type or size");
    this.links = stat.links;
    this.generation = item.isOld || isDevice(mode) ? key.locality : stat.device;
    this.attributes = {
      mode,
      uid,
      gid,
      size: BigInt(size),
      device: isDevice(mode) ? splitDeviceNumber(stat.device) : undefined,
      atime: timestamp(stat.atime),
      mtime: timestamp(stat.mtime),
      ctime: timestamp(stat.ctime),
      flags: trustsFlags ? translateFlags(stat.flags) : 0n,
    };
  }

  damage(what: string): Error {
    return this.tree.blocks.damage(`object ${this.key.id} ${what}`);
  }

  contents(): MappedContents {
    const { blocks } = this.tree;
    const contents = new MappedContents(blocks, Number(this.attributes.size), (what) => this.damage(what));
    for (const { kind, offset, data } of this.tree.items(this.key)) {
      if (kind === "stat") continue;
      if (kind === "direct") contents.addBytes(offset - 1, data);
      else if (kind === "directory" || offset % blocks.size !== 1) throw this.damage("has a misplaced item");
      else {
        for (let slot = 0; slot < data.length >> 2; slot++) {
          const block = readU32(data, slot * 4);
          if (block === 0) continue;
          blocks.requireUsed(block, 1);
          contents.addBlocks(offset - 1 + slot * blocks.size, blocks.size, block * blocks.size);
        }
      }
    }
    return contents;
  }

  /** Without "." and "..". */
  *entries(): Generator<ReiserEntry, void> {
    for (const item of this.tree.items(this.key)) if (item.kind === "directory") yield* this.entriesOf(item);
  }

  private *entriesOf({ data, entryCount }: ReiserItem): Generator<ReiserEntry, void> {
    const headersEnd = entryCount * EntryHeader.size;
    if (headersEnd > data.length) throw this.damage("has a malformed directory item");
    for (let at = 0, nameEnd = data.length; at < headersEnd; at += EntryHeader.size) {
      const { locality, id, nameAt, state } = EntryHeader.read(data, at);
      if (nameAt < headersEnd || nameAt > nameEnd) throw this.damage("has a malformed directory entry");
      const name = untilZero(data.subarray(nameAt, nameEnd));
      nameEnd = nameAt;
      if (!(state & VISIBLE)) continue;
      if (isPlainName(name)) yield { name: Buffer.from(name), locality, id };
      else if (!isDotDot(name) && name.toString() !== ".") throw this.damage("holds an impossible name");
    }
  }
}
