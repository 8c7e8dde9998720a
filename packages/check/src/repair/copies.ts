// Rewrites bad copies in place from good ones. Only bytes that are already wrong are written.
import { locateCopies, publishSuperblock, readData, requireOverwritable } from "@btrfs-toolbox/core";
import type { Finding } from "../finding.ts";
import { distinctCopies, tryReadCopy } from "../walk/copies.ts";
import type { Mend, Workshop } from "./step.ts";

const AT_A_TIME = 2 ** 20;

/** Gives the right bytes of each finding's block or data, a piece at a time. */
function* goodPieces({ filesystem }: Workshop, finding: Finding, all: readonly Finding[]): Generator<[number, Buffer]> {
  const { volume, nodeSize } = filesystem;
  const { block, logical = 0, length = 0 } = finding;
  if (block !== undefined) {
    const bytes = Buffer.alloc(nodeSize);
    const isGood = (copy: number): boolean =>
      !all.some((other) => other.block === block && other.copy === copy) && !tryReadCopy(volume, bytes, block, copy);
    if (distinctCopies(volume.chunkAt(block)).some(isGood)) yield [block, bytes];
  }
  for (let done = 0; done < length; done += AT_A_TIME) {
    const bytes = Buffer.alloc(Math.min(AT_A_TIME, length - done));
    readData(filesystem, bytes, logical + done);
    yield [logical + done, bytes];
  }
}

/** Parity is made from the rest of its row, so it waits until no copy in the row is known to be bad. */
export const mendCopies: Mend = (workshop, findings) => {
  const { volume, sectorSize, blocks } = workshop.filesystem;
  requireOverwritable(workshop.filesystem, "mending a bad copy", "a balance rewrites it from a good one");
  const mirrors = findings.filter(({ kind }) => kind.endsWith("-copy"));
  const byBlock = new Map<number | undefined, Finding[]>();
  for (const finding of findings) {
    if (finding.block !== undefined) byBlock.set(finding.block, [...(byBlock.get(finding.block) ?? []), finding]);
  }
  for (const finding of mirrors.length > 0 ? mirrors : findings) {
    for (const [start, bytes] of goodPieces(workshop, finding, byBlock.get(finding.block) ?? [])) {
      if (mirrors.length === 0) volume.write(bytes, start);
      for (let at = 0; mirrors.length > 0 && at < bytes.length; at += sectorSize) {
        const location = locateCopies(volume.chunkAt(start + at), start + at)[finding.copy ?? 0];
        if (location) volume.writeAt(bytes.subarray(at, at + sectorSize), location);
      }
    }
    const what = finding.block === undefined ? `the data at ${finding.logical}` : `block ${finding.block}`;
    const part = mirrors.length > 0 ? `copy ${(finding.copy ?? 0) + 1}` : "the parity";
    workshop.say(`rewrote ${part} of ${what}`, finding.path);
  }
  volume.flush();
  blocks.forget();
};

export const mendSuperblockCopies: Mend = ({ filesystem, say }) => {
  publishSuperblock(filesystem);
  say("rewrote every copy of the superblock");
};
