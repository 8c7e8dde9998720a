import { mkdirSync } from "node:fs";
import { attempt, COMPRESSION_XATTR, NIL_UUID, type QgroupLimit, showName } from "@btrfs-toolbox/core";
import {
  commitBtrfs,
  controlQgroup,
  controlQgroupLimit,
  controlQgroupMember,
  controlQuota,
  createSnapshotIn,
  createSubvolumeIn,
  deleteSubvolumeById,
  deleteSubvolumeIn,
  makeDefaultSubvolume,
  makeSubvolumeReadOnly,
  markReceived,
  type NewSubvolumeOptions,
  setMountedLabel,
  setXattr,
  startQuotaRescan,
  waitForQuotaRescan,
  withBtrfs,
} from "@btrfs-toolbox/linux";
import type { Editor, WriteAccess } from "./editor.ts";
import { MountedView, mountedAccess } from "./mounted-view.ts";

class MountedEditor extends MountedView implements Editor {
  createSubvolume(name: Buffer, options: NewSubvolumeOptions): void {
    createSubvolumeIn(this.handle, name, options);
  }

  createSnapshot(name: Buffer, source: Buffer, options: NewSubvolumeOptions): void {
    withBtrfs(source, (origin) => createSnapshotIn(this.handle, name, origin, options));
  }

  deleteSubvolume(name: Buffer): void {
    deleteSubvolumeIn(this.handle, name);
  }

  deleteSubvolumeById(id: bigint): void {
    deleteSubvolumeById(this.handle, id);
  }

  setDefaultSubvolume(id: bigint): void {
    makeDefaultSubvolume(this.handle, id);
  }

  setReadOnly(readOnly: boolean): void {
    makeSubvolumeReadOnly(this.handle, readOnly);
  }

  forgetReceived(): void {
    markReceived(this.handle, NIL_UUID, 0n);
  }

  setCompression(value: Buffer): void {
    attempt(`cannot set the compression of '${this.handle.name}'`, () =>
      setXattr(this.handle.fd, COMPRESSION_XATTR, value),
    );
  }

  setLabel(label: Buffer): void {
    setMountedLabel(this.handle, label);
  }

  commit(): void {
    commitBtrfs(this.handle);
  }

  setQuota(mode: "full" | "simple" | "off"): void {
    controlQuota(this.handle, mode);
  }

  startRescan(): boolean {
    return startQuotaRescan(this.handle);
  }

  waitForRescan(): void {
    waitForQuotaRescan(this.handle);
  }

  createQgroup(id: bigint): void {
    controlQgroup(this.handle, id, true);
  }

  destroyQgroup(id: bigint): void {
    controlQgroup(this.handle, id, false);
  }

  setMembership(child: bigint, parent: bigint, isMember: boolean): boolean {
    return controlQgroupMember(this.handle, child, parent, isMember);
  }

  limitQgroup(id: bigint, limit: QgroupLimit): void {
    controlQgroupLimit(this.handle, id, limit);
  }
}

export const mountedEditors: WriteAccess = {
  ...mountedAccess((handle) => new MountedEditor(handle)),
  makeDirectories(path) {
    attempt(`cannot create '${showName(path)}'`, () => mkdirSync(path, { recursive: true }));
  },
};
