import { ObjectId, type RootLink, type Uuid } from "../format/index.ts";
import type { ItemLog, ItemVisitor } from "./item-log.ts";
import type { PathRule } from "./path-rules.ts";
import { NumberTable } from "./table.ts";
import type { LeafPacker } from "./tree-writer.ts";

/** An inode's items are three stretches of the log, since each is complete at another time. */
export const Stretch = { INODE_AND_NAMES: 0, ATTRIBUTES_AND_ENTRIES: 2, EXTENTS: 4 } as const;
const STRETCHES = Object.values(Stretch);

export const TOP_DIRECTORY = Number(ObjectId.ROOT_DIR);

export interface SubvolumeFacts extends NonNullable<PathRule["subvolume"]> {
  readonly id: bigint;
  readonly uuid?: Uuid;
  readonly link?: RootLink & { readonly parent: bigint };
}

/** The inodes of a new subvolume. */
export class FileTree {
  private readonly inodes = new NumberTable(2 * STRETCHES.length);

  constructor(
    readonly facts: SubvolumeFacts,
    private readonly log: ItemLog,
  ) {}

  get inodeCount(): number {
    return this.inodes.rows;
  }

  newInode(): number {
    return TOP_DIRECTORY + this.inodes.add();
  }

  /** By default, the stretch is all that was logged since `start`. */
  assign(inode: number, stretch: number, start: number, end = this.log.length): void {
    this.inodes.set(inode - TOP_DIRECTORY, stretch, start);
    this.inodes.set(inode - TOP_DIRECTORY, stretch + 1, end);
  }

  replay(inode: number, stretch: number, visit: ItemVisitor): void {
    const row = inode - TOP_DIRECTORY;
    this.log.replay(this.inodes.get(row, stretch), this.inodes.get(row, stretch + 1), visit);
  }

  produce(packer: LeafPacker): void {
    let inode = TOP_DIRECTORY;
    const visit: ItemVisitor = (type, offset, bytes, from, size) => {
      const at = packer.add(inode, type, offset, size);
      if (!packer.isCounting) packer.bytes.set(new Uint8Array(bytes.buffer, bytes.byteOffset + from, size), at);
    };
    for (; inode < TOP_DIRECTORY + this.inodes.rows; inode++) {
      for (const stretch of STRETCHES) this.replay(inode, stretch, visit);
    }
  }
}
