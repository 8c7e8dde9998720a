import type { Checksum } from "../checksum/index.ts";
import { BtrfsError, isUnreadable } from "../errors.ts";
import { type BlockPointer, TreeBlock, type Uuid } from "../format/index.ts";
import { MiB } from "../numbers.ts";
import type { Volume } from "../volume/index.ts";
import {
  BlockError,
  childKeysFlaw,
  type Flaw,
  identityFlaw,
  itemsFlaw,
  layoutFlaw,
  pointerFlaw,
  showBlock,
} from "./validate.ts";

/** Damage that a rescuing or mending reader reads past. A copy without it is still preferred. */
export interface Tolerance {
  readonly generation?: boolean;
  readonly fsid?: boolean;
  /** Whoever sets this checks an item's shape before reading its fields in place. */
  readonly itemShape?: boolean;
}

const CACHE_BYTES = 32 * MiB;

/** Reads tree blocks from the first good copy, validates each once, and caches the recent ones. */
export class BlockReader {
  /** The filesystem's metadata UUID, and those of its seeds. */
  readonly fsids = new Set<Uuid>();
  /** Blocks that a transaction has made and not yet written. They are served as they are. */
  readonly dirty = new Map<number, TreeBlock>();
  private recent = new Map<number, TreeBlock>();
  private older = new Map<number, TreeBlock>();

  constructor(
    readonly volume: Volume,
    readonly nodeSize: number,
    public checksum: Checksum,
    readonly tolerance: Tolerance = {},
  ) {}

  /** `tree` is for messages. */
  read(pointer: BlockPointer, tree?: bigint): TreeBlock {
    return this.fetch(pointer, tree, () => undefined);
  }

  readChild(parent: TreeBlock, slot: number, tree?: bigint): TreeBlock {
    const pointer = {
      bytenr: parent.childAt(slot),
      level: parent.level - 1,
      generation: parent.childGenerationAt(slot),
    };
    return this.fetch(pointer, tree, (block) => childKeysFlaw(block, parent, slot));
  }

  /** One copy, neither validated nor cached. */
  readCopy(bytenr: number, copy: number): TreeBlock {
    const bytes = Buffer.allocUnsafeSlow(this.nodeSize);
    this.volume.readCopy(bytes, bytenr, copy);
    return new TreeBlock(bytes);
  }

  /** Caches a block that is known to be what the devices hold. */
  remember(bytenr: number, block: TreeBlock): void {
    if (this.recent.size * this.nodeSize >= CACHE_BYTES / 2) {
      this.older = this.recent;
      this.recent = new Map();
    }
    this.recent.set(bytenr, block);
  }

  /** Drops one block from the cache, or all. */
  forget(bytenr?: number): void {
    for (const cache of [this.recent, this.older]) {
      if (bytenr === undefined) cache.clear();
      else cache.delete(bytenr);
    }
  }

  private fetch(
    pointer: BlockPointer,
    tree: bigint | undefined,
    keysFlaw: (block: TreeBlock) => Flaw | undefined,
  ): TreeBlock {
    const { bytenr } = pointer;
    const dirty = this.dirty.get(bytenr);
    if (dirty) return dirty;
    const relaxed = this.tolerance.generation ? { bytenr, level: pointer.level } : pointer;
    const cached = this.recent.get(bytenr) ?? this.older.get(bytenr);
    const block =
      cached && !pointerFlaw(cached, relaxed) && !keysFlaw(cached)
        ? cached
        : this.load(pointer, relaxed, tree, keysFlaw);
    this.remember(bytenr, block);
    return block;
  }

  private load(
    pointer: BlockPointer,
    relaxed: BlockPointer,
    tree: bigint | undefined,
    keysFlaw: (block: TreeBlock) => Flaw | undefined,
  ): TreeBlock {
    const { bytenr } = pointer;
    const bytes = Buffer.allocUnsafeSlow(this.nodeSize);
    let tolerable: TreeBlock | undefined;
    try {
      return this.volume.readVerified(bytes, bytenr, () => {
        const block = new TreeBlock(bytes);
        const fatal =
          identityFlaw(block, bytenr, this.checksum, this.tolerance.fsid ? undefined : this.fsids) ??
          pointerFlaw(block, relaxed) ??
          layoutFlaw(block) ??
          keysFlaw(block);
        if (fatal) throw new BlockError(tree, bytenr, fatal);
        const badItem = itemsFlaw(block);
        const flaw = badItem ?? pointerFlaw(block, pointer);
        if (!flaw) return block;
        if (!badItem || this.tolerance.itemShape) tolerable ??= new TreeBlock(Buffer.from(bytes));
        throw new BlockError(tree, bytenr, flaw);
      });
    } catch (error) {
      if (!isUnreadable(error)) throw error;
      if (tolerable) return tolerable;
      if (error instanceof BlockError) throw error;
      throw new BtrfsError(error.code, `cannot read ${showBlock(bytenr, tree)}: ${error.message}`, { cause: error });
    }
  }
}
