// Reads every copy of a tree block, and reports those that are wrong.
import {
  BlockError,
  type BlockPointer,
  type Chunk,
  childKeysFlaw,
  type Flaw,
  type FlawKind,
  identityFlaw,
  isUnreadable,
  itemsFlaw,
  layoutFlaw,
  pointerFlaw,
  showBlock,
  showKey,
  TreeBlock,
  type Volume,
} from "@btrfs-toolbox/core";
import { type Inspection, ifReadable } from "../inspection.ts";

/** A pointer to a block: a slot of a node, or a root item or superblock where there is no `parent`. */
export interface Edge extends BlockPointer {
  readonly tree: bigint;
  readonly parent?: TreeBlock;
  readonly slot: number;
}

/** Each mirror. With parity: the data itself, what P makes of it, and what Q makes of it. */
export function distinctCopies({ profile, stripes }: Chunk): number[] {
  if (profile.parity === 2) return [0, 1, stripes.length - 1];
  return [0, 1, 2, 3].slice(0, profile.copies + profile.parity);
}

export function isRebuilt({ profile }: Chunk, copy: number): boolean {
  return profile.parity > 0 && copy > 0;
}

export function showCopy(chunk: Chunk, copy: number): string {
  return isRebuilt(chunk, copy) ? `what parity ${copy === 1 ? "P" : "Q"} makes` : `copy ${copy + 1}`;
}

/** Gives the reason if it cannot be read, and "absent" if its device is. */
export function tryReadCopy(volume: Volume, into: Buffer, logical: number, copy: number): string | undefined {
  try {
    volume.readCopy(into, logical, copy);
    return undefined;
  } catch (error) {
    if (!isUnreadable(error)) throw error;
    return error.code === "missing-device" ? "absent" : error.message;
  }
}

const HEADER_FLAWS: readonly FlawKind[] = ["generation", "level"];

export class CopyReader {
  private readonly spare: Buffer;

  constructor(private readonly inspection: Inspection) {
    this.spare = Buffer.allocUnsafeSlow(inspection.filesystem.nodeSize);
  }

  /** A flawless copy, in `into`; or else what can be saved of the block; or else nothing. */
  read(edge: Edge, into: Buffer): TreeBlock | undefined {
    const { volume, blocks } = this.inspection.filesystem;
    const { bytenr, tree } = edge;
    // Repair puts blocks that it has mended there.
    if (blocks.dirty.has(bytenr)) return blocks.dirty.get(bytenr);
    const chunk = volume.findChunk(bytenr);
    if (!chunk) return this.salvage(edge, { kind: "address", text: "lies in no chunk" });
    const flaws = new Map<number, Flaw>();
    let good: TreeBlock | undefined;
    for (const copy of distinctCopies(chunk)) {
      const bytes = good ? this.spare : into;
      const failure = tryReadCopy(volume, bytes, bytenr, copy);
      if (failure === "absent" || (good && !failure && bytes.equals(into))) continue;
      const block = new TreeBlock(bytes);
      const flaw: Flaw | undefined = failure
        ? { kind: "checksum", text: `cannot be read: ${failure}` }
        : this.flawOf(block, edge);
      if (flaw || good) flaws.set(copy, flaw ?? { kind: "checksum", text: "differs from the first" });
      else good = block;
    }
    if (!good) {
      const sealed = [...flaws.values()].find(({ kind }) => kind !== "checksum");
      return this.salvage(
        edge,
        sealed ?? [...flaws.values()][0] ?? { kind: "address", text: "is on a missing device" },
      );
    }
    for (const [copy, flaw] of flaws) {
      const message = `${showCopy(chunk, copy)} of ${showBlock(bytenr, tree)} ${flaw.text}`;
      this.inspection.report(isRebuilt(chunk, copy) ? "block-parity" : "block-copy", message, {
        tree,
        block: bytenr,
        copy,
      });
    }
    return good;
  }

  private flawOf(block: TreeBlock, edge: Edge): Flaw | undefined {
    const { checksum, fsids, tolerance } = this.inspection.filesystem.blocks;
    return (
      identityFlaw(block, edge.bytenr, checksum, tolerance.fsid ? undefined : fsids) ??
      pointerFlaw(block, edge) ??
      layoutFlaw(block) ??
      (edge.parent && childKeysFlaw(block, edge.parent, edge.slot)) ??
      itemsFlaw(block)
    );
  }

  private salvage(edge: Edge, flaw: Flaw): TreeBlock | undefined {
    const { inspection } = this;
    const { blocks } = inspection.filesystem;
    const { tree, bytenr, parent, slot } = edge;
    const block = ifReadable(() => (parent ? blocks.readChild(parent, slot, tree) : blocks.read(edge, tree)));
    const { message } = new BlockError(tree, bytenr, flaw);
    if (block) {
      inspection.report(HEADER_FLAWS.includes(flaw.kind) ? "block-header" : "block-layout", message, {
        tree,
        block: bytenr,
      });
      return block;
    }
    inspection.incomplete.add(tree);
    const loss = parent ? `its items, from ${showKey(parent.keyAt(slot))} on, are lost` : "the tree is lost";
    inspection.report("block-lost", `${message}; ${loss}`, { tree, block: bytenr });
    return undefined;
  }
}
