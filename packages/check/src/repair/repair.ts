// Checks, mends the most basic damage that was found, and checks again, until nothing more can be done.
import {
  BtrfsError,
  type Filesystem,
  hasFlag,
  isUnreadable,
  publishSuperblock,
  requireWritable,
  SuperFlag,
  TreeId,
} from "@btrfs-toolbox/core";
import { type CheckOptions, type CheckResult, checkFilesystem } from "../check.ts";
import type { Finding, FindingKind } from "../finding.ts";
import { computeAllChecksums, mendChecksumItems } from "./checksums.ts";
import { mendCopies, mendSuperblockCopies } from "./copies.ts";
import { mendChecksumFlags, mendCounts, mendFileExtents, mendInodes, mendLinks, mendNames } from "./files.ts";
import { rebuild } from "./rebuild.ts";
import { mendSpace } from "./space.ts";
import { ALLOWED, type Change, type Mend, TRY_AN_OLDER_ROOT } from "./step.ts";
import { mendQuotas, mendSubvolumes, mendUuidTree } from "./subvolumes.ts";

/** `onPhase` and `onFinding` hear of the first check only. */
export interface RepairOptions extends CheckOptions {
  /** Rebuild the extent tree even if nothing is wrong with it. */
  readonly initExtentTree?: boolean;
  /** Compute every data checksum from the data as it is. */
  readonly initChecksumTree?: boolean;
  /** Asked when a change would void the log, and so lose what was synced since the last commit. No, by default. */
  readonly mayDropLog?: () => boolean;
  readonly onChange?: (change: Change) => void;
}

export interface RepairResult {
  readonly before: CheckResult;
  readonly changes: Change[];
  /** Its findings are what could not be mended. */
  readonly after: CheckResult;
}

interface Step {
  readonly mend: Mend;
  readonly handles: (finding: Finding) => boolean;
  /** It commits nothing, so it needs no sound trees and leaves the log valid. */
  readonly isInPlace?: boolean;
}

function ofKind(...kinds: FindingKind[]): Step["handles"] {
  return ({ kind }) => kinds.includes(kind);
}

/** While any of these is left, an ordinary transaction could do harm. */
const isUnsound = ofKind(
  "block-header",
  "block-layout",
  "block-lost",
  "extent-item",
  "extent-reference",
  "root-missing",
);
const isOfItem = ofKind(
  "unknown-key",
  "item",
  "file-extent",
  "inode-cache",
  "inode-mode",
  "inode-generation",
  "inode-flags",
);

/** Each relies on those before it having nothing left to do. */
const STEPS: readonly Step[] = [
  { mend: mendCopies, handles: ofKind("block-copy", "block-parity", "data-copy", "data-parity"), isInPlace: true },
  { mend: mendSuperblockCopies, handles: ofKind("superblock-copy"), isInPlace: true },
  {
    mend: rebuild,
    handles: (one) => isUnsound(one) || one.kind === "root-item" || (isOfItem(one) && one.block !== undefined),
  },
  {
    mend: mendSpace,
    handles: ofKind(
      "superblock",
      "superblock-totals",
      "device-usage",
      "device-extent",
      "block-group",
      "free-space-tree",
      "free-space-leftover",
      "space-cache",
    ),
  },
  { mend: mendChecksumItems, handles: ofKind("checksum-item", "checksum-stray") },
  { mend: computeAllChecksums, handles: () => false },
  { mend: mendInodes, handles: ofKind("inode-missing", "inode-mode") },
  { mend: mendNames, handles: ofKind("name") },
  { mend: mendLinks, handles: ofKind("unreachable", "directory-links") },
  { mend: mendFileExtents, handles: ofKind("file-gap", "file-overlap") },
  { mend: mendCounts, handles: ofKind("link-count", "directory-size", "symlink-size", "inode-bytes") },
  { mend: mendChecksumFlags, handles: ofKind("file-checksums") },
  { mend: mendSubvolumes, handles: ofKind("root-orphan", "root-reference") },
  { mend: mendUuidTree, handles: ofKind("uuid-tree") },
  { mend: mendQuotas, handles: ofKind("qgroup") },
  // Dropping the log, as every committing step begins by doing, is the whole remedy.
  { mend: () => {}, handles: ofKind("log") },
];

const MAX_ROUNDS = 64;

const isLossOf =
  (id: bigint) =>
  ({ kind, tree, key }: Finding): boolean =>
    kind === "block-lost" ? tree === id : kind === "root-missing" && key?.objectid === id;

/** Damage that hides whole parts of the filesystem, which counting its space afresh would give up for good. */
function reasonToKeepOff({ volume }: Filesystem, findings: readonly Finding[]): string | undefined {
  // Where a missing chunk held the trees that would give it away, only the device's usage still counts it.
  const isUnmapped = ({ block, logical }: Finding): boolean =>
    [block, logical].some((address) => address !== undefined && !volume.findChunk(address));
  const lacksChunk = findings.some(ofKind("device-usage")) && findings.filter(isUnsound).some(isUnmapped);
  if (lacksChunk || findings.some(ofKind("chunk")) || findings.some(isLossOf(TreeId.CHUNK_TREE))) {
    return "the chunk tree is damaged; try 'btrfs rescue chunk-recover'";
  }
  if (findings.some(ofKind("device-missing", "device-size"))) return "a device is missing or cut short";
  // Only the extent tree knows where the trees without a root item are.
  const hidesTrees = [TreeId.ROOT_TREE, TreeId.FS_TREE].some((id) =>
    findings.some((one) => isLossOf(id)(one) && one.tree === TreeId.ROOT_TREE),
  );
  return hidesTrees && findings.some(isLossOf(TreeId.EXTENT_TREE))
    ? `a part of the root tree is lost; ${TRY_AN_OLDER_ROOT}`
    : undefined;
}

class Repair {
  readonly changes: Change[] = [];
  /** Steps that run even without a finding. */
  private readonly requested = new Set<Mend>();
  /** What each step was last given. Being given the same again means that it cannot help. */
  private readonly tried = new Set<string>();

  constructor(
    private readonly filesystem: Filesystem,
    private readonly options: RepairOptions,
  ) {
    const { root, chunkRoot } = filesystem.superblock;
    const isFromBackup =
      filesystem.tree(TreeId.ROOT_TREE).root.bytenr !== root ||
      filesystem.tree(TreeId.CHUNK_TREE).root.bytenr !== chunkRoot;
    if (options.initExtentTree || isFromBackup) this.requested.add(rebuild);
    if (options.initChecksumTree) this.requested.add(computeAllChecksums);
  }

  /** Whether there was a step to take. */
  async takeStep(findings: readonly Finding[]): Promise<boolean> {
    const keepOff = reasonToKeepOff(this.filesystem, findings);
    for (const [number, step] of STEPS.entries()) {
      const own = findings.filter(step.handles);
      const attempt = `${number} ${own.map(({ message }) => message).join()}`;
      if (!this.requested.has(step.mend) && (own.length === 0 || this.tried.has(attempt))) continue;
      // A wrong chunk makes good copies look bad, and rewriting them would destroy whatever really lies there.
      if (step.mend === mendCopies && findings.some(ofKind("chunk"))) continue;
      const isTooEarly = step.mend !== rebuild && findings.some(isUnsound);
      if (!step.isInPlace && (keepOff || isTooEarly)) break;
      this.tried.add(attempt);
      this.requested.delete(step.mend);
      await this.run(step, own);
      return true;
    }
    if (keepOff) this.options.onWarning?.(`nothing more is mended, because ${keepOff}`);
    return false;
  }

  private async run({ mend, isInPlace }: Step, findings: readonly Finding[]): Promise<void> {
    const { filesystem, options } = this;
    if (!isInPlace) this.dropLog();
    const changes: Change[] = [];
    const roots = [TreeId.ROOT_TREE, TreeId.CHUNK_TREE].map((id) => ({ id, root: filesystem.tree(id).root }));
    try {
      await mend({ filesystem, job: options, say: (message, path) => changes.push({ message, path }) }, findings);
    } catch (error) {
      const isRefused = isInPlace && error instanceof BtrfsError && error.code === "unsupported";
      if (!isRefused && (!isUnreadable(error) || error.code === "io" || findings.length === 0)) throw error;
      options.onWarning?.(`a step of the repair was given up: ${(error as Error).message}`);
      filesystem.resetTrees();
      for (const { id, root } of roots) filesystem.tree(id).root = root;
      return;
    }
    for (const one of changes) this.note(one);
  }

  private note(change: Change): void {
    this.changes.push(change);
    this.options.onChange?.(change);
  }

  private dropLog(): void {
    const { filesystem } = this;
    if (filesystem.superblock.logRoot === 0) return;
    if (!this.options.mayDropLog?.()) {
      throw new BtrfsError(
        "busy",
        `${filesystem.name} has a log, which repair would drop; mounting it once replays the log`,
      );
    }
    Object.assign(filesystem.superblock, { logRoot: 0, logRootLevel: 0 });
    publishSuperblock(filesystem);
    this.note({ message: "dropped the log" });
  }
}

/** Each step is one commit, so a cut leaves the filesystem no worse than it was. */
export async function repairFilesystem(filesystem: Filesystem, options: RepairOptions = {}): Promise<RepairResult> {
  // A replacement is looked for in a tree that may be damaged. Each transaction looks again.
  requireWritable(filesystem, [...ALLOWED, "log", "replace"]);
  const isDump = hasFlag(filesystem.superblock.flags, SuperFlag.METADUMP | SuperFlag.METADUMP_V2);
  if (options.initChecksumTree && isDump) {
    throw new BtrfsError(
      "invalid-argument",
      `${filesystem.name} is a dump of metadata, with no data to compute checksums of`,
    );
  }
  const repair = new Repair(filesystem, options);
  const before = await checkFilesystem(filesystem, options);
  let after = before;
  for (let round = 0; round < MAX_ROUNDS && (await repair.takeStep(after.findings)); round++) {
    const { checkData, signal, onProgress } = options;
    after = await checkFilesystem(filesystem, { checkData, signal, onProgress });
  }
  return { before, changes: repair.changes, after };
}
