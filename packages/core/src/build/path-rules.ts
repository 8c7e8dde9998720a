import { hasFlag, InodeFlag, Mode, modeType } from "../format/index.ts";

/** What is special about a path of the source, and about paths below it. A path that has a rule must exist. */
export interface PathRule {
  /** By name, as Latin-1 text. */
  readonly below: Map<string, PathRule>;
  /** The directory becomes a subvolume. They are numbered from 256, level by level in the order of their paths. */
  subvolume?: { readonly readOnly?: boolean; readonly isDefault?: boolean };
  /** Inode flags, which everything below it in the same subvolume has too. */
  flags?: bigint;
  /** It is left out. */
  omit?: boolean;
}

export function noRules(): PathRule {
  return { below: new Map() };
}

/** The rule for a path, which is made if there is none yet. */
export function ruleAt(top: PathRule, names: readonly Buffer[]): PathRule {
  return names.reduce((rule, name) => {
    const key = name.toString("latin1");
    const child = rule.below.get(key) ?? noRules();
    rule.below.set(key, child);
    return child;
  }, top);
}

/** The flags that rules give a path, from those that they give its directory. */
export function ruledFlags(inherited: bigint, rule: PathRule | undefined): bigint {
  return rule ? (rule.subvolume ? 0n : inherited) | (rule.flags ?? 0n) : inherited;
}

/** The part of `ruled` that applies to a type of file. Data that is overwritten in place cannot have checksums. */
export function flagsForMode(ruled: bigint, mode: number): bigint {
  if (ruled === 0n || modeType(mode) === Mode.DIR) return ruled;
  if (modeType(mode) !== Mode.FILE) return 0n;
  return hasFlag(ruled, InodeFlag.NODATACOW) ? ruled | InodeFlag.NODATASUM : ruled;
}
