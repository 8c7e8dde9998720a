// reiserfs keeps each attribute as a file: .reiserfs_priv/xattrs/OBJECT.GENERATION/NAME, the numbers in hexadecimal.
import { readU32, type Xattr } from "@btrfs-toolbox/core";
import { MAX_XATTR_VALUE, translateXattr } from "../source/attributes.ts";
import { ReiserObject } from "./object.ts";
import type { ObjectKey, ReiserTree } from "./tree.ts";

export const PRIVATE_DIRECTORY = Buffer.from(".reiserfs_priv");
const MAGIC = 0x52465841;
/** The magic and a hash. */
const HEADER_SIZE = 8;

export class XattrStore {
  private readonly directories = new Map<string, ObjectKey>();

  constructor(
    private readonly tree: ReiserTree,
    root: ReiserObject,
  ) {
    const hidden = this.child(root, PRIVATE_DIRECTORY);
    const store = hidden && this.child(hidden, Buffer.from("xattrs"));
    for (const { name, locality, id } of store?.entries() ?? []) {
      this.directories.set(name.toString("latin1"), { locality, id });
    }
  }

  of(owner: ReiserObject): Xattr[] {
    const key = this.directories.get(`${owner.key.id.toString(16)}.${owner.generation.toString(16)}`.toUpperCase());
    if (!key) return [];
    return Array.from(new ReiserObject(this.tree, key).entries(), (entry) => {
      const contents = new ReiserObject(this.tree, entry).contents();
      const bytes =
        contents.size >= HEADER_SIZE && contents.size <= HEADER_SIZE + MAX_XATTR_VALUE && contents.readAll();
      if (!bytes || readU32(bytes, 0) !== MAGIC) throw owner.damage("has a malformed attribute");
      return translateXattr(entry.name, bytes.subarray(HEADER_SIZE), (what) => owner.damage(what));
    });
  }

  private child(directory: ReiserObject, name: Buffer): ReiserObject | undefined {
    for (const entry of directory.entries()) if (entry.name.equals(name)) return new ReiserObject(this.tree, entry);
    return undefined;
  }
}
