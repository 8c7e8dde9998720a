// Making and describing subvolumes, mounted or in an image.
import {
  BtrfsError,
  findSubvolume,
  isPlainName,
  joinPath,
  type ListedSubvolume,
  listQgroups,
  MAX_NAME_LENGTH,
  NIL_UUID,
  ObjectId,
  pathFromTop,
  type QgroupEntry,
  readDefaultSubvolume,
  readQuotaStatus,
  type Subvolume,
  SystemError,
  showName,
  TreeId,
  type Uuid,
} from "@btrfs-toolbox/core";
import type { NewSubvolumeOptions } from "@btrfs-toolbox/linux";
import type { WriteAccess } from "./access/editor.ts";
import { splitLast } from "./access/paths.ts";
import { ifPermitted, type View } from "./access/view.ts";

/** Gives the id of the subvolume whose top directory the view's path is. */
export function requireSubvolume({ location, path }: View): bigint {
  if (location.inode === ObjectId.ROOT_DIR) return location.tree;
  throw new BtrfsError("invalid-argument", `Not a Btrfs subvolume: '${showName(path)}'`);
}

function requireName(name: Buffer): void {
  if (!isPlainName(name)) throw new BtrfsError("invalid-argument", `invalid subvolume name '${showName(name)}'`);
  if (name.length > MAX_NAME_LENGTH) throw new SystemError("ENAMETOOLONG", `cannot use '${showName(name)}'`);
}

/** Gives the new subvolume's path. With `parents`, missing directories above it are made. */
export function createSubvolume(
  access: WriteAccess,
  path: Buffer,
  options: NewSubvolumeOptions & { readonly parents?: boolean } = {},
): Buffer {
  const { parent, name } = splitLast(path);
  requireName(name);
  if (options.parents) access.makeDirectories(parent);
  access.open(parent, (editor) => editor.createSubvolume(name, options));
  return joinPath(parent, name);
}

/** Gives the snapshot's path: `destination`, or the source's name in it when it is a directory. */
export function createSnapshot(
  access: WriteAccess,
  source: Buffer,
  destination: Buffer,
  options: NewSubvolumeOptions = {},
): Buffer {
  access.open(source, requireSubvolume);
  const type = access.typeOf(destination);
  if (type && type !== "directory")
    throw new BtrfsError("exists", `'${showName(destination)}' exists and is not a directory`);
  const { parent, name } = type ? { parent: destination, name: splitLast(source).name } : splitLast(destination);
  requireName(name);
  access.open(parent, (editor) => editor.createSnapshot(name, source, options));
  return joinPath(parent, name);
}

function noSuchSubvolume(wanted: bigint | Uuid): BtrfsError {
  return new BtrfsError(
    "not-found",
    `there is no subvolume with the ${typeof wanted === "string" ? "UUID" : "id"} ${wanted}`,
  );
}

/** From the top level, whose own path is empty. */
export function subvolumePath(view: View, id: bigint): Buffer {
  const path = findSubvolume(view.trees, id) && pathFromTop(view.trees, { tree: id, inode: ObjectId.ROOT_DIR });
  if (!path) throw noSuchSubvolume(id);
  return path;
}

export interface PlacedSubvolume extends Subvolume {
  /** From the top level. */
  readonly path: Buffer;
}

export function defaultSubvolume(view: View): PlacedSubvolume {
  const id = readDefaultSubvolume(view.trees);
  const found = findSubvolume(view.trees, id);
  if (!found) throw noSuchSubvolume(id);
  return { ...found, path: subvolumePath(view, id) };
}

/** Depth first, each before those inside it. Siblings keep the order of `all`. */
export function subvolumesBelow<S extends Subvolume>(all: readonly S[], tops: readonly bigint[]): S[] {
  const children = new Map<bigint | undefined, S[]>();
  for (const one of all.toReversed()) {
    const siblings = children.get(one.link?.parent) ?? [];
    siblings.push(one);
    children.set(one.link?.parent, siblings);
  }
  const found: S[] = [];
  const pending = tops.flatMap((id) => children.get(id) ?? []);
  for (let next = pending.pop(); next && found.length < all.length; next = pending.pop()) {
    found.push(next);
    for (const child of children.get(next.id) ?? []) pending.push(child);
  }
  return found;
}

export interface SubvolumeDetails extends PlacedSubvolume {
  /** The paths of the snapshots that were taken of it. */
  readonly snapshots: Buffer[];
  readonly qgroup?: QgroupEntry;
}

/** Of the subvolume with this id or UUID, or else of the one that the view's path is. */
export function describeSubvolume(view: View, wanted: bigint | Uuid = requireSubvolume(view)): SubvolumeDetails {
  const all = view.subvolumes().filter((one): one is ListedSubvolume & PlacedSubvolume => one.path !== undefined);
  const own = view.subvolume();
  const top = own.id === TreeId.FS_TREE ? own : ifPermitted(() => findSubvolume(view.trees, TreeId.FS_TREE));
  const candidates: PlacedSubvolume[] = top ? [{ ...top, path: Buffer.alloc(0) }, ...all] : all;
  const found = candidates.find(({ id, uuid }) => id === wanted || (uuid === wanted && uuid !== NIL_UUID));
  if (!found) throw noSuchSubvolume(wanted);
  // An ordinary user may not see as far up as the top level.
  const unseen = new Set(all.flatMap(({ link }) => link?.parent ?? []));
  for (const { id } of all) unseen.delete(id);
  const snapshots = subvolumesBelow(all, [...unseen]).filter(
    ({ parentUuid }) => parentUuid === found.uuid && parentUuid !== NIL_UUID,
  );
  const qgroups = ifPermitted(() => readQuotaStatus(view.trees) && listQgroups(view.trees));
  return { ...found, snapshots: snapshots.map(({ path }) => path), qgroup: qgroups?.find(({ id }) => id === found.id) };
}
