// Damages images on purpose. Never mount the result before it has been repaired and checked.
import {
  childSlot,
  compareKeys,
  entriesOf,
  locateCopies,
  setEntries,
  writeKey,
  writeSuperblock,
} from "@btrfs-toolbox/core";
import { openImage } from "@btrfs-toolbox/host";

/** Edits in place, with no regard for references or generations. Every block that it writes has a good checksum. */
class Damage {
  constructor(filesystem) {
    this.filesystem = filesystem;
  }

  /** The blocks from a tree's root down to the leaf where `key` belongs. */
  pathTo(treeId, key) {
    const tree = this.filesystem.tree(treeId);
    const path = [tree.rootBlock()];
    while (path.at(-1).level > 0) path.push(tree.child(path.at(-1), childSlot(path.at(-1), key)));
    return path;
  }

  leafOf(treeId, key) {
    return this.pathTo(treeId, key).at(-1).bytenr;
  }

  /** The first item of a tree that `matches(key, data)`, or that has the item type `matches`. */
  find(treeId, matches) {
    for (const { key, data } of this.filesystem.items(treeId)) {
      if (typeof matches === "number" ? key.type === matches : matches(key, data)) return key;
    }
    throw new Error(`tree ${treeId} has no such item`);
  }

  /** `edit` changes the bytes of a `TreeBlock`; every copy is then written. */
  editBlock(bytenr, edit) {
    const { blocks, volume, checksum } = this.filesystem;
    const block = blocks.readCopy(bytenr, 0);
    edit(block);
    checksum.seal(block.bytes);
    volume.write(block.bytes, bytenr);
    blocks.forget();
  }

  /** `edit` maps the items of the leaf where `key` belongs to new ones, which must fit. The parents' keys follow. */
  editLeaf(treeId, key, edit) {
    const path = this.pathTo(treeId, key);
    const entries = edit(entriesOf(path.at(-1))).sort((a, b) => compareKeys(a.key, b.key));
    const needed = entries.reduce(
      (total, { data }) => total + path.at(-1).slotSize + data.length,
      path[0].slotStart(0),
    );
    if (needed > this.filesystem.nodeSize) throw new Error("the leaf has no room for this damage");
    this.editBlock(path.pop().bytenr, (leaf) => setEntries(leaf, entries));
    for (const node of path.reverse()) {
      const slot = childSlot(node, key);
      this.editBlock(node.bytenr, ({ bytes }) => writeKey(bytes, node.slotStart(slot), entries[0].key));
      if (slot > 0) break;
    }
  }

  /** `edit` changes the item's data, or returns new data. */
  editItem(treeId, key, edit) {
    const data = Buffer.from(this.filesystem.tree(treeId).get(key));
    const result = edit(data);
    this.putItem(treeId, key, Buffer.isBuffer(result) ? result : data);
  }

  /** Sets fields of the structure that an item starts with: `setFields(5n, key, InodeItem, { nlink: 7 })`. */
  setFields(treeId, key, layout, fields) {
    this.editItem(treeId, key, (data) => layout.write(data, 0, fields));
  }

  putItem(treeId, key, data = Buffer.alloc(0)) {
    this.editLeaf(treeId, key, (items) => [...items.filter((item) => compareKeys(item.key, key) !== 0), { key, data }]);
  }

  /** Gives the data that it had. */
  removeItem(treeId, key) {
    const data = Buffer.from(this.filesystem.tree(treeId).get(key));
    this.editLeaf(treeId, key, (items) => items.filter((item) => compareKeys(item.key, key) !== 0));
    return data;
  }

  moveItem(treeId, key, changes) {
    this.putItem(treeId, { ...key, ...changes }, this.removeItem(treeId, key));
  }

  /** Sets fields in every copy of every member's superblock. */
  setSuperblock(fields) {
    for (const { device, superblock } of this.filesystem.members) {
      writeSuperblock(device, Object.assign(superblock, fields), this.filesystem.checksum);
    }
  }

  /** Inverts the byte at a logical address in the given mirrors, or in all. Checksums and parity stay as they were. */
  flip(logical, mirrors = undefined) {
    const { volume, blocks } = this.filesystem;
    for (const [mirror, location] of locateCopies(volume.chunkAt(logical), logical).entries()) {
      if (mirrors && !mirrors.includes(mirror)) continue;
      this.flipAt(location);
    }
    blocks.forget();
  }

  /** The same at `{ devid, physical }`. */
  flipAt(location) {
    const byte = Buffer.alloc(1);
    this.filesystem.volume.readAt(byte, location);
    this.filesystem.volume.writeAt(Buffer.of(~byte[0]), location);
  }
}

/** The editor for a filesystem that is already open for writing, perhaps on overlays. */
export const damageOf = (filesystem) => new Damage(filesystem);

/** Gives `action` an editor for the images, and passes on its result. */
export async function damage(images, action) {
  const filesystem = await openImage([images].flat(), { writable: true });
  try {
    return await action(new Damage(filesystem));
  } finally {
    filesystem.close();
  }
}
