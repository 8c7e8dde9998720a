import { realpathSync } from "node:fs";
import { splitPath } from "@btrfs-toolbox/core";
import { ifAccessible, type Path } from "@btrfs-toolbox/linux";

/** Where `path` is within `directory`, if it is. */
export function namesWithin(directory: Path, path: Path): Buffer[] | undefined {
  const [outer, inner] = [directory, path].map((one) =>
    ifAccessible(() => splitPath(realpathSync.native(one, "buffer"))),
  );
  if (!outer || !inner || inner.length <= outer.length) return undefined;
  return outer.every((name, index) => name.equals(inner[index] as Buffer)) ? inner.slice(outer.length) : undefined;
}
