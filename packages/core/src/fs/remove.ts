import { damaged } from "../errors.ts";
import { showName } from "../escape.ts";
import { FileType, hasFlag, InodeFlag } from "../format/index.ts";
import { checkpoint, type JobOptions } from "../job.ts";
import { attempt, SystemError } from "../system-error.ts";
import type { Transaction } from "../transaction/index.ts";
import { entryTarget, type InodeId, listDirectory, lookUp, readInode } from "./inode.ts";
import { requireWritableSubvolume } from "./inode-writer.ts";
import { type Place, removePlaceholder, unlink } from "./link-writer.ts";
import { joinPath, PLACEHOLDER_INODE } from "./path.ts";
import { resolvePlace } from "./place.ts";
import { childSubvolumes, deleteSubvolume } from "./subvolume-writer.ts";

/** Honours `chattr +i`, and `+a` unless a directory is only being added to. */
export function requireMutable({ filesystem }: Transaction, id: InodeId, onlyAdding = false): void {
  const forbidding = onlyAdding ? InodeFlag.IMMUTABLE : InodeFlag.IMMUTABLE | InodeFlag.APPEND;
  if (id.inode === PLACEHOLDER_INODE || hasFlag(readInode(filesystem, id).flags, forbidding)) {
    throw new SystemError("EPERM", `inode ${id.inode} is immutable or append-only`);
  }
}

interface Doomed extends Place {
  readonly path: Buffer;
}

/** Removes one name if it can go, and otherwise gives the first that is in its way. */
function removeOrDescend(transaction: Transaction, doomed: Doomed, recursive: boolean): Doomed | undefined {
  const { filesystem } = transaction;
  const entry = lookUp(filesystem, doomed.directory, doomed.name);
  if (!entry) throw new SystemError("ENOENT", "");
  if (entry.type === FileType.DIR && !recursive) throw new SystemError("EISDIR", "");
  requireMutable(transaction, doomed.directory);
  const target = entryTarget(filesystem, doomed.directory, entry);
  if (!target) {
    removePlaceholder(transaction, doomed);
    return undefined;
  }
  requireMutable(transaction, target);
  requireWritableSubvolume(transaction, target.tree);
  const isSubvolume = target.tree !== doomed.directory.tree;
  // A subvolume with no other in it is dropped whole, which is far quicker than emptying it.
  const mustBeEmptied =
    entry.type === FileType.DIR && (!isSubvolume || childSubvolumes(filesystem, target.tree).length > 0);
  const [first] = mustBeEmptied ? listDirectory(filesystem, target) : [];
  if (first) return { directory: target, name: Buffer.from(first.name), path: joinPath(doomed.path, first.name) };
  if (isSubvolume) deleteSubvolume(transaction, target.tree);
  else unlink(transaction, doomed);
  return undefined;
}

/**
 * As `rm`, or with `recursive` as `rm -r`, which takes writable subvolumes too. It commits on the way when it
 * would otherwise run out of room; what is left after an interruption is removed by running it again.
 */
export function removePath(
  transaction: Transaction,
  path: Buffer,
  options: JobOptions & { recursive?: boolean } = {},
): void {
  const failing = (at: Buffer) => (): string => `cannot remove '${showName(at)}'`;
  const place = attempt(failing(path), () => {
    // With a slash, the name of a symlink means the directory that it leads to, and that is not removed.
    const found = resolvePlace(transaction.filesystem, path);
    const entry = path.at(-1) === 0x2f && lookUp(transaction.filesystem, found.directory, found.name);
    if (entry && entry.type !== FileType.DIR) throw new SystemError("ENOTDIR", "");
    return found;
  });
  const trail: Doomed[] = [{ ...place, path }];
  const entered = new Set<string>();
  const identify = ({ directory }: Doomed): string => `${directory.tree} ${directory.inode}`;
  let done = 0;
  for (let doomed = trail.at(-1); doomed; doomed = trail.at(-1)) {
    const current = doomed;
    const inner = attempt(failing(current.path), () =>
      removeOrDescend(transaction, current, options.recursive === true),
    );
    if (inner) {
      if (entered.has(identify(inner)))
        throw damaged(`'${showName(current.path)}' is inside itself; run 'btrfs check'`);
      entered.add(identify(inner));
      trail.push(inner);
      continue;
    }
    entered.delete(identify(current));
    trail.pop();
    transaction.breathe();
    if (transaction.wantsCommit) transaction.commit();
    checkpoint(options, { phase: "removing files", unit: "items", done: ++done });
  }
}
