import { listMounts, type Mount } from "../mounts.ts";
import { readPseudoFile } from "../pseudo-files.ts";
import type { BtrfsHandle } from "./open.ts";

/** The mount through which the file was opened. Undefined where it lies outside this process's root. */
export function mountOf(handle: BtrfsHandle, mounts = listMounts()): Mount | undefined {
  const id = readPseudoFile(`/proc/self/fdinfo/${handle.fd}`)?.match(/^mnt_id:\s*(\d+)/m)?.[1];
  return mounts.find((mount) => mount.id === Number(id));
}

/** Every mount of the same filesystem, of whatever subvolume or directory. */
export function mountsOfFilesystem(handle: BtrfsHandle): Mount[] {
  const mounts = listMounts();
  const own = mountOf(handle, mounts);
  return mounts.filter((mount) => mount.deviceNumber === own?.deviceNumber);
}
