// The members of a ustar, GNU or pax archive, one after another.
import {
  BtrfsError,
  type DataRange,
  damaged,
  type FileAttributes,
  isDevice,
  MiB,
  Mode,
  type Timestamp,
  untilZero,
  type Xattr,
} from "@btrfs-toolbox/core";
import { BLOCK, decimal, Header, Malformed, paxRecords, paxTime } from "./header.ts";
import type { ArchiveInput } from "./input.ts";
import { rangesOf, readLeadingMap, readOldMap } from "./sparse.ts";
import { readXattrs } from "./xattrs.ts";

/** Paths are Latin-1 text. */
export interface Member {
  readonly path: string;
  readonly attributes: FileAttributes;
  readonly xattrs: Xattr[];
  readonly isHardLink: boolean;
  /** Of a hard or symbolic link. */
  readonly target: string;
  /** Where the bytes that come next in the input belong. */
  readonly ranges: readonly DataRange[];
}

const MAX_EXTENDED_HEADER = 64 * MiB;
const MAX_FILE_SIZE = 2n ** 63n - 1n;
const MAX_ID = 2n ** 32n - 2n;
const HARD_LINK = "1";
const VOLUME_LABEL = "V";

/** 7 is a contiguous file, S a sparse one, and D a directory of an incremental dump. */
const MODES: Readonly<Record<string, number>> = {
  ...Object.fromEntries([..."017S"].map((type) => [type, Mode.FILE])),
  2: Mode.SYMLINK,
  3: Mode.CHRDEV,
  4: Mode.BLKDEV,
  5: Mode.DIR,
  6: Mode.FIFO,
  D: Mode.DIR,
};

function within(value: bigint, max: bigint, what: string): bigint {
  if (value < 0n || value > max) throw new Malformed(`the impossible ${what} ${value}`);
  return value;
}

export class TarReader {
  private readonly global = new Map<string, string>();
  /** Where the next header is. */
  private nextAt = 0;

  constructor(private readonly input: ArchiveInput) {}

  /** What was left unread of the member before is skipped. */
  async next(): Promise<Member | undefined> {
    const { input, nextAt } = this;
    try {
      return await this.readMember();
    } catch (error) {
      throw error instanceof Malformed
        ? damaged(`${input.name} has ${error.message} in the entry at byte ${nextAt}`)
        : error;
    }
  }

  private async readHeader(): Promise<Header | undefined> {
    const { input, nextAt } = this;
    if (nextAt > input.position) await input.take(nextAt - input.position);
    const header = new Header(await input.read(BLOCK));
    // Many a disk image starts with zeros, as an empty archive does.
    if (header.isEnd && (nextAt > 0 || (await input.hasOnlyZerosLeft()))) return undefined;
    if (header.isIntact) return header;
    throw nextAt > 0
      ? new Malformed("a damaged header")
      : new BtrfsError("invalid-argument", `${input.name} is not a tar archive`);
  }

  private expectData(size: bigint): number {
    const length = Number(within(size, BigInt(Number.MAX_SAFE_INTEGER), "size"));
    this.nextAt = this.input.position + Math.ceil(length / BLOCK) * BLOCK;
    return length;
  }

  private async readMember(): Promise<Member | undefined> {
    const records = new Map(this.global);
    const sparseMap: bigint[] = [];
    for (let header = await this.readHeader(); header; header = await this.readHeader()) {
      const { type } = header;
      if (!"xXgLKV".includes(type)) return this.describe(header, records, sparseMap);
      const length = this.expectData(within(header.number("size"), BigInt(MAX_EXTENDED_HEADER), "header size"));
      const data = await this.input.read(length);
      if (type === "L" || type === "K")
        records.set(type === "L" ? "path" : "linkpath", untilZero(data).toString("latin1"));
      else if (type !== VOLUME_LABEL) {
        for (const [key, value] of paxRecords(data)) {
          // The oldest form of a sparse map repeats these two keys.
          if (key === "GNU.sparse.offset" || key === "GNU.sparse.numbytes") sparseMap.push(decimal(value));
          records.set(key, value);
          if (type === "g") this.global.set(key, value);
        }
      }
    }
    return undefined;
  }

  private async describe(header: Header, records: Map<string, string>, sparseMap: bigint[]): Promise<Member> {
    const number = (key: string, field: Parameters<Header["number"]>[0], max: bigint): bigint =>
      within(records.get(key) ? decimal(records.get(key)) : header.number(field), max, field);
    const time = (key: string): Timestamp | undefined =>
      records.get(key) ? paxTime(records.get(key) ?? "") : undefined;
    const path = records.get("GNU.sparse.name") || records.get("path") || header.path;
    const type = header.type === "0" && path.endsWith("/") ? Mode.DIR : MODES[header.type];
    if (type === undefined) throw new Malformed(`the unsupported type ${JSON.stringify(header.type)}`);

    let map = header.type === "S" ? await readOldMap(this.input, header) : sparseMap;
    const hasData = "07SD".includes(header.type) || (header.type === HARD_LINK && records.has("size"));
    const length = this.expectData(hasData ? number("size", "size", MAX_FILE_SIZE) : 0n);
    const end = this.input.position + length;
    if (records.get("GNU.sparse.major") === "1") map = await readLeadingMap(this.input);
    else if (records.get("GNU.sparse.map")) map = records.get("GNU.sparse.map")?.split(",").map(decimal) ?? [];
    const sizeKey = ["GNU.sparse.realsize", "GNU.sparse.size"].find((key) => records.has(key));
    const isSparse = header.type === "S" || sizeKey !== undefined;
    const size = isSparse ? number(sizeKey ?? "", "realSize", MAX_FILE_SIZE) : BigInt(length);

    const permissions = Number(header.number("mode") & 0o7777n);
    const { xattrs, mode } = records.size > 0 ? readXattrs(records, permissions) : { xattrs: [], mode: permissions };
    const mtime = time("mtime") ?? { seconds: BigInt.asIntN(64, header.number("mtime")), nanoseconds: 0 };
    const device = isDevice(type)
      ? {
          major: Number(number("SCHILY.devmajor", "major", 0xfffn)),
          minor: Number(number("SCHILY.devminor", "minor", 0xfffffn)),
        }
      : undefined;
    return {
      path,
      attributes: {
        mode: type | mode,
        uid: Number(number("uid", "uid", MAX_ID)),
        gid: Number(number("gid", "gid", MAX_ID)),
        size,
        device,
        mtime,
        atime: time("atime") ?? mtime,
        ctime: time("ctime") ?? mtime,
        otime: time("LIBARCHIVE.creationtime"),
      },
      xattrs,
      isHardLink: header.type === HARD_LINK,
      target: records.get("linkpath") || header.text("linkName"),
      ranges: rangesOf(isSparse ? map : [0n, size], size, end - this.input.position),
    };
  }
}
