// Inodes against their items. A subtree is summed up once, and the summary serves every snapshot that shares it.
import {
  FileType,
  fileTypeOf,
  Incompat,
  InodeFlag,
  ItemType,
  inodeKey,
  inodeLinks,
  isFileTree,
  Mode,
  makeKey,
  modeType,
  ObjectId,
  readU32,
  showTree,
  type TreeBlock,
  TreeId,
} from "@btrfs-toolbox/core";
import type { FindingKind } from "../finding.ts";
import { mix, mixField, mixNumber, type RangeTable } from "../in-place.ts";
import type { Inspection } from "../inspection.ts";
import { InodeTally, Seen } from "./inode-tally.ts";
import { hasInodeNumber } from "./items.ts";
import { type BrokenName, findBrokenNames, reportNames } from "./names.ts";

interface InodeFlaw {
  readonly kind: FindingKind;
  readonly inode: bigint;
  readonly text: string;
  readonly expected?: number;
}

export class FilesSummary {
  /** The first and last inodes may go on in the neighbouring subtrees. With only one, there is no `last`. */
  first?: InodeTally;
  last?: InodeTally;
  // The rest is about the inodes in between.
  names = 0;
  /** A fingerprint of which directory is in which. */
  hierarchy = 0;
  readonly flaws: InodeFlaw[] = [];
  /** Inodes with a link count of 0. */
  readonly unlinked: bigint[] = [];
  /** Directories whose parent has no lower number. Every loop has one. */
  readonly moved: bigint[] = [];
}

const NODATASUM = Number(InodeFlag.NODATASUM);

type Complain = (kind: FindingKind, text: string, expected?: number) => void;

function judgeLinks({ inode, links, nlink, mode, seen }: InodeTally, complain: Complain): void {
  if (inode === ObjectId.ROOT_DIR && (seen & Seen.OWN_PARENT) === 0)
    complain("unreachable", "lacks its '..' reference");
  else if (links === 0) complain("unreachable", "has no name");
  else if (modeType(mode) === Mode.DIR && links > 1) complain("directory-links", `is a directory with ${links} names`);
  else if (links !== nlink) complain("link-count", `has a link count of ${nlink}, but ${links} names`, links);
}

export class InodeCheck {
  /** Whether some preallocated range has checksums. */
  hasSummedPrealloc = false;
  private readonly needsHoleItems: boolean;
  /** Hierarchies that were found to have no loop. */
  private readonly loopless = new Set<number>();
  /** By what they leave of a tree's sum. Snapshots that share the damage share the search for it. */
  private readonly brokenNames = new Map<number, BrokenName[]>();

  constructor(
    private readonly inspection: Inspection,
    private readonly checksums: RangeTable,
  ) {
    this.needsHoleItems = !inspection.filesystem.hasIncompat(Incompat.NO_HOLES);
  }

  summarize(leaf: TreeBlock, tree: bigint): FilesSummary | undefined {
    if (!isFileTree(tree)) return undefined;
    const summary = new FilesSummary();
    const { bytes } = leaf;
    const { sectorSize } = this.inspection.filesystem;
    let tally: InodeTally | undefined;
    for (let slot = 0, count = leaf.count, low = -1, high = -1; slot < count; slot++) {
      const at = leaf.slotStart(slot);
      if (readU32(bytes, at) !== low || readU32(bytes, at + 4) !== high) {
        low = readU32(bytes, at);
        high = readU32(bytes, at + 4);
        tally = hasInodeNumber(bytes, at) ? new InodeTally(leaf.objectidAt(slot), mixField(0, bytes, at)) : undefined;
        if (tally) this.startInode(summary, tally);
      }
      tally?.addItem(leaf, slot, sectorSize, this.checksums);
    }
    return summary;
  }

  join(parts: readonly FilesSummary[]): FilesSummary {
    const whole = new FilesSummary();
    for (const part of parts) {
      const open = whole.last ?? whole.first;
      if (part.first && open?.inode === part.first.inode) open.append(part.first);
      else if (part.first) this.startInode(whole, part.first.copy());
      if (part.last) this.startInode(whole, part.last.copy());
      whole.names = (whole.names + part.names) | 0;
      whole.hierarchy = (whole.hierarchy + part.hierarchy) | 0;
      for (const flaw of part.flaws) whole.flaws.push(flaw);
      for (const inode of part.unlinked) whole.unlinked.push(inode);
      for (const inode of part.moved) whole.moved.push(inode);
    }
    return whole;
  }

  /** Reports on a whole tree. */
  finish(tree: bigint, summary: FilesSummary): void {
    const { inspection } = this;
    const whole = this.join([summary]);
    for (const tally of [whole.first, whole.last]) if (tally) this.judge(whole, tally);
    if (whole.first?.inode !== ObjectId.ROOT_DIR) {
      whole.flaws.push({ kind: "inode-missing", inode: ObjectId.ROOT_DIR, text: "has no inode item" });
    }
    for (const inode of whole.unlinked) {
      if (inspection.get(tree, makeKey(ObjectId.ORPHAN, ItemType.ORPHAN_ITEM, inode))) continue;
      whole.flaws.push({ kind: "unreachable", inode, text: "has no name, and is not marked for deletion" });
    }
    if (!this.loopless.has(whole.hierarchy)) {
      const looped = this.findLoops(tree, whole.moved);
      if (looped.length === 0) this.loopless.add(whole.hierarchy);
      for (const inode of looped)
        whole.flaws.push({ kind: "unreachable", inode, text: "is a directory inside itself" });
    }
    for (const { kind, inode, text, expected } of whole.flaws) {
      const place = { tree, key: inodeKey(inode), expected: expected === undefined ? undefined : BigInt(expected) };
      inspection.report(kind, `inode ${inode} of ${showTree(tree)} ${text}`, place);
    }
    if (whole.names === 0) return;
    const broken = this.brokenNames.get(whole.names) ?? findBrokenNames(inspection.filesystem, tree);
    this.brokenNames.set(whole.names, broken);
    reportNames(inspection, tree, broken);
  }

  private startInode(summary: FilesSummary, tally: InodeTally): void {
    if (summary.last) this.judge(summary, summary.last);
    if (summary.first) summary.last = tally;
    else summary.first = tally;
  }

  private judge(summary: FilesSummary, tally: InodeTally): void {
    const { inode, mode, fingerprint } = tally;
    const complain: Complain = (kind, text, expected) => summary.flaws.push({ kind, inode, text, expected });
    const fileType = fileTypeOf(mode);
    summary.names = (summary.names + tally.names + tally.typed) | 0;
    if (!tally.has(Seen.INODE_ITEM)) {
      complain("inode-missing", "has no inode item");
      return;
    }
    // The kernel deletes an inode item by item, so what is left of one need not add up.
    if (tally.nlink === 0 && tally.links === 0) {
      summary.unlinked.push(inode);
      return;
    }
    judgeLinks(tally, complain);
    if (fileType === FileType.UNKNOWN) return;
    const hasContents = fileType === FileType.FILE || fileType === FileType.SYMLINK;
    if (fileType !== FileType.DIR && (tally.has(Seen.ENTRIES) || inode === ObjectId.ROOT_DIR)) {
      complain("inode-mode", `is used as a directory, but has the mode 0${mode.toString(8)}`);
    } else if (!hasContents && tally.has(Seen.EXTENTS)) {
      complain("inode-mode", `has file extents, but the mode 0${mode.toString(8)}`);
    } else if (fileType === FileType.SYMLINK && tally.has(Seen.STORED)) {
      complain("inode-mode", "is a symlink, but has the extents of a file");
    } else if (hasContents) this.judgeContents(tally, complain);
    else if (fileType === FileType.DIR) {
      const { size, nameBytes, parent } = tally;
      if (size !== nameBytes)
        complain("directory-size", `has the size ${size}, but its names make ${nameBytes}`, nameBytes);
      summary.hierarchy = (summary.hierarchy + mixNumber(mix(fingerprint, 0), parent)) | 0;
      if (parent >= inode && inode !== ObjectId.ROOT_DIR) summary.moved.push(inode);
    }
  }

  private judgeContents(tally: InodeTally, complain: Complain): void {
    const { nbytes, extentBytes, size } = tally;
    if (nbytes !== extentBytes) {
      complain("inode-bytes", `says that it takes ${nbytes} bytes, but its extents take ${extentBytes}`, extentBytes);
    }
    this.hasSummedPrealloc ||= tally.has(Seen.SUMMED_PREALLOC);
    if (tally.has(Seen.OVERLAP)) complain("file-overlap", "has extents that overlap");
    const gap = tally.extentsStart > 0 ? 0 : Math.min(tally.firstGap, tally.extentsEnd);
    if (modeType(tally.mode) === Mode.SYMLINK && gap === 0) complain("file-gap", "is a symlink without a target");
    else if (this.needsHoleItems && gap < size) complain("file-gap", `has neither an extent nor a hole at byte ${gap}`);
    // Old converters stored a NUL after the target, and did not count it.
    const isMissized =
      modeType(tally.mode) === Mode.SYMLINK && gap > 0 && size !== extentBytes && size !== extentBytes - 1;
    if (isMissized)
      complain("symlink-size", `is a symlink of size ${size}, but its target has ${extentBytes} bytes`, extentBytes);
    if ((tally.flags & NODATASUM) === 0) {
      const isKnown = this.inspection.isWhole(TreeId.CSUM_TREE);
      if (isKnown && tally.has(Seen.WITHOUT_CHECKSUMS)) complain("file-checksums", "has data without checksums");
    } else if (tally.has(Seen.COMPRESSED))
      complain("file-checksums", "is marked to have no checksums, which compressed data needs");
    else if (tally.has(Seen.WITH_CHECKSUMS)) complain("file-checksums", "is marked to have no checksums, but has some");
  }

  /** One directory of each loop. */
  private findLoops(tree: bigint, suspects: readonly bigint[]): bigint[] {
    const reachedFrom = new Map<bigint, bigint>();
    const looped: bigint[] = [];
    for (const suspect of suspects) {
      let inode: bigint | undefined = suspect;
      if (reachedFrom.has(suspect)) continue;
      while (inode !== undefined && inode !== ObjectId.ROOT_DIR && !reachedFrom.has(inode)) {
        reachedFrom.set(inode, suspect);
        inode = inodeLinks(this.inspection, { tree, inode }).next().value?.parent;
      }
      if (inode !== undefined && reachedFrom.get(inode) === suspect) looped.push(inode);
    }
    return looped;
  }
}
