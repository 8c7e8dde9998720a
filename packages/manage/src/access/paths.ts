import { posix } from "node:path";

export const TOP_PATH = Buffer.from("/");

const asBytes = (text: string): Buffer => Buffer.from(text, "latin1");

/** As `dirname` and `basename` would. */
export function splitLast(path: Buffer): { parent: Buffer; name: Buffer } {
  const text = path.toString("latin1");
  return { parent: asBytes(posix.dirname(text)), name: asBytes(posix.basename(text)) };
}

/** What `path` adds to `base`; none unless it lies there or below. Both are plain, and start at the same place. */
export function pathBelow(base: Buffer, path: Buffer): Buffer | undefined {
  if (base.length === 0) return path;
  const isBelow = path.subarray(0, base.length).equals(base) && (path[base.length] ?? 0x2f) === 0x2f;
  return isBelow ? path.subarray(base.length + 1) : undefined;
}
