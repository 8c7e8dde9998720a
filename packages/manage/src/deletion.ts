// Deleting subvolumes, and waiting for the kernel to finish that.
import { setTimeout } from "node:timers/promises";
import {
  BtrfsError,
  findSubvolume,
  joinPath,
  listSubvolumes,
  readDefaultSubvolume,
  SystemError,
  showName,
  TreeId,
  type Uuid,
} from "@btrfs-toolbox/core";
import type { WriteAccess } from "./access/editor.ts";
import { pathBelow, splitLast } from "./access/paths.ts";
import { type Access, ifPermitted, type View } from "./access/view.ts";
import { requireSubvolume, subvolumePath, subvolumesBelow } from "./subvolumes.ts";

export interface Deletion {
  readonly id: bigint;
  readonly path: Buffer;
}

export interface DeleteOptions {
  /** Deletes the subvolumes below it first. */
  readonly recursive?: boolean;
  /** Only tells what would go. */
  readonly dryRun?: boolean;
  /** Called before each subvolume goes. */
  readonly onDelete?: (deletion: Deletion) => void;
}

/** Refusing the default subvolume is a warning in btrfs-progs, though the command fails. */
export class DefaultSubvolumeError extends BtrfsError {
  constructor({ id, path }: Deletion) {
    super("busy", `not deleting default subvolume id ${id} '${showName(path)}'`);
  }
}

/** The subvolumes below `target`, each after those below it. */
function descendants(view: View, target: Deletion): Deletion[] {
  const all = view.subvolumes();
  const base = all.find(({ id }) => id === target.id)?.path;
  return subvolumesBelow(all.toReversed(), [target.id])
    .reverse()
    .flatMap(({ id, path }) => {
      const rest = base && path && pathBelow(base, path);
      return rest ? [{ id, path: joinPath(target.path, rest) }] : [];
    });
}

/** Everything that is to go, in order. What can be foreseen to fail is refused before anything goes. */
function plan(view: View, target: Deletion, { recursive, dryRun }: DeleteOptions): Deletion[] {
  if (target.id === TreeId.FS_TREE)
    throw new BtrfsError("invalid-argument", "the top-level subvolume cannot be deleted");
  const below = recursive || dryRun ? descendants(view, target) : [];
  if (below.length > 0 && !recursive) throw new SystemError("ENOTEMPTY", `cannot delete '${showName(target.path)}'`);
  const all = [...below, target];
  const defaultId = ifPermitted(() => readDefaultSubvolume(view.trees));
  const protectedOne = all.find(({ id }) => id === defaultId);
  if (protectedOne) throw new DefaultSubvolumeError(protectedOne);
  return all;
}

/** With a mount on the way, the path would name another subvolume, or lie in another directory than its own. */
function requireUncovered(access: Access, { id, path }: Deletion, fsid: Uuid): void {
  const isItself = (view: View): boolean => view.fsid === fsid && view.location.tree === id && !view.isTop();
  if (access.open(path, isItself)) return;
  throw new BtrfsError("busy", `cannot delete '${showName(path)}': something is mounted there; unmount it first`);
}

/** Gives the directory that held it. */
export function deleteSubvolume(access: WriteAccess, path: Buffer, options: DeleteOptions = {}): Buffer {
  const real = access.realPath(path);
  const deletions = access.open(path, (view) => {
    const planned = plan(view, { id: requireSubvolume(view), path: real }, options);
    for (const deletion of planned) requireUncovered(access, deletion, view.fsid);
    return planned;
  });
  for (const deletion of deletions) {
    options.onDelete?.(deletion);
    const { parent, name } = splitLast(deletion.path);
    if (!options.dryRun) access.open(parent, (editor) => editor.deleteSubvolume(name));
  }
  return splitLast(real).parent;
}

/** `path` picks the filesystem, and the subvolume need not be within reach through its mount. Gives `path`. */
export function deleteSubvolumeById(
  access: WriteAccess,
  path: Buffer,
  id: bigint,
  options: DeleteOptions = {},
): Buffer {
  access.open(path, (editor) => {
    const fromTop = subvolumePath(editor, id);
    for (const deletion of plan(editor, { id, path: editor.reach(fromTop) ?? fromTop }, options)) {
      options.onDelete?.(deletion);
      if (!options.dryRun) editor.deleteSubvolumeById(deletion.id);
    }
  });
  return path;
}

/** Deleted, with space that the kernel has yet to free. */
export function pendingDeletions(view: View): bigint[] {
  return listSubvolumes(view.trees).flatMap(({ id, link }) => (link ? [] : [id]));
}

/** Gives each of `ids` once no trace of it is left, looking every `seconds`. */
export async function* waitForDeletions(
  access: Access,
  path: Buffer,
  ids: readonly bigint[],
  seconds: number,
): AsyncGenerator<bigint, void> {
  for (const left = new Set(ids); ; await setTimeout(seconds * 1000)) {
    for (const id of access.open(path, (view) => [...left].filter((one) => !findSubvolume(view.trees, one)))) {
      left.delete(id);
      yield id;
    }
    if (left.size === 0) return;
    if (access.isImage)
      throw new BtrfsError("busy", `subvolume ${[...left][0]} is still there, and only a mount cleans it up`);
  }
}
