import { command, flag, integer, option, optional, path, readImage, unsigned64 } from "@btrfs-toolbox/command";
import { MAX_LEVEL, TreeId } from "@btrfs-toolbox/core";
import { expectedRoot, findRoots, type RootCandidate } from "../find-root.ts";
import { treeId } from "./tree-id.ts";

function describe(
  found: RootCandidate[],
  tree: bigint,
  expected: ReturnType<typeof expectedRoot>,
  all: boolean,
): string[] {
  const { generation, level } = expected;
  const doubt =
    generation === undefined || level === undefined
      ? "but we are unsure about the correct generation/level"
      : `but generation/level doesn't match, want gen: ${generation} level: ${level}`;
  const match = all ? undefined : found.find(({ matches }) => matches);
  return [
    generation === undefined
      ? `Superblock doesn't contain generation info for root ${tree}`
      : `Superblock thinks the generation is ${generation}`,
    level === undefined
      ? `Superblock doesn't contain the level info for root ${tree}`
      : `Superblock thinks the level is ${level}`,
    ...(match ? [`Found tree root at ${match.bytenr} gen ${match.generation} level ${match.level}`] : []),
    ...found
      .filter((one) => one !== match)
      .map(
        (one) =>
          `Well block ${one.bytenr}(gen: ${one.generation} level: ${one.level}) seems good, ${one.matches ? "and it matches superblock" : doubt}`,
      ),
  ];
}

export const findRoot = command({
  name: "btrfs-find-root",
  summary: "Search a filesystem for the roots of a tree, old ones too",
  description: "Give an address that it finds to 'btrfs restore -t', or for a subvolume to 'btrfs restore -f'.",
  supports: ["json", "image", "partition"],
  usage: ["[options] <device>"],
  operands: { device: optional(path) },
  options: {
    all: flag("a", "go on after finding the root that the superblock expects"),
    tree: option("o", treeId, "the tree to look for; by default the root tree").default(TreeId.ROOT_TREE),
    minLevel: option("l", integer(0, MAX_LEVEL), "leave out blocks below this level"),
    minGeneration: option("g", unsigned64, "leave out blocks older than this generation"),
  },
  run({ device, ...wanted }, context) {
    const onChunkDamage = ({ message }: Error): void => context.warn(message);
    const devices = device ? [device] : [];
    return readImage(context, { devices, tolerate: { generation: true }, onChunkDamage }, (filesystem) => {
      const expected = expectedRoot(filesystem.superblock, wanted.tree);
      const found = findRoots(filesystem, { ...wanted, ...context.job });
      context.report(found, () => describe(found, wanted.tree, expected, wanted.all), "roots");
    });
  },
});
