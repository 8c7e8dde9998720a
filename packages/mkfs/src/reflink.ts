import { type Cloner, errnoOf, FileDevice } from "@btrfs-toolbox/core";
import { cloneRange, isAvailable } from "@btrfs-toolbox/linux";
import type { Target } from "./target.ts";

const REFUSALS = ["ENOTSUP", "EXDEV", "EINVAL", "ENOTTY", "ENOSYS", "EPERM", "ETXTBSY"];

/** Clones into image files, and says once if data is copied instead. */
export function reflinker(onWarning?: (message: string) => void): Cloner {
  let hasWarned = false;
  const refused = (reason: string): false => {
    if (!hasWarned) onWarning?.(`${reason}; copying what cannot be cloned`);
    hasWarned = true;
    return false;
  };
  return (from, device, position, length) => {
    if (!isAvailable()) return refused("cannot clone without koffi");
    try {
      const file = (device as Target).reaching(position + length);
      if (!(file instanceof FileDevice)) return refused(`${device.name} is no file`);
      cloneRange(from, { fd: file.fd, offset: position }, length, `cannot clone into ${device.name}`);
      return true;
    } catch (error) {
      if (!REFUSALS.includes(errnoOf(error) ?? "")) throw error;
      return refused((error as Error).message);
    }
  };
}
