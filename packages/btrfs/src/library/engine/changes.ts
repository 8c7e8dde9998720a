// What a transaction can do.
import {
  BtrfsError,
  type CompressionSetting,
  type CopyInOptions,
  copyIn,
  createSubvolume,
  deleteSubvolume,
  type FileSource,
  type Filesystem,
  findPath,
  type JobOptions,
  Mode,
  makeDirectories,
  ObjectId,
  type Owner,
  readInode,
  removePath,
  requireMutable,
  resolvePath,
  resolvePlace,
  SystemError,
  setDefaultSubvolume,
  setLabel,
  showName,
  type Transaction,
} from "@btrfs-toolbox/core";
import { putFiles } from "@btrfs-toolbox/files";

interface Copying {
  readonly path: Buffer;
  readonly owner?: Owner;
  readonly compress?: CompressionSetting;
}

export type Change =
  | (Copying & { readonly kind: "put"; readonly source: Buffer })
  | (Copying & { readonly kind: "writeFile" | "symlink"; readonly data: Buffer; readonly mode?: number })
  | { readonly kind: "mkdir"; readonly path: Buffer; readonly recursive?: boolean; readonly owner?: Owner }
  | { readonly kind: "remove"; readonly path: Buffer; readonly recursive?: boolean; readonly force?: boolean }
  | { readonly kind: "createSubvolume" | "deleteSubvolume" | "setDefaultSubvolume"; readonly path: Buffer }
  | { readonly kind: "setLabel"; readonly label: Buffer };

export function subvolumeAt(filesystem: Filesystem, path: Buffer): bigint {
  const { tree, inode } = resolvePath(filesystem, path);
  if (inode === ObjectId.ROOT_DIR) return tree;
  throw new BtrfsError("invalid-argument", `not a subvolume: ${showName(path)}`);
}

/** A regular file with these contents, or a symlink with this target. */
function write(transaction: Transaction, path: Buffer, mode: number, data: Buffer, options: CopyInOptions): void {
  const { filesystem, clock } = transaction;
  if (path.toString("latin1").endsWith("/")) throw new SystemError("EISDIR", `cannot write '${showName(path)}'`);
  const { directory } = resolvePlace(filesystem, path);
  requireMutable(transaction, directory, true);
  const { uid, gid } = readInode(filesystem, directory);
  const now = clock.now();
  const source: FileSource = {
    attributes: { mode, uid, gid, size: BigInt(data.length), atime: now, mtime: now, ctime: now },
    xattrs: () => [],
    entries: () => [],
    linkTarget: () => data,
    contents: () => ({
      ranges: () => [{ offset: 0n, length: data.length }],
      read: (into, offset) => void data.copy(into, 0, Number(offset)),
      close() {},
    }),
  };
  copyIn(transaction, source, path, options);
}

export function applyChange(transaction: Transaction, change: Change, job: JobOptions): unknown {
  const { filesystem } = transaction;
  const copying = ({ owner, compress }: Copying): CopyInOptions => ({ ...job, owner, compression: compress });
  switch (change.kind) {
    case "put":
      return putFiles(transaction, [change.source], change.path, copying(change));
    case "writeFile":
      return write(transaction, change.path, Mode.FILE | (change.mode ?? 0o644), change.data, copying(change));
    case "symlink":
      return write(transaction, change.path, Mode.SYMLINK | 0o777, change.data, copying(change));
    case "mkdir":
      return makeDirectories(transaction, change.path, { parents: change.recursive, owner: change.owner });
    case "remove":
      if (change.force && !findPath(filesystem, change.path, { follow: false })) return undefined;
      return removePath(transaction, change.path, { ...job, recursive: change.recursive });
    case "createSubvolume":
      return createSubvolume(transaction, resolvePlace(filesystem, change.path));
    case "deleteSubvolume":
      return deleteSubvolume(transaction, subvolumeAt(filesystem, change.path));
    case "setDefaultSubvolume":
      return setDefaultSubvolume(transaction, subvolumeAt(filesystem, change.path));
    case "setLabel":
      return setLabel(transaction, change.label);
  }
}
