import { isUnreadable } from "@btrfs-toolbox/core";

/** What `read` gives, or nothing where it meets damage. */
export function unlessDamaged<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch (error) {
    if (!isUnreadable(error)) throw error;
    return undefined;
  }
}
