// What the user asks of the new filesystem, checked and completed.
import {
  BtrfsError,
  type BuildSettings,
  checksumKindNamed,
  chooseFeatures,
  type FeatureName,
  featureFlags,
  featureNames,
  isBlockSize,
  type JobOptions,
  KiB,
  LABEL_SIZE,
  loadChecksum,
  MIN_BLOCK_SIZE,
  NIL_UUID,
  Profiles,
  parseUuid,
  showName,
  systemClock,
} from "@btrfs-toolbox/core";
import type { SourceSummary } from "./source/source.ts";

export interface TargetOptions extends JobOptions {
  /** These three are on by default. */
  readonly dataChecksums?: boolean;
  readonly xattrs?: boolean;
  readonly inlineData?: boolean;
  /** crc32c, xxhash, sha256 or blake2. */
  readonly checksum?: string;
  readonly nodeSize?: number;
  /** Words such as "quota" and "^no-holes". */
  readonly features?: readonly string[];
  readonly label?: Buffer | string;
  /** Takes the source's label, whatever `label` says. */
  readonly copyLabel?: boolean;
  /** A UUID, "copy" for the source's, or "new". */
  readonly uuid?: string;
  /** Works out whether it fits, and writes nothing. */
  readonly dryRun?: boolean;
}

export interface Target extends Omit<BuildSettings, "members" | "inPlace"> {
  readonly features: readonly FeatureName[];
  readonly hasDefaultFeatures: boolean;
  readonly keepsXattrs: boolean;
  readonly keepsChecksums: boolean;
}

/** Every kernel can mount it, and it divides every larger block. */
const SECTOR_SIZE = MIN_BLOCK_SIZE;

/** The others are about chunks, which here follow the source. */
export const CONVERTIBLE_FEATURES: readonly FeatureName[] = [
  "quota",
  "extref",
  "skinny-metadata",
  "no-holes",
  "free-space-tree",
  "block-group-tree",
  "squota",
];

const invalid = (message: string): BtrfsError => new BtrfsError("invalid-argument", message);

function featureSettings({ features = [], onWarning }: TargetOptions) {
  const chosen = chooseFeatures(features, onWarning);
  const barred = [...chosen].find((name) => !CONVERTIBLE_FEATURES.includes(name));
  if (barred) throw invalid(`a conversion cannot have the feature ${barred}; -O list-all shows those that it can`);
  const flags = featureFlags(chosen);
  const names = featureNames(flags.incompat, flags.compatRo, flags.quota);
  return { ...flags, features: names, hasDefaultFeatures: names.join() === [...chooseFeatures([])].join() };
}

function chooseUuid(spec: string, source: SourceSummary): string {
  if (spec === "new") return systemClock.newUuid("filesystem");
  const uuid = spec === "copy" ? source.uuid : parseUuid(spec);
  if (uuid && uuid !== NIL_UUID) return uuid;
  throw invalid(
    spec === "copy" ? "the source has no UUID to copy" : `'${showName(spec)}' is not new, copy or a usable UUID`,
  );
}

function chooseLabel({ label, copyLabel }: TargetOptions, source: SourceSummary): Buffer | undefined {
  if (copyLabel) return source.label;
  if (label === undefined) return undefined;
  const bytes = Buffer.from(label);
  if (bytes.length < LABEL_SIZE) return bytes;
  throw invalid(`the label has ${bytes.length} bytes, past the limit of ${LABEL_SIZE - 1}`);
}

export async function chooseTarget(name: string, source: SourceSummary, options: TargetOptions): Promise<Target> {
  const { nodeSize = 16 * KiB, checksum = "crc32c", uuid = "new", onProgress, onWarning, signal, dryRun } = options;
  if (source.blockSize < SECTOR_SIZE) {
    const problem = `has blocks of ${source.blockSize} bytes, and btrfs needs at least ${SECTOR_SIZE}`;
    throw new BtrfsError("unsupported", `the filesystem on ${name} ${problem}; copy the files to a new btrfs`);
  }
  if (!isBlockSize(nodeSize)) throw invalid(`the node size ${nodeSize} is not a power of two from 4K to 64K`);
  const kind = checksumKindNamed(checksum);
  if (!kind) throw invalid(`unknown checksum '${showName(checksum)}'`);
  return {
    ...{ nodeSize, onProgress, onWarning, signal, dryRun },
    ...featureSettings(options),
    fsid: chooseUuid(uuid.toLowerCase(), source),
    label: chooseLabel(options, source),
    sectorSize: SECTOR_SIZE,
    checksum: await loadChecksum(kind.type),
    dataProfile: Profiles.single,
    metadataProfile: Profiles.single,
    clock: systemClock,
    inline: options.inlineData ?? true,
    keepsXattrs: options.xattrs ?? true,
    keepsChecksums: options.dataChecksums ?? true,
  };
}
