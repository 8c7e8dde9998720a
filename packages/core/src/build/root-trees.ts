// The items of the trees that describe other trees: the root, UUID and quota trees.
import { nameHash } from "../checksum/index.ts";
import {
  compareKeys,
  encodeDirEntry,
  encodeInodeRef,
  encodeRootLink,
  FileType,
  hasFlag,
  Incompat,
  InodeFlag,
  InodeItem,
  type Item,
  ItemType,
  Mode,
  makeKey,
  ObjectId,
  QgroupInfo,
  QgroupLimit,
  QgroupStatus,
  QgroupStatusFlag,
  RootFlag,
  RootItem,
  type Timestamp,
  TreeId,
  U64_MAX,
  u64,
  uuidKey,
} from "../format/index.ts";
import { sum } from "../numbers.ts";
import type { DataExtents, QuotaUsage } from "./data-extents.ts";
import type { SubvolumeFacts } from "./file-tree.ts";
import type { Plan } from "./plan.ts";
import { BUILD_GENERATION, type BuildSettings } from "./settings.ts";
import type { LeafPacker, PlacedTree } from "./tree-writer.ts";

const generation = BUILD_GENERATION;
const DEFAULT_NAME = Buffer.from("default");
const DIRECTORY = { generation, nlink: 1, mode: Mode.DIR | 0o755 };

function putSorted(packer: LeafPacker, items: Item[]): void {
  for (const { key, data } of items.sort((a, b) => compareKeys(a.key, b.key))) packer.put(key, data);
}

export function topOf({ levels }: PlacedTree): { bytenr: number; level: number } {
  return { bytenr: levels.at(-1)?.[0] as number, level: levels.length - 1 };
}

const bytesOf = ({ levels }: PlacedTree, nodeSize: number): number => nodeSize * sum(levels, (level) => level.length);

function rootItem(tree: PlacedTree, nodeSize: number, subvolume: SubvolumeFacts | undefined, now: Timestamp): Buffer {
  const bytesUsed = BigInt(bytesOf(tree, nodeSize));
  const item = RootItem.encode({ ...topOf(tree), generation, generationV2: generation, bytesUsed, refs: 1 });
  if (!subvolume) return item;
  InodeItem.write(item, 0, { ...DIRECTORY, size: 3n, nbytes: BigInt(nodeSize), flags: InodeFlag.ROOT_ITEM_INIT });
  const { uuid, readOnly } = subvolume;
  RootItem.write(item, 0, { rootDirId: ObjectId.ROOT_DIR, flags: readOnly ? RootFlag.RDONLY : 0n });
  if (uuid) RootItem.write(item, 0, { uuid, ctransid: generation, otransid: generation, ctime: now, otime: now });
  return item;
}

/** The root tree's one directory, whose one entry leads to the default subvolume. */
function rootDirectory(defaultId: bigint, now: Timestamp): Item[] {
  const directory = ObjectId.ROOT_TREE_DIR;
  const location = makeKey(defaultId, ItemType.ROOT_ITEM, U64_MAX);
  const ref = (id: bigint, name: Buffer): Item => ({
    key: makeKey(id, ItemType.INODE_REF, directory),
    data: encodeInodeRef({ parent: directory, index: 0n, name }),
  });
  return [
    {
      key: makeKey(directory, ItemType.INODE_ITEM),
      data: InodeItem.encode({ ...DIRECTORY, atime: now, ctime: now, mtime: now, otime: now }),
    },
    {
      key: makeKey(directory, ItemType.DIR_ITEM, nameHash(DEFAULT_NAME)),
      data: encodeDirEntry({ location, transid: 0n, type: FileType.DIR, name: DEFAULT_NAME }),
    },
    ref(directory, Buffer.from("..")),
    ref(TreeId.FS_TREE, DEFAULT_NAME),
  ];
}

export function rootTree(packer: LeafPacker, plan: Plan, settings: BuildSettings, subvolumes: SubvolumeFacts[]): void {
  const now = settings.clock.now();
  const items = rootDirectory(subvolumes.find(({ isDefault }) => isDefault)?.id ?? TreeId.FS_TREE, now);
  const byId = new Map(subvolumes.map((subvolume) => [subvolume.id, subvolume]));
  for (const [id, tree] of plan.trees) {
    if (id === TreeId.ROOT_TREE || id === TreeId.CHUNK_TREE) continue;
    items.push({ key: makeKey(id, ItemType.ROOT_ITEM), data: rootItem(tree, settings.nodeSize, byId.get(id), now) });
  }
  for (const { id, link } of subvolumes) {
    if (!link) continue;
    const data = encodeRootLink(link);
    items.push({ key: makeKey(link.parent, ItemType.ROOT_REF, id), data });
    items.push({ key: makeKey(id, ItemType.ROOT_BACKREF, link.parent), data });
  }
  putSorted(packer, items);
}

export function uuidTree(packer: LeafPacker, subvolumes: readonly SubvolumeFacts[]): void {
  const items = subvolumes.flatMap(({ id, uuid }) => {
    const data = Buffer.alloc(u64.size);
    u64.write(data, 0, id);
    return uuid ? [{ key: uuidKey(uuid), data }] : [];
  });
  putSorted(packer, items);
}

/** `ids` ascend. The figures are exact, so no rescan is needed. */
export function quotaTree(
  packer: LeafPacker,
  plan: Plan,
  settings: BuildSettings,
  ids: bigint[],
  data: DataExtents,
): void {
  const isSimple = hasFlag(settings.incompat, Incompat.SIMPLE_QUOTA);
  const flags = QgroupStatusFlag.ON | (isSimple ? QgroupStatusFlag.SIMPLE_MODE : 0n);
  const status = QgroupStatus.encode({ version: 1n, generation, flags, enableGeneration: isSimple ? generation : 0n });
  packer.put(makeKey(0, ItemType.QGROUP_STATUS), status);
  const usage = new Map<number, QuotaUsage>();
  for (const id of ids) {
    const bytes = bytesOf(plan.trees.get(id) as PlacedTree, settings.nodeSize);
    usage.set(Number(id), { referenced: bytes, exclusive: bytes });
  }
  if (!packer.isCounting) data.charge(usage);
  for (const [id, charged] of usage) {
    const [referenced, exclusive] = [BigInt(charged.referenced), BigInt(charged.exclusive)];
    const info = {
      generation,
      referenced,
      referencedCompressed: referenced,
      exclusive,
      exclusiveCompressed: exclusive,
    };
    packer.put(makeKey(0, ItemType.QGROUP_INFO, id), QgroupInfo.encode(info));
  }
  for (const id of ids) packer.add(0, ItemType.QGROUP_LIMIT, id, QgroupLimit.size);
}
