import { custom, parseU64 } from "@btrfs-toolbox/command";
import { TreeId } from "@btrfs-toolbox/core";

const shortName = (name: string): string =>
  name
    .toUpperCase()
    .replaceAll("-", "_")
    .replace(/^BTRFS_/, "")
    .replace(/_?OBJECTID$/, "")
    .replace(/_?TREE$|^TREE_/, "");

const TREE_NAMES = new Map<string, bigint>([
  ...Object.entries(TreeId).map(([name, id]) => [shortName(name), id] as const),
  ["DEVICE", TreeId.DEV_TREE],
  ["CHECKSUM", TreeId.CSUM_TREE],
]);

/** A number, or a name such as `extent`, `EXTENT_TREE` or `BTRFS_EXTENT_TREE_OBJECTID`. */
export const treeId = custom("TREE", "a tree's number, or a name such as root, extent, chunk or fs", (written) => {
  const negated = /^-\d{1,3}$/.test(written) ? BigInt.asUintN(64, BigInt(written)) : undefined;
  return (negated ?? parseU64(written) ?? TREE_NAMES.get(shortName(written))) || undefined;
});
