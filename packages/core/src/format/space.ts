import { compareBigints } from "./key.ts";
import { BLOCK_GROUP_PROFILE_MASK, blockGroupKindLabel, profileOf } from "./profile.ts";

/** The block groups of one kind and profile together, in logical bytes. */
export interface SpaceInfo {
  readonly flags: bigint;
  readonly totalBytes: number;
  readonly usedBytes: number;
}

/** Marks the kernel's global reserve, which is a part of the metadata space and has no block groups of its own. */
export const GLOBAL_RESERVE_FLAG = 1n << 49n;

/** The kinds of block group that exist in more than one profile, as an interrupted conversion leaves them. */
export function mixedProfiles(spaces: readonly SpaceInfo[]): { kind: string; profiles: string[] }[] {
  return ["Data", "Metadata", "Data+Metadata", "System"].flatMap((kind) => {
    const profiles = spaces
      .filter(({ flags }) => blockGroupKindLabel(flags) === kind)
      .map(({ flags }) => flags & BLOCK_GROUP_PROFILE_MASK)
      .sort(compareBigints)
      .flatMap((flags) => profileOf(flags)?.name ?? []);
    return profiles.length > 1 ? [{ kind, profiles }] : [];
  });
}

/** Each line is a warning of its own. There are none while every kind has one profile. */
export function mixedProfileWarnings(spaces: readonly SpaceInfo[]): string[] {
  const lines = mixedProfiles(spaces).map(({ kind, profiles }) => `   ${kind}: ${profiles.join(", ")}`);
  return lines.length > 0 ? ["Multiple block group profiles detected, see 'man btrfs(5)'", ...lines] : [];
}
