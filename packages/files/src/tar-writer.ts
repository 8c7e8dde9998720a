// Files of a filesystem as a pax archive, with sparse files in GNU's format 1.0.

import {
  alignUp,
  below,
  checkpoint,
  type DataRange,
  type FileContents,
  type FileSource,
  type Filesystem,
  MiB,
  Mode,
  minBigint,
  modeType,
  readInPieces,
  showName,
  sum,
  walkSource,
} from "@btrfs-toolbox/core";
import { isBtrfsProperty } from "@btrfs-toolbox/host";
import type { GetOptions } from "./get.ts";
import { type Member, memberHeaders, paddingAfter, TAR_BLOCK } from "./pax.ts";
import { xattrRecord } from "./pax-xattrs.ts";
import { aboutFile, baseName, openPath } from "./read.ts";

const HARD_LINK = "1";
const TYPE_FLAGS: Readonly<Record<number, string>> = {
  [Mode.FILE]: "0",
  [Mode.SYMLINK]: "2",
  [Mode.CHRDEV]: "3",
  [Mode.BLKDEV]: "4",
  [Mode.DIR]: "5",
  [Mode.FIFO]: "6",
};
/** What a reader that knows nothing of sparse files calls one. */
const SPARSE_NAME = Buffer.from("GNUSparseFile.0/file");

/** Widened to whole blocks, in which GNU tar reads them, and joined where they meet. */
function storedRanges(contents: FileContents, size: bigint): DataRange[] {
  const ranges: { offset: bigint; length: number }[] = [];
  for (const range of contents.ranges()) {
    const within = Number(range.offset % BigInt(TAR_BLOCK));
    const offset = range.offset - BigInt(within);
    const end = minBigint(size, offset + BigInt(alignUp(within + range.length, TAR_BLOCK)));
    const last = ranges.at(-1);
    if (last && last.offset + BigInt(last.length) >= offset) last.length = Number(end - last.offset);
    else ranges.push({ offset, length: Number(end - offset) });
  }
  return ranges;
}

/** What comes before the data: the headers, and for a file with holes its map. */
function filePrelude(member: Member, ranges: readonly DataRange[]): Buffer {
  const { size } = member.attributes;
  const stored = BigInt(sum(ranges, ({ length }) => length));
  if (stored === size) return memberHeaders({ ...member, size });
  const parts = [...ranges, { offset: size, length: 0 }];
  const map = Buffer.from(`${parts.length}\n${parts.map(({ offset, length }) => `${offset}\n${length}\n`).join("")}`);
  const headers = memberHeaders({
    ...member,
    path: SPARSE_NAME,
    size: stored + BigInt(alignUp(map.length, TAR_BLOCK)),
    records: [
      ["GNU.sparse.major", "1"],
      ["GNU.sparse.minor", "0"],
      ["GNU.sparse.name", member.path],
      ["GNU.sparse.realsize", String(size)],
      ...member.records,
    ],
  });
  return Buffer.concat([headers, map, paddingAfter(map.length)]);
}

/**
 * A directory is "./" in the archive, as with `tar -C PATH -c .`; another file has its own name.
 * `write` may not keep the bytes. After a failure the archive has no end, so that readers notice.
 */
export function writeTar(
  filesystem: Filesystem,
  path: Buffer,
  write: (bytes: Uint8Array) => void,
  options: Omit<GetOptions, "onError"> = {},
): void {
  const root = openPath(filesystem, path, { follow: false });
  const top = (modeType(root.attributes.mode) !== Mode.DIR && baseName(path)) || Buffer.from(".");
  const firstNames = new Map<string, Buffer>();
  const buffer = Buffer.allocUnsafeSlow(MiB);
  let done = 0;

  function writeFile(member: Member, contents: FileContents): void {
    const ranges = storedRanges(contents, member.attributes.size);
    write(filePrelude(member, ranges));
    for (const range of ranges) {
      readInPieces(contents, range, buffer, (piece) => {
        write(piece);
        done += piece.length;
        checkpoint(options, { phase: "archiving files", unit: "bytes", done });
      });
    }
    write(paddingAfter(ranges.at(-1)?.length ?? 0));
  }

  function writeMember(name: Buffer, type: string, source: FileSource): void {
    const { attributes, linkId } = source;
    const records = source.xattrs().flatMap((xattr) => (isBtrfsProperty(xattr.name) ? [] : [xattrRecord(xattr)]));
    const member = { path: name, type, attributes, size: 0n, records };
    const first = linkId === undefined ? undefined : firstNames.get(linkId);
    if (linkId !== undefined && !first) firstNames.set(linkId, name);
    if (first) write(memberHeaders({ ...member, type: HARD_LINK, link: first, records: [] }));
    else if (type === TYPE_FLAGS[Mode.FILE]) writeFile(member, source.contents());
    else if (type === TYPE_FLAGS[Mode.SYMLINK]) write(memberHeaders({ ...member, link: source.linkTarget() }));
    else if (type === TYPE_FLAGS[Mode.DIR])
      write(memberHeaders({ ...member, path: Buffer.concat([name, Buffer.from("/")]) }));
    else write(memberHeaders(member));
  }

  walkSource(root, {
    enter(relative, source) {
      const type = TYPE_FLAGS[modeType(source.attributes.mode)];
      if (type === undefined)
        options.onWarning?.(`'${showName(below(path, relative))}' is left out: tar has no sockets`);
      else {
        writeMember(below(top, relative), type, source);
        options.onCopied?.(below(path, relative));
      }
    },
    fail(relative, error) {
      throw aboutFile(below(path, relative), error);
    },
  });
  write(Buffer.alloc(2 * TAR_BLOCK));
}
