// The library's contract. What stands here is released: it may grow, and never shrink.
import type { Readable } from "node:stream";
import type { FindingKind } from "@btrfs-toolbox/check";
import type { ProfileName, Progress } from "@btrfs-toolbox/core";

/** A path or name. In a string, U+DC80 to U+DCFF stand for the bytes that are not UTF-8: see `nameBytes`. */
export type Path = string | Uint8Array;

/** Storage of your own. Its methods are called one at a time, and may return a promise. It is never closed for you. */
export interface Device {
  /** For messages. */
  readonly name?: string;
  readonly size: number;
  /** Fills all of `into`, or throws. */
  read(into: Uint8Array, position: number): unknown;
  write?(data: Uint8Array, position: number): unknown;
  /** Ends once every earlier write is durable. */
  flush?(): unknown;
  /** Lets `makeFilesystem` fit the device to the files. What is added must read as zeros. */
  resize?(size: number): unknown;
}

/** An image file, a block device, or a `Device`. */
export type Storage = Path | Device;

export interface JobOptions {
  /** Called as a phase starts, and then about 20 times a second. If it throws, the job fails with that. */
  readonly onProgress?: (progress: Progress) => void;
  /** Something was skipped or is doubtful, and the job goes on. */
  readonly onWarning?: (message: string) => void;
  readonly signal?: AbortSignal;
}

/** Where in a whole-disk image the filesystem is. By default, in its only btrfs partition. */
export interface Placement {
  readonly partition?: number;
  readonly offset?: number;
}

export interface Owner {
  readonly uid: number;
  readonly gid: number;
}

/** What `mkfs.btrfs` and `btrfs-convert` both take. */
interface FormatOptions extends JobOptions {
  readonly label?: string | Uint8Array;
  readonly checksum?: "crc32c" | "xxhash" | "sha256" | "blake2";
  readonly nodeSize?: number;
  /** Such as "quota" and "^no-holes". */
  readonly features?: readonly string[];
  /** Works out the result, and writes nothing. */
  readonly dryRun?: boolean;
}

/** Each is the like-named option of `mkfs.btrfs`. */
export interface MakeOptions extends FormatOptions {
  readonly uuid?: string;
  readonly data?: ProfileName;
  readonly metadata?: ProfileName;
  readonly sectorSize?: number;
  readonly byteCount?: number;
  readonly force?: boolean;
  readonly rootdir?: Path;
  /** The path of an archive, or a stream of its bytes. */
  readonly tar?: Path | AsyncIterable<Uint8Array>;
  /** Such as "zstd" or "zlib:9". */
  readonly compress?: string;
  readonly subvolumes?: readonly { readonly path: Path; readonly readOnly?: boolean; readonly isDefault?: boolean }[];
  readonly inodeFlags?: readonly { readonly path: Path; readonly flags: readonly ("nodatacow" | "nodatasum")[] }[];
  readonly owner?: Owner;
  readonly dedupe?: boolean;
  readonly shrink?: boolean;
  readonly slack?: number;
  /** In seconds. By default the value of SOURCE_DATE_EPOCH. */
  readonly sourceDateEpoch?: number;
}

export interface ConvertOptions extends FormatOptions, Placement {
  /** A UUID, "copy" for the source's, or "new". */
  readonly uuid?: string;
  readonly copyLabel?: boolean;
  /** These three are true by default. */
  readonly dataChecksums?: boolean;
  readonly xattrs?: boolean;
  readonly inlineData?: boolean;
}

export interface OpenOptions extends Placement, Pick<JobOptions, "onWarning"> {
  /** Allows changes, and holds the storage exclusively until the image is closed. */
  readonly writable?: boolean;
}

/** Sizes are in bytes. */
export interface FilesystemInfo {
  readonly uuid: string;
  readonly label: string;
  readonly generation: bigint;
  /** Of all the devices together. */
  readonly size: number;
  /** Data and metadata, each copy counted once. */
  readonly used: number;
  readonly nodeSize: number;
  readonly sectorSize: number;
  readonly checksum: string;
  readonly features: string[];
  readonly devices: { readonly id: bigint; readonly uuid: string; readonly size: number; readonly missing: boolean }[];
}

export interface FileInfo {
  readonly path: string;
  readonly name: string;
  readonly type: "file" | "directory" | "symlink" | "character-device" | "block-device" | "fifo" | "socket";
  /** Permissions, without the type. */
  readonly mode: number;
  readonly links: number;
  readonly uid: number;
  readonly gid: number;
  readonly size: number;
  /** Nanoseconds since 1970. */
  readonly atimeNs: bigint;
  readonly mtimeNs: bigint;
  readonly ctimeNs: bigint;
  readonly birthtimeNs: bigint;
  readonly inode: bigint;
  /** The id of the subvolume that holds the inode. */
  readonly subvolume: bigint;
  readonly isSubvolume: boolean;
  /** Of a symlink. */
  readonly target?: string;
  readonly device?: { readonly major: number; readonly minor: number };
}

export interface SubvolumeInfo {
  readonly id: bigint;
  readonly path: string;
  readonly readOnly: boolean;
  readonly isDefault: boolean;
  readonly generation: bigint;
  readonly uuid?: string;
  /** Of the subvolume that it is a snapshot of. */
  readonly parentUuid?: string;
  readonly receivedUuid?: string;
}

export interface Finding {
  readonly kind: FindingKind;
  readonly message: string;
  /** Of the file that it is about, if any. */
  readonly path?: string;
}

export interface CheckResult {
  /** 0 for a sound filesystem. */
  readonly findingCount: number;
  /** The first 200,000. */
  readonly findings: Finding[];
}

export interface SendOptions extends JobOptions {
  /** Only the difference from this subvolume is sent. */
  readonly parent?: Path;
  readonly cloneSources?: readonly Path[];
  /** 1 by default, or 2 with `compressedData`. */
  readonly protocol?: 1 | 2;
  /** Compressed extents go as they are stored. */
  readonly compressedData?: boolean;
}

/** An open filesystem. Paths in it start at the top-level subvolume. */
export interface Image {
  info(): Promise<FilesystemInfo>;
  /** Follows a symlink at the end of the path, unless `follow` is false. */
  stat(path: Path, options?: { readonly follow?: boolean }): Promise<FileInfo>;
  /** A directory's entries, in the order of their names' bytes. */
  list(path: Path, options?: JobOptions & { readonly recursive?: boolean }): Promise<FileInfo[]>;
  /** Extended attributes, ACLs among them. A symlink at the end of the path is not followed. */
  xattrs(path: Path): Promise<Map<string, Buffer>>;
  /** For a file of less than 2 GiB. */
  readFile(path: Path): Promise<Buffer>;
  /** As in `node:fs`, `end` is the last byte that is read. */
  createReadStream(path: Path, options?: { readonly start?: number; readonly end?: number }): Readable;
  /** Copies to this machine, as `cp -a` would. */
  get(path: Path, destination: Path, options?: JobOptions): Promise<void>;
  /** All but the top level, by id. */
  subvolumes(): Promise<SubvolumeInfo[]>;
  /** Damage is in the result, and is not thrown. `checkData` also verifies every copy of all data. */
  check(options?: JobOptions & { readonly checkData?: boolean }): Promise<CheckResult>;
  /** A read-only subvolume as a send stream. The work starts when the stream is read. */
  send(subvolume: Path, options?: SendOptions): Readable;
  /** Makes a subvolume in `directory` for each one in the stream, whole or not at all. */
  receive(
    directory: Path,
    stream: Uint8Array | AsyncIterable<Uint8Array>,
    options?: JobOptions,
  ): Promise<SubvolumeInfo[]>;
  /** `destination` is the snapshot's own path. */
  snapshot(source: Path, destination: Path, options?: { readonly readOnly?: boolean }): Promise<SubvolumeInfo>;
  /** Commits the changes that `action` makes. If it throws, or one of them fails, none is made. */
  transaction<T>(action: (transaction: Transaction) => T | Promise<T>, options?: JobOptions): Promise<T>;
  /** Stops what is under way, and releases the storage. Closing again does nothing. */
  close(): Promise<void>;
  [Symbol.asyncDispose](): Promise<void>;
}

/** What is made here has its parent directory's owner, unless `owner` is given. `put` keeps the source's. */
export interface Transaction {
  /** Copies from this machine, as `cp -a` would. "dir/." stands for the contents of "dir". */
  put(source: Path, path: Path, options?: { readonly owner?: Owner; readonly compress?: string }): Promise<void>;
  /** Replaces a file or symlink that is there. The mode is 0o644 by default. */
  writeFile(
    path: Path,
    data: string | Uint8Array,
    options?: { readonly mode?: number; readonly owner?: Owner; readonly compress?: string },
  ): Promise<void>;
  /** Replaces a file or symlink that is there. */
  symlink(target: Path, path: Path, options?: { readonly owner?: Owner }): Promise<void>;
  mkdir(path: Path, options?: { readonly recursive?: boolean; readonly owner?: Owner }): Promise<void>;
  /** With `recursive` it takes directories and writable subvolumes; with `force` the path need not exist. */
  remove(path: Path, options?: { readonly recursive?: boolean; readonly force?: boolean }): Promise<void>;
  createSubvolume(path: Path): Promise<void>;
  /** Also a read-only one. */
  deleteSubvolume(path: Path): Promise<void>;
  setDefaultSubvolume(path: Path): Promise<void>;
  setLabel(label: string | Uint8Array): Promise<void>;
}
