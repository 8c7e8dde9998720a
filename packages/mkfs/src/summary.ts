import {
  type BuildSettings,
  type BuiltFilesystem,
  blockGroupKindLabel,
  featureNames,
  type Superblock,
  sum,
} from "@btrfs-toolbox/core";
import type { Target } from "./target.ts";

/** Sizes are in bytes. */
export interface MkfsSummary {
  readonly label: Buffer;
  readonly uuid: string;
  readonly nodeSize: number;
  readonly sectorSize: number;
  /** Of all the devices together. */
  readonly size: number;
  readonly blockGroups: readonly { type: string; profile: string; size: number; used: number }[];
  readonly ssd: boolean;
  readonly zoned: boolean;
  readonly zoneSize?: number;
  /** Emulated where no device has zones of its own. */
  readonly zoneMode?: "emulated" | "host managed";
  readonly features: readonly string[];
  readonly checksum: string;
  readonly devices: readonly { id: number; uuid: string; size: number; zones?: number; path: Buffer }[];
  readonly inodes: number;
  /** The bytes of the files, holes aside. */
  readonly sourceBytes: number;
}

const KINDS = ["Data", "Data+Metadata", "Metadata", "System"];

export function summarize(settings: BuildSettings, targets: readonly Target[], built: BuiltFilesystem): MkfsSummary {
  const { fsid, nodeSize, sectorSize, totalBytes, incompatFlags, compatRoFlags } = built.superblocks[0] as Superblock;
  const { zoneSize } = settings;
  const blockGroups = KINDS.flatMap((type) => {
    const groups = built.groups.filter(({ chunk }) => blockGroupKindLabel(chunk.type) === type);
    const [size, used] = [sum(groups, ({ chunk }) => chunk.length), sum(groups, (group) => group.used)];
    return groups[0] ? [{ type, profile: groups[0].chunk.profile.label, size, used }] : [];
  });
  return {
    label: settings.label ?? Buffer.alloc(0),
    uuid: fsid,
    nodeSize,
    sectorSize,
    size: totalBytes,
    blockGroups,
    ssd: targets[0]?.isSolidState ?? false,
    zoned: zoneSize !== undefined,
    ...(zoneSize && { zoneSize, zoneMode: targets.some(({ zones }) => zones) ? "host managed" : "emulated" }),
    features: featureNames(incompatFlags, compatRoFlags, settings.quota),
    checksum: settings.checksum.kind.name,
    devices: built.superblocks.map(({ devItem }, index) => ({
      id: Number(devItem.devid),
      uuid: devItem.uuid,
      size: devItem.totalBytes,
      ...(zoneSize && { zones: devItem.totalBytes / zoneSize }),
      path: Buffer.from(targets[index]?.path ?? ""),
    })),
    inodes: built.inodes,
    sourceBytes: built.sourceBytes,
  };
}
