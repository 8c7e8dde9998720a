import { MiB } from "@btrfs-toolbox/core";
import { isAvailable, widenPipe } from "@btrfs-toolbox/linux";

/** With the usual 64 KiB, the two ends of a pipe mostly take turns instead of working at once. */
export function widenStandardPipe(fd: 0 | 1): void {
  if (isAvailable()) widenPipe(fd, MiB);
}
