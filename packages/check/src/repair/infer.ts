// What an inode must have been, from the items that mention it.
import {
  decodeDirEntries,
  FileExtentType,
  fileTypeOf,
  findItem,
  firstItem,
  InlineExtent,
  type InodeId,
  ItemType,
  inodeLinks,
  keysOf,
  lookUp,
  Mode,
  makeKey,
  ObjectId,
  type TreeReader,
} from "@btrfs-toolbox/core";

function typeInDirectory(reader: TreeReader, id: InodeId): number | undefined {
  for (const { parent, name, index } of inodeLinks(reader, id)) {
    const indexed = findItem(reader, id.tree, makeKey(parent, ItemType.DIR_INDEX, index));
    const entries = [
      lookUp(reader, { tree: id.tree, inode: parent }, name),
      ...(indexed ? decodeDirEntries(indexed.data) : []),
    ];
    const entry = entries.find((one) => one?.location.objectid === id.inode);
    if (entry) return Object.values(Mode).find((mode) => fileTypeOf(mode) === entry.type);
  }
  return undefined;
}

function holdsOnlyTarget(reader: TreeReader, { tree, inode }: InodeId): boolean {
  return [...reader.items(tree, keysOf(inode, ItemType.EXTENT_DATA))].every(
    ({ data }) => InlineExtent.get.type(data) === FileExtentType.INLINE && InlineExtent.get.compression(data) === 0,
  );
}

/** Permissions that can be believed are kept. Otherwise only the owner gets any. */
export function inferMode(reader: TreeReader, id: InodeId, stated = 0): number {
  const has = (first: number, last = first): boolean =>
    Boolean(firstItem(reader, id.tree, keysOf(id.inode, first, last)));
  let type = typeInDirectory(reader, id) ?? Mode.FILE;
  const hasContents = has(ItemType.EXTENT_DATA);
  if (type === Mode.SYMLINK ? !hasContents || !holdsOnlyTarget(reader, id) : hasContents) type = Mode.FILE;
  if (id.inode === ObjectId.ROOT_DIR || (!hasContents && has(ItemType.DIR_ITEM, ItemType.DIR_INDEX))) type = Mode.DIR;
  const fallback = id.inode === ObjectId.ROOT_DIR ? 0o755 : type === Mode.DIR ? 0o700 : 0o600;
  return type | ((stated <= 0o177777 && stated & 0o7777) || fallback);
}
