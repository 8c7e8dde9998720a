import { BtrfsError } from "../errors.ts";
import { showName } from "../escape.ts";
import { CompatRo, Incompat } from "../format/index.ts";

interface Feature {
  readonly name: string;
  readonly alias?: string;
  readonly description: string;
  readonly incompat?: bigint;
  readonly compatRo?: bigint;
  /** The first Linux that knows it, and the first with which it is thought safe. */
  readonly compat: string;
  readonly safe?: string;
  /** The btrfs-progs that turned it on by default. */
  readonly default?: string;
}

/** In the order in which they are listed. */
export const FEATURES = [
  {
    name: "mixed-bg",
    description: "data and metadata share block groups",
    incompat: Incompat.MIXED_GROUPS,
    compat: "2.6.37",
    safe: "2.6.37",
  },
  { name: "quota", description: "quota groups count the space of subvolumes", compat: "3.4" },
  {
    name: "extref",
    description: "up to 65535 hard links to a file in one directory",
    incompat: Incompat.EXTENDED_IREF,
    compat: "3.7",
    safe: "3.12",
    default: "3.12",
  },
  { name: "raid56", description: "the raid5 and raid6 profiles", incompat: Incompat.RAID56, compat: "3.9" },
  {
    name: "skinny-metadata",
    description: "shorter extent items for tree blocks",
    incompat: Incompat.SKINNY_METADATA,
    compat: "3.10",
    safe: "3.18",
    default: "3.18",
  },
  {
    name: "no-holes",
    description: "holes in files take no items",
    incompat: Incompat.NO_HOLES,
    compat: "3.14",
    safe: "4.0",
    default: "5.15",
  },
  {
    name: "free-space-tree",
    alias: "fst",
    description: "free space is kept in a tree (space_cache=v2)",
    compatRo: CompatRo.FREE_SPACE_TREE,
    compat: "4.5",
    safe: "4.9",
    default: "5.15",
  },
  { name: "raid1c34", description: "the raid1c3 and raid1c4 profiles", incompat: Incompat.RAID1C34, compat: "5.5" },
  {
    name: "zoned",
    description: "zones are written in order, as SMR and ZNS drives need",
    incompat: Incompat.ZONED,
    compat: "5.12",
  },
  {
    name: "block-group-tree",
    alias: "bgt",
    description: "block groups have their own tree, so mounting is quick",
    compatRo: CompatRo.BLOCK_GROUP_TREE,
    compat: "6.1",
    default: "6.19",
  },
  {
    name: "squota",
    description: "simple quotas charge an extent to the subvolume that made it",
    incompat: Incompat.SIMPLE_QUOTA,
    compat: "6.7",
  },
] as const satisfies readonly Feature[];

export type FeatureName = (typeof FEATURES)[number]["name"];

const ALL: readonly (Feature & { name: FeatureName })[] = FEATURES;
const NEEDED_BY_BLOCK_GROUP_TREE = ["no-holes", "free-space-tree"] as const;

/** What `-O list-all` prints. */
export function describeFeatures(only?: readonly FeatureName[]): string[] {
  const listed = ALL.filter(({ name }) => only?.includes(name) ?? true);
  return listed.flatMap(({ name, alias, description, ...feature }) => {
    const versions = (["compat", "safe", "default"] as const).flatMap((key) =>
      feature[key] ? `${key}=${feature[key]}` : [],
    );
    const line = `${name.padEnd(20)}- ${description} (${versions.join(", ")})`;
    return alias ? [`${alias.padEnd(20)}- ${name} alias`, line] : line;
  });
}

/** The defaults, changed by words such as "quota" and "^no-holes" in turn. */
export function chooseFeatures(words: readonly string[], onWarning?: (message: string) => void): Set<FeatureName> {
  const chosen = new Set(ALL.filter((feature) => feature.default).map(({ name }) => name));
  const named = new Set<FeatureName>();
  for (const word of words) {
    const wanted = word.toLowerCase().replace(/^\^/, "");
    const feature = ALL.find(({ name, alias }) => name === wanted || alias === wanted);
    if (!feature) {
      throw new BtrfsError("invalid-argument", `unknown feature '${showName(word)}'; -O list-all shows the known ones`);
    }
    named.add(feature.name);
    if (word.startsWith("^")) chosen.delete(feature.name);
    else chosen.add(feature.name);
  }
  const lacking = NEEDED_BY_BLOCK_GROUP_TREE.find((name) => !chosen.has(name));
  if (lacking && chosen.delete("block-group-tree")) {
    const reason = `block-group-tree needs ${lacking}`;
    if (named.has("block-group-tree")) throw new BtrfsError("invalid-argument", reason);
    onWarning?.(`${reason}, and is turned off too`);
  }
  if (chosen.has("quota") && chosen.has("squota")) {
    throw new BtrfsError("invalid-argument", "quota and squota are two ways of counting; choose one");
  }
  return chosen;
}

export function featureFlags(chosen: ReadonlySet<FeatureName>): { incompat: bigint; compatRo: bigint; quota: boolean } {
  const bits = (key: "incompat" | "compatRo"): bigint =>
    ALL.reduce((flags, feature) => (chosen.has(feature.name) ? flags | (feature[key] ?? 0n) : flags), 0n);
  return { incompat: bits("incompat"), compatRo: bits("compatRo"), quota: chosen.has("quota") };
}

export function featureNames(incompat: bigint, compatRo: bigint, quota = false): FeatureName[] {
  return ALL.filter((feature) =>
    feature.name === "quota" ? quota : (incompat & (feature.incompat ?? 0n)) | (compatRo & (feature.compatRo ?? 0n)),
  ).map(({ name }) => name);
}
