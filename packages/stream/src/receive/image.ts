// Receiving through the engine.
import {
  attempt,
  createInode,
  createSubvolume,
  deleteSubvolume,
  encodeDeviceNumber,
  entryTarget,
  type Filesystem,
  FileType,
  type InodeId,
  InodeItem,
  ItemType,
  inheritedFlags,
  inodeBytes,
  link,
  lookUp,
  MAX_NAME_LENGTH,
  Mode,
  modeType,
  ObjectId,
  type Place,
  readInode,
  removePlaceholder,
  rename,
  renameSubvolume,
  requireMutable,
  requireVacant,
  requireWritableSubvolume,
  resolvePath,
  SystemError,
  setSubvolumeReadOnly,
  setSubvolumeReceived,
  showName,
  snapshotSubvolume,
  Transaction,
  unlink,
  writeLinkTarget,
} from "@btrfs-toolbox/core";
import { splitDeviceNumber } from "@btrfs-toolbox/linux";
import type { ByteSource } from "../codec/reader.ts";
import { type Draft, ITSELF, type NewInode, type OpenSubvolume, type Start, type Times } from "./destination.ts";
import { GATHERED_BYTES, ImageInode, ImageSource } from "./image-inode.ts";
import { type ReceivedSubvolume, type ReceiveOptions, receiveStream } from "./receive.ts";

const topOf = (tree: bigint): InodeId => ({ tree, inode: ObjectId.ROOT_DIR });

class ImageSubvolume implements OpenSubvolume<InodeId, ImageSource> {
  constructor(
    protected readonly filesystem: Filesystem,
    readonly top: InodeId,
  ) {}

  enter(place: Place): InodeId {
    const id = this.find(place);
    if (modeType(readInode(this.filesystem, id).mode) !== Mode.DIR) throw new SystemError("ENOTDIR", "");
    return id;
  }

  leave(): void {}

  openSource(place: Place): ImageSource {
    return new ImageSource(this.filesystem, this.find(place));
  }

  close(): void {}

  protected find({ directory, name }: Place): InodeId {
    if (name === ITSELF) return directory;
    const entry = lookUp(this.filesystem, directory, name);
    if (!entry) throw new SystemError("ENOENT", "");
    if (entry.location.type === ItemType.ROOT_ITEM) throw new SystemError("EXDEV", "");
    return { tree: directory.tree, inode: entry.location.objectid };
  }
}

/** The engine finds these before it changes anything. */
const HARMLESS = "EEXIST EINVAL EISDIR ENAMETOOLONG ENODATA ENOENT ENOTDIR ENOTEMPTY ENOTSUP EPERM EXDEV".split(" ");

/**
 * A draft gets its real name with its mark, in one commit. Until then it has this one, so that a command that was
 * killed after an earlier commit can be run again.
 */
function draftPlace(directory: InodeId, { uuid }: Start): Place {
  return { directory, name: Buffer.from(`.receiving-${uuid}`) };
}

function dropDraft(transaction: Transaction, { directory, name }: Place): void {
  const entry = lookUp(transaction.filesystem, directory, name);
  const target = entry && entryTarget(transaction.filesystem, directory, entry);
  if (target && target.tree !== directory.tree) deleteSubvolume(transaction, target.tree);
}

class ImageDraft extends ImageSubvolume implements Draft<InodeId, ImageSource> {
  readonly topTimes: Times;
  private readonly buffer = Buffer.allocUnsafeSlow(GATHERED_BYTES);
  private isFinished = false;
  /** Linux makes every inode under a passing name and renames it at once, so a name is stored only when needed. */
  private unnamed?: { readonly id: InodeId; readonly place: Place };

  constructor(
    private readonly transaction: Transaction,
    top: InodeId,
    private readonly directory: InodeId,
    private readonly start: Start,
  ) {
    super(transaction.filesystem, top);
    this.topTimes = readInode(this.filesystem, top);
  }

  create(place: Place, { mode, device, target }: NewInode): ImageInode | undefined {
    const { transaction } = this;
    this.betweenInodes();
    requireVacant(transaction, place);
    const flags = inheritedFlags(InodeItem.get.flags(inodeBytes(transaction, place.directory)), mode);
    const rdev = device && encodeDeviceNumber(splitDeviceNumber(device));
    const id = createInode(transaction, this.top.tree, { mode, flags, rdev });
    this.unnamed = { id, place: { directory: place.directory, name: Buffer.from(place.name) } };
    if (target) writeLinkTarget(transaction, id, target);
    return modeType(mode) === Mode.FILE ? new ImageInode(transaction, id, { mode, flags }, this.buffer) : undefined;
  }

  open(place: Place): ImageInode {
    this.betweenInodes();
    const id = this.find(place);
    return new ImageInode(this.transaction, id, readInode(this.filesystem, id), this.buffer);
  }

  rename(from: Place, to: Place): void {
    const { transaction } = this;
    if (this.isUnnamed(from) && to.name.length <= MAX_NAME_LENGTH && !lookUp(this.filesystem, to.directory, to.name)) {
      this.storeName(to);
      return;
    }
    this.storeName();
    transaction.breathe();
    rename(transaction, from, to);
  }

  link(existing: Place, place: Place): void {
    this.betweenInodes();
    link(this.transaction, this.find(existing), place);
  }

  remove(place: Place, isDirectory: boolean): void {
    this.betweenInodes();
    const entry = lookUp(this.filesystem, place.directory, place.name);
    if (entry && (entry.type === FileType.DIR) !== isDirectory) {
      throw new SystemError(isDirectory ? "ENOTDIR" : "EISDIR", "");
    }
    if (entry?.location.type === ItemType.ROOT_ITEM) removePlaceholder(this.transaction, place);
    else unlink(this.transaction, place);
  }

  survives(errno: string): boolean {
    return HARMLESS.includes(errno);
  }

  finish(isFaithful: boolean): void {
    const { transaction, start, top } = this;
    this.storeName();
    renameSubvolume(transaction, top.tree, start.path);
    if (isFaithful) {
      setSubvolumeReceived(transaction, top.tree, { receivedUuid: start.uuid, stransid: start.ctransid });
      setSubvolumeReadOnly(transaction, top.tree, true);
    }
    transaction.commit();
    this.isFinished = true;
  }

  override close(): void {
    if (this.isFinished) return;
    this.transaction.abort();
    const cleaning = new Transaction(this.filesystem);
    try {
      dropDraft(cleaning, draftPlace(this.directory, this.start));
      cleaning.commit();
    } catch {
      // The first failure is the one to report, and the next attempt removes the draft.
      cleaning.abort();
    }
  }

  protected override find(place: Place): InodeId {
    if (this.isUnnamed(place)) this.storeName();
    return super.find(place);
  }

  private isUnnamed({ directory, name }: Place): boolean {
    return this.unnamed?.place.directory.inode === directory.inode && this.unnamed.place.name.equals(name);
  }

  private storeName(place?: Place): void {
    const { unnamed } = this;
    this.unnamed = undefined;
    if (unnamed) link(this.transaction, unnamed.id, place ?? unnamed.place);
  }

  private betweenInodes(): void {
    this.storeName();
    this.transaction.breathe();
    if (this.transaction.wantsCommit) this.transaction.commit();
  }
}

function beginDraft(filesystem: Filesystem, directory: InodeId, start: Start, parent?: InodeId): ImageDraft {
  const transaction = new Transaction(filesystem);
  try {
    requireVacant(transaction, { directory, name: start.path });
    requireWritableSubvolume(transaction, directory.tree);
    requireMutable(transaction, directory);
    const place = draftPlace(directory, start);
    dropDraft(transaction, place);
    const id = parent ? snapshotSubvolume(transaction, parent.tree, place) : createSubvolume(transaction, place);
    return new ImageDraft(transaction, topOf(id), directory, start);
  } catch (error) {
    transaction.abort();
    throw error;
  }
}

/** Receives into a directory of a filesystem that is open for writing. Each subvolume arrives whole or not at all. */
export function receiveIntoImage(
  filesystem: Filesystem,
  path: Buffer,
  source: ByteSource,
  options: ReceiveOptions = {},
): ReceivedSubvolume[] {
  const asDirectory = Buffer.concat([path, Buffer.from(path.length > 0 ? "/" : "")]);
  const directory = attempt(`cannot access '${showName(path)}'`, () => resolvePath(filesystem, asDirectory));
  return receiveStream<InodeId, ImageSource>(
    {
      trees: filesystem,
      openSubvolume: ({ id }) => new ImageSubvolume(filesystem, topOf(id)),
      begin: (start, parent) => beginDraft(filesystem, directory, start, parent),
    },
    source,
    options,
  );
}
