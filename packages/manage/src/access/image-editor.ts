import {
  BtrfsError,
  COMPRESSION_XATTR,
  createQgroup,
  createSubvolume,
  deleteSubvolume,
  destroyQgroup,
  disableQuotas,
  enableQuotas,
  entryTarget,
  type Filesystem,
  hasFlag,
  Incompat,
  InodeFlag,
  type InodeId,
  limitQgroup,
  lookUp,
  makeDirectories,
  ObjectId,
  PLACEHOLDER_INODE,
  type Place,
  type QgroupLimit,
  QgroupLimitFlag,
  readInode,
  removeXattr,
  rescanQuotas,
  resolvePath,
  SystemError,
  setDefaultSubvolume,
  setLabel,
  setQgroupMembership,
  setSubvolumeReadOnly,
  setSubvolumeReceived,
  setXattr,
  showName,
  snapshotSubvolume,
  Transaction,
  type TransactionOptions,
  U64_MAX,
  updateInode,
} from "@btrfs-toolbox/core";
import type { NewSubvolumeOptions } from "@btrfs-toolbox/linux";
import type { Editor, WriteAccess } from "./editor.ts";
import { ImageView, imageAccess } from "./image-view.ts";

/** Makes one change and commits it. As with the kernel, a change that fails leaves the earlier ones in place. */
type Change = (action: (transaction: Transaction) => void) => void;

const METHOD_FEATURES: Readonly<Record<string, bigint>> = { lzo: Incompat.COMPRESS_LZO, zstd: Incompat.COMPRESS_ZSTD };

/** The property has a twin in the inode's flags, which is what the kernel goes by. */
function setCompression(transaction: Transaction, id: InodeId, value: Buffer, path: Buffer): void {
  const { filesystem } = transaction;
  const { flags } = readInode(filesystem, id);
  const [method = ""] = value.toString().split(":");
  if (method !== "" && hasFlag(flags, InodeFlag.NODATACOW | InodeFlag.NODATASUM)) {
    throw new BtrfsError("invalid-argument", `'${showName(path)}' is not copied on write, so it cannot be compressed`);
  }
  const flag = method === "" ? 0n : method.startsWith("no") ? InodeFlag.NOCOMPRESS : InodeFlag.COMPRESS;
  updateInode(transaction, id, { flags: (flags & ~(InodeFlag.COMPRESS | InodeFlag.NOCOMPRESS)) | flag });
  const name = Buffer.from(COMPRESSION_XATTR);
  if (method === "") removeXattr(transaction, id, name);
  else setXattr(transaction, id, { name, value });
  filesystem.superblock.incompatFlags |= METHOD_FEATURES[method] ?? 0n;
}

class ImageEditor extends ImageView implements Editor {
  constructor(
    filesystem: Filesystem,
    path: Buffer,
    location: InodeId,
    private readonly change: Change,
  ) {
    super(filesystem, path, location);
  }

  createSubvolume(name: Buffer, options: NewSubvolumeOptions): void {
    this.change((transaction) => createSubvolume(transaction, this.place(name), options));
  }

  createSnapshot(name: Buffer, source: Buffer, options: NewSubvolumeOptions): void {
    const { tree } = resolvePath(this.trees, source);
    this.change((transaction) => snapshotSubvolume(transaction, tree, this.place(name), options));
  }

  deleteSubvolume(name: Buffer): void {
    const entry = lookUp(this.trees, this.location, name);
    const target = entry && entryTarget(this.trees, this.location, entry);
    if (target?.inode !== ObjectId.ROOT_DIR) throw new SystemError("EINVAL", `cannot delete '${showName(name)}'`);
    this.deleteSubvolumeById(target.tree);
  }

  deleteSubvolumeById(id: bigint): void {
    this.change((transaction) => deleteSubvolume(transaction, id));
  }

  setDefaultSubvolume(id: bigint): void {
    this.change((transaction) => setDefaultSubvolume(transaction, id));
  }

  setReadOnly(readOnly: boolean): void {
    this.change((transaction) => setSubvolumeReadOnly(transaction, this.location.tree, readOnly));
  }

  forgetReceived(): void {
    this.change((transaction) => setSubvolumeReceived(transaction, this.location.tree));
  }

  setCompression(value: Buffer): void {
    this.change((transaction) => setCompression(transaction, this.realInode(), value, this.path));
  }

  setLabel(label: Buffer): void {
    this.change((transaction) => setLabel(transaction, label));
  }

  /** Every change is committed as it is made. */
  commit(): void {}

  setQuota(mode: "full" | "simple" | "off"): void {
    if (mode === "off") this.change(disableQuotas);
    else this.change((transaction) => enableQuotas(transaction, { simple: mode === "simple" }));
  }

  startRescan(): boolean {
    this.change(rescanQuotas);
    return true;
  }

  /** One that the kernel left unfinished would never end by itself. */
  waitForRescan(): void {
    if (this.rescanPosition() !== undefined) this.change(rescanQuotas);
  }

  createQgroup(id: bigint): void {
    this.change((transaction) => createQgroup(transaction, id));
  }

  destroyQgroup(id: bigint): void {
    this.change((transaction) => destroyQgroup(transaction, id));
  }

  setMembership(child: bigint, parent: bigint, isMember: boolean): boolean {
    this.change((transaction) => setQgroupMembership(transaction, child, parent, isMember));
    return false;
  }

  limitQgroup(id: bigint, { flags, maxReferenced, maxExclusive }: QgroupLimit): void {
    const read = (flag: bigint, bytes: bigint): bigint | "none" | undefined =>
      hasFlag(flags, flag) ? (bytes === U64_MAX ? "none" : bytes) : undefined;
    const referenced = read(QgroupLimitFlag.MAX_RFER, maxReferenced);
    const exclusive = read(QgroupLimitFlag.MAX_EXCL, maxExclusive);
    this.change((transaction) => limitQgroup(transaction, id, { referenced, exclusive }));
  }

  private realInode(): InodeId {
    if (this.location.inode !== PLACEHOLDER_INODE) return this.location;
    throw new SystemError(
      "EPERM",
      `'${showName(this.path)}' only marks where a subvolume was when a snapshot was taken`,
    );
  }

  private place(name: Buffer): Place {
    return { directory: this.realInode(), name };
  }
}

/** `filesystem` has to be open for writing. */
export function imageEditors(filesystem: Filesystem, options?: TransactionOptions): WriteAccess {
  let transaction: Transaction | undefined;
  const change: Change = (action) => {
    transaction ??= new Transaction(filesystem, options);
    try {
      action(transaction);
      transaction.commit();
    } catch (error) {
      transaction.abort();
      transaction = undefined;
      throw error;
    }
  };
  return {
    ...imageAccess(filesystem, (path, location) => new ImageEditor(filesystem, path, location, change)),
    makeDirectories: (path) => change((current) => makeDirectories(current, path, { parents: true })),
  };
}
