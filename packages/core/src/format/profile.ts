import { Incompat } from "./features.ts";

export const BlockGroupFlag = {
  DATA: 1n << 0n,
  SYSTEM: 1n << 1n,
  METADATA: 1n << 2n,
  RAID0: 1n << 3n,
  RAID1: 1n << 4n,
  DUP: 1n << 5n,
  RAID10: 1n << 6n,
  RAID5: 1n << 7n,
  RAID6: 1n << 8n,
  RAID1C3: 1n << 9n,
  RAID1C4: 1n << 10n,
} as const;

export const BLOCK_GROUP_KIND_MASK = 0x7n;
export const BLOCK_GROUP_PROFILE_MASK = 0x7f8n;
/** Stands for the single profile, which has no bit of its own, in balance filters and sets of profiles. */
export const PROFILE_SINGLE_BIT = 1n << 48n;
export const STRIPE_LENGTH = 64 * 1024;

export type ProfileName = "single" | "dup" | "raid0" | "raid1" | "raid1c3" | "raid1c4" | "raid10" | "raid5" | "raid6";

export interface Profile {
  readonly name: ProfileName;
  /** As reports print it. */
  readonly label: string;
  readonly flag: bigint;
  /** Whole copies of each byte. */
  readonly copies: number;
  /** Stripes of each row that hold parity. */
  readonly parity: number;
  /** Whether a chunk spreads over as many devices as it can get. Otherwise it has `copies` stripes. */
  readonly striped: boolean;
  readonly minDevices: number;
  /** Devices that may be lost. */
  readonly tolerates: number;
  /** The feature bit that a filesystem with such a chunk must have. */
  readonly incompat: bigint;
}

function profile(name: ProfileName, flag: bigint, traits: Partial<Profile>): Profile {
  const label = name === "single" ? name : name.toUpperCase();
  return {
    name,
    label,
    flag,
    copies: 1,
    parity: 0,
    striped: false,
    minDevices: 1,
    tolerates: 0,
    incompat: 0n,
    ...traits,
  };
}

function mirror(name: ProfileName, flag: bigint, copies: number, traits: Partial<Profile> = {}): Profile {
  return profile(name, flag, { copies, minDevices: copies, tolerates: copies - 1, ...traits });
}

function withParity(name: ProfileName, flag: bigint, parity: number): Profile {
  return profile(name, flag, {
    parity,
    striped: true,
    minDevices: parity + 1,
    tolerates: parity,
    incompat: Incompat.RAID56,
  });
}

export const Profiles: Readonly<Record<ProfileName, Profile>> = {
  single: profile("single", 0n, {}),
  dup: profile("dup", BlockGroupFlag.DUP, { copies: 2 }),
  raid0: profile("raid0", BlockGroupFlag.RAID0, { striped: true }),
  raid1: mirror("raid1", BlockGroupFlag.RAID1, 2),
  raid1c3: mirror("raid1c3", BlockGroupFlag.RAID1C3, 3, { incompat: Incompat.RAID1C34 }),
  raid1c4: mirror("raid1c4", BlockGroupFlag.RAID1C4, 4, { incompat: Incompat.RAID1C34 }),
  raid10: mirror("raid10", BlockGroupFlag.RAID10, 2, { striped: true }),
  raid5: withParity("raid5", BlockGroupFlag.RAID5, 1),
  raid6: withParity("raid6", BlockGroupFlag.RAID6, 2),
};

/** The profile of a chunk's or block group's flags; none if several profile bits are set. */
export function profileOf(flags: bigint): Profile | undefined {
  return Object.values(Profiles).find(({ flag }) => flag === (flags & BLOCK_GROUP_PROFILE_MASK));
}

/** Accepts any letter case. */
export function profileNamed(name: string): Profile | undefined {
  return Object.values(Profiles).find((candidate) => candidate.name === name.toLowerCase());
}

/** How many stripes' worth of distinct bytes a chunk with `stripeCount` stripes holds. */
export function dataStripeCount({ copies, parity }: Profile, stripeCount: number): number {
  return (stripeCount - parity) / copies;
}

/** "Data", "Metadata", "Data+Metadata" or "System", as reports print it. */
export function blockGroupKindLabel(flags: bigint): string {
  const labels = ["unknown", "Data", "System", "unknown", "Metadata", "Data+Metadata"];
  return labels[Number(flags & BLOCK_GROUP_KIND_MASK)] ?? "unknown";
}
