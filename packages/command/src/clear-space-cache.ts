import { CompatRo, clearSpaceCacheFiles, type Filesystem, removeFreeSpaceTree, Transaction } from "@btrfs-toolbox/core";
import type { Context } from "./context.ts";
import { choice } from "./values.ts";

export const spaceCacheVersion = choice(["v1", "v2"]);

/** The work and the words that `rescue clear-space-cache` and `check --clear-space-cache` share. */
export function clearSpaceCache(context: Context, filesystem: Filesystem, version: "v1" | "v2"): void {
  const transaction = new Transaction(filesystem, { allow: ["metadata-dump", "balance"] });
  if (version === "v1") {
    if (filesystem.hasCompatRo(CompatRo.FREE_SPACE_TREE)) {
      context.warn("this filesystem uses the free space tree, which is v2; only what is left of v1 is cleared");
    }
    clearSpaceCacheFiles(transaction);
    transaction.commit();
    context.info("Free space cache cleared");
  } else if (removeFreeSpaceTree(transaction)) {
    context.info("Clear free space cache v2");
    transaction.commit();
    context.info("free space cache v2 cleared");
  } else context.info("no free space cache v2 to clear");
}
