import { closeSync, constants, openSync } from "node:fs";

/** The longest path that Linux takes. */
export const PATH_LIMIT = 4095;
/** Leaves room for the prefix that names a descriptor. */
const STEP = PATH_LIMIT - 32;
const SLASH = 0x2f;

/**
 * Calls `action` with a path that the kernel accepts for `path`, however long that is.
 * A long one is walked in steps, each from the open directory that the last step reached, through /proc.
 */
export function withShortPath<T>(path: Buffer, action: (path: Buffer) => T): T {
  const cut = path.length > PATH_LIMIT ? path.lastIndexOf(SLASH, STEP) : 0;
  if (cut <= 0) return action(path);
  const fd = openSync(path.subarray(0, cut), constants.O_RDONLY | constants.O_DIRECTORY);
  try {
    const rest = Buffer.concat([Buffer.from(`/proc/self/fd/${fd}`), path.subarray(cut)]);
    // A single name that is too long would never get shorter: the kernel refuses it.
    return rest.length < path.length ? withShortPath(rest, action) : action(rest);
  } finally {
    closeSync(fd);
  }
}
