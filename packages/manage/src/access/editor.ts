// The changes that commands make, each as the kernel defines it. A mounted filesystem and an image each implement them.
import type { QgroupLimit } from "@btrfs-toolbox/core";
import type { NewSubvolumeOptions } from "@btrfs-toolbox/linux";
import type { Access, View } from "./view.ts";

/** A view that can change things. A `name` is one in the view's directory. */
export interface Editor extends View {
  createSubvolume(name: Buffer, options: NewSubvolumeOptions): void;
  createSnapshot(name: Buffer, source: Buffer, options: NewSubvolumeOptions): void;
  deleteSubvolume(name: Buffer): void;
  deleteSubvolumeById(id: bigint): void;
  setDefaultSubvolume(id: bigint): void;
  setReadOnly(readOnly: boolean): void;
  /** Takes the received UUID from a writable subvolume. */
  forgetReceived(): void;
  /** An empty value takes the property away. */
  setCompression(value: Buffer): void;
  setLabel(label: Buffer): void;
  /** Returns once the changes so far would survive a crash. */
  commit(): void;

  setQuota(mode: "full" | "simple" | "off"): void;
  /** False when one is running already. */
  startRescan(): boolean;
  waitForRescan(): void;
  createQgroup(id: bigint): void;
  destroyQgroup(id: bigint): void;
  /** Gives whether the counts are wrong until a rescan. */
  setMembership(child: bigint, parent: bigint, isMember: boolean): boolean;
  /** Only the limits that `limit.flags` names change. The greatest 64-bit value lifts one. */
  limitQgroup(id: bigint, limit: QgroupLimit): void;
}

export interface WriteAccess extends Access<Editor> {
  /** As `mkdir -p`. */
  makeDirectories(path: Buffer): void;
}
