// A stream is a header, then commands. A command is a header, then attributes: a type, a length and a value each.
import { type Field, fixedBytes, rawCrc32c, struct, Timestamp, u16, u32, u64, uuid } from "@btrfs-toolbox/core";
import { FallocateMode } from "@btrfs-toolbox/linux";

export const STREAM_MAGIC = Buffer.from("btrfs-stream\0");
export const StreamHeader = struct({ magic: fixedBytes(STREAM_MAGIC.length), version: u32 });
/** `length` leaves out this header. */
export const CommandHeader = struct({ length: u32, command: u16, checksum: u32 });
/** From version 2 on, file data comes last, has no length, and fills the rest of its command. */
export const AttributeHeader = struct({ type: u16, length: u16 });

export const NEWEST_PROTOCOL = 2;

/** Of the command from `start` to `end`, whose own checksum field is zero. */
export function commandChecksum(bytes: Buffer, start: number, end: number): number {
  return rawCrc32c(0, bytes, start, end);
}

export interface Attribute<T> {
  readonly type: number;
  /** None for bytes of any length. */
  readonly field?: Field<T>;
  /** What it counts as where a command lacks it. Without one it is required. */
  readonly fallback?: T;
}

const bytes = (type: number): Attribute<Buffer> => ({ type });
const fixed = <T>(type: number, field: Field<T>, fallback?: T): Attribute<T> => ({ type, field, fallback });

const time = (type: number): Attribute<Timestamp> => fixed<Timestamp>(type, Timestamp);

const path = bytes(15);
const linkPath = bytes(17);
const xattrName = bytes(13);
const offset = fixed(18, u64);
const size = fixed(4, u64);
const mode = fixed(5, u64);
export const FILE_DATA = bytes(19);

const subvolume = { path, uuid: fixed(1, uuid), ctransid: fixed(2, u64) };
const creation = { path, inode: fixed(3, u64, 0n) };
const special = { ...creation, device: fixed(8, u64, 0n), mode: fixed(5, u64, 0n) };
const cloneSource = { uuid: fixed(20, uuid), ctransid: fixed(21, u64) };

/** Each command's number and attributes. Paths start at the top of the subvolume, whose own path is empty. */
export const COMMANDS = {
  subvol: [1, subvolume],
  snapshot: [2, { ...subvolume, parentUuid: cloneSource.uuid, parentCtransid: cloneSource.ctransid }],
  mkfile: [3, creation],
  mkdir: [4, creation],
  mknod: [5, { ...creation, device: fixed(8, u64), mode }],
  mkfifo: [6, special],
  mksock: [7, special],
  symlink: [8, { ...creation, target: linkPath }],
  rename: [9, { path, to: bytes(16) }],
  link: [10, { path, existing: linkPath }],
  unlink: [11, { path }],
  rmdir: [12, { path }],
  set_xattr: [13, { path, name: xattrName, value: bytes(14) }],
  remove_xattr: [14, { path, name: xattrName }],
  write: [15, { path, offset, data: FILE_DATA }],
  clone: [16, { offset, length: fixed(24, u64), path, ...cloneSource, from: bytes(22), fromOffset: fixed(23, u64) }],
  truncate: [17, { path, size }],
  chmod: [18, { path, mode }],
  chown: [19, { path, uid: fixed(6, u64), gid: fixed(7, u64) }],
  utimes: [20, { path, atime: time(11), mtime: time(10), ctime: time(9) }],
  end: [21, {}],
  update_extent: [22, { path, offset, length: size }],
  fallocate: [23, { path, mode: fixed(25, u32), offset, length: size }],
  fileattr: [24, { path, flags: fixed(26, u64) }],
  encoded_write: [
    25,
    {
      path,
      offset,
      // The file shows `length` bytes, from `decodedOffset` within what the data decodes to.
      length: fixed(27, u64),
      decodedLength: fixed(28, u64),
      decodedOffset: fixed(29, u64),
      compression: fixed(30, u32, 0),
      encryption: fixed(31, u32, 0),
      data: FILE_DATA,
    },
  ],
} as const;

export const HIGHEST_ATTRIBUTE = 31;

type Name = keyof typeof COMMANDS;
type Values<A> = { readonly [Key in keyof A]: A[Key] extends Attribute<infer T> ? T : never };

/** One command of a stream. `Operation<"write">` is that kind alone. */
export type Operation<Names extends Name = Name> = {
  [One in Names]: { readonly op: One } & Values<(typeof COMMANDS)[One][1]>;
}[Names];

export interface CommandLayout {
  readonly op: Name;
  readonly number: number;
  readonly attributes: readonly (Attribute<unknown> & { readonly key: string })[];
}

export const LAYOUTS: readonly CommandLayout[] = Object.entries(COMMANDS).map(([op, [number, attributes]]) => ({
  op: op as Name,
  number,
  attributes: Object.entries<Attribute<unknown>>(attributes).map(([key, { type, field, fallback }]) => ({
    key,
    type,
    field,
    fallback,
  })),
}));

/** The mode of a `fallocate` that makes a range a hole. */
export const PUNCH_HOLE = FallocateMode.PUNCH_HOLE | FallocateMode.KEEP_SIZE;
