// What to send against what. The same for a mounted filesystem and an image.
import { BtrfsError, checkpoint, type JobOptions, NIL_UUID, type Subvolume, showName } from "@btrfs-toolbox/core";
import { NEWEST_PROTOCOL } from "../codec/format.ts";
import type { ByteSink } from "../codec/writer.ts";

export interface SendOptions extends JobOptions {
  /** Only the difference from this subvolume is sent. */
  readonly parent?: Buffer;
  /** Subvolumes that the receiver has. Without `parent`, the nearest relative among them is the parent. */
  readonly cloneSources?: readonly Buffer[];
  /** 1 by default, or 2 with `compressedData`. 0 asks for the newest. */
  readonly protocol?: number;
  /** Compressed extents go as they are stored. */
  readonly compressedData?: boolean;
  /** Says which ranges changed, without their bytes. */
  readonly noData?: boolean;
  /** Several subvolumes go in one stream, and not in one each. */
  readonly singleStream?: boolean;
  readonly onSubvolume?: (path: Buffer, protocol: number) => void;
}

export interface SendStep {
  readonly path: Buffer;
  readonly subvolume: Subvolume;
  readonly parent?: Subvolume;
  /** With the parent. */
  readonly cloneSources: readonly Subvolume[];
  readonly protocol: number;
  readonly hasHeader: boolean;
  readonly hasEnd: boolean;
}

const invalid = (message: string): BtrfsError => new BtrfsError("invalid-argument", message);

function chooseProtocol({ protocol, compressedData }: SendOptions, supported: number): number {
  const newest = Math.min(supported, NEWEST_PROTOCOL);
  const chosen = protocol === 0 ? newest : (protocol ?? (compressedData ? 2 : 1));
  if (chosen > newest) throw new BtrfsError("unsupported", `protocol version ${chosen} is past the newest, ${newest}`);
  if (compressedData && chosen < 2) throw invalid(`--compressed-data requires protocol version 2, not ${chosen}`);
  return chosen;
}

/** The subvolume that it is a snapshot of, or else the nearest in time of that one's other snapshots. */
function nearestRelative(subvolume: Subvolume, candidates: readonly Subvolume[]): Subvolume | undefined {
  const { parentUuid, ctransid } = subvolume;
  if (parentUuid === NIL_UUID) return undefined;
  const distance = (other: Subvolume): number => Math.abs(Number(other.ctransid - ctransid));
  const siblings = candidates.filter((other) => other.parentUuid === parentUuid);
  return candidates.find(({ uuid }) => uuid === parentUuid) ?? siblings.sort((a, b) => distance(a) - distance(b))[0];
}

/** Refuses whatever is wrong before a byte is sent. `find` gives the subvolume whose top directory is at a path. */
export function planSend(
  paths: readonly Buffer[],
  options: SendOptions,
  find: (path: Buffer) => Subvolume | undefined,
  supportedProtocol = NEWEST_PROTOCOL,
): SendStep[] {
  const protocol = chooseProtocol(options, supportedProtocol);
  const findReadOnly = (path: Buffer): Subvolume => {
    const found = find(path);
    if (!found) throw invalid(`not a subvolume: ${showName(path)}`);
    if (!found.readOnly) throw invalid(`subvolume ${showName(path)} is not read-only`);
    return found;
  };
  const given = options.parent && findReadOnly(options.parent);
  const known = (options.cloneSources ?? []).map(findReadOnly);
  const choosesParent = !given && known.length > 0;
  if (given) known.unshift(given);
  return paths.map((path, index) => {
    const subvolume = findReadOnly(path);
    if (!subvolume.link) throw invalid("the top-level subvolume has no name to be sent under; send a snapshot of it");
    const parent = choosesParent ? nearestRelative(subvolume, known) : given;
    if (choosesParent && !parent) {
      throw invalid(`parent determination failed for ${showName(path)}: no clone source is related to it; use -p`);
    }
    const cloneSources = [...new Map(known.map((one) => [one.id, one])).values()];
    if (choosesParent) known.push(subvolume);
    const hasHeader = !options.singleStream || index === 0;
    const hasEnd = !options.singleStream || index === paths.length - 1;
    return { path, subvolume, parent, cloneSources, protocol, hasHeader, hasEnd };
  });
}

/** Passes bytes on, and reports how many. */
export function withProgress(sink: ByteSink, job: JobOptions): ByteSink {
  let done = 0;
  return (bytes) => {
    sink(bytes);
    done += bytes.length;
    checkpoint(job, { phase: "sending", unit: "bytes", done });
  };
}
