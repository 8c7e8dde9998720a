import { fstatSync, realpathSync } from "node:fs";
import {
  BtrfsError,
  compareBigints,
  joinPath,
  type ListedSubvolume,
  NIL_UUID,
  ObjectId,
  TreeId,
} from "@btrfs-toolbox/core";
import { type BtrfsHandle, childSubvolumes, ifAccessible, mountOf, subvolumeOf, withBtrfs } from "@btrfs-toolbox/linux";
import { pathBelow, splitLast } from "./paths.ts";

interface Start {
  readonly path: Buffer;
  readonly fromTop: Buffer;
}

/** The highest directory of the handle's mount that this user can open. */
function highestOpenable(handle: BtrfsHandle): Start {
  const mount = mountOf(handle);
  const real = realpathSync.native(handle.path, "buffer");
  let rest = mount && pathBelow(mount.mountPoint.subarray(1), real.subarray(1));
  if (!mount || !rest) return { path: handle.path, fromTop: Buffer.alloc(0) };
  let best = rest;
  while (rest.length > 0) {
    rest = rest.includes("/") ? splitLast(rest).parent : Buffer.alloc(0);
    const candidate = joinPath(mount.mountPoint, rest);
    if (!ifAccessible(() => withBtrfs(candidate, () => true))) break;
    best = rest;
  }
  return { path: joinPath(mount.mountPoint, best), fromTop: joinPath(mount.root.subarray(1), best) };
}

/** What an ordinary user can learn: the subvolumes that can be opened through the handle's mount. */
export function reachableSubvolumes(handle: BtrfsHandle): ListedSubvolume[] {
  const found: ListedSubvolume[] = [];
  const pending: (Start & { id?: bigint })[] = [highestOpenable(handle)];
  for (let next = pending.pop(); next; next = pending.pop()) {
    const { path, fromTop, id } = next;
    const visit = (directory: BtrfsHandle): void => {
      const subvolume = subvolumeOf(directory);
      // Something else is mounted over it.
      if (id !== undefined && subvolume.id !== id) return;
      if (subvolume.id !== TreeId.FS_TREE && fstatSync(directory.fd, { bigint: true }).ino === ObjectId.ROOT_DIR) {
        const snapshotGeneration = subvolume.parentUuid === NIL_UUID ? 0n : subvolume.otransid;
        found.push({ ...subvolume, path: fromTop, snapshotGeneration });
      }
      for (const child of childSubvolumes(directory)) {
        pending.push({ id: child.id, path: joinPath(path, child.path), fromTop: joinPath(fromTop, child.path) });
      }
    };
    try {
      withBtrfs(path, visit);
    } catch (error) {
      const isOutOfReach = error instanceof BtrfsError && ["permission", "not-found", "not-btrfs"].includes(error.code);
      if (!isOutOfReach) throw error;
    }
  }
  return found.sort((a, b) => compareBigints(a.id, b.id));
}
