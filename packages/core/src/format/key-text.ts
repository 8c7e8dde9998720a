// Keys as dumps print them, with names for the numbers that have one. Scripts parse this form.
import { ItemType, type Key, ObjectId, TreeId, U64_MAX } from "./key.ts";
import { showQgroupId } from "./qgroup.ts";

const { ROOT_TREE_DIR, BALANCE, ORPHAN, EXTENT_CSUM, FREE_SPACE, FREE_INO, CSUM_CHANGE, MULTIPLE } = ObjectId;
const NAMED_IDS = {
  ...TreeId,
  ROOT_TREE_DIR,
  BALANCE,
  ORPHAN,
  EXTENT_CSUM,
  FREE_SPACE,
  FREE_INO,
  CSUM_CHANGE,
  MULTIPLE,
};

const ID_NAMES = new Map<bigint, string>([
  ...Object.entries(NAMED_IDS).map(([name, id]) => [id, name] as const),
  [TreeId.TREE_LOG_FIXUP, "LOG_FIXUP"],
  [U64_MAX, "-1"],
]);
const TYPE_NAMES = new Map<number, string>(Object.entries(ItemType).map(([name, type]) => [type, name]));

const isUuidKey = (type: number): boolean =>
  type === ItemType.UUID_KEY_SUBVOL || type === ItemType.UUID_KEY_RECEIVED_SUBVOL;
const uuidHalf = (half: bigint): string => `0x${half.toString(16).padStart(16, "0")}`;

/** `type` is that of the key in which the id stands, if any. */
export function objectidText(id: bigint, type = 0): string {
  if (type === ItemType.PERSISTENT_ITEM) return id === ObjectId.DEV_STATS ? "DEV_STATS" : String(id);
  if (type === ItemType.DEV_EXTENT) return String(id);
  if (type === ItemType.QGROUP_RELATION) return showQgroupId(id);
  if (type === ItemType.DEV_ITEM && id === ObjectId.DEV_ITEMS) return "DEV_ITEMS";
  if (type === ItemType.CHUNK_ITEM && id === ObjectId.FIRST_CHUNK_TREE) return "FIRST_CHUNK_TREE";
  return isUuidKey(type) ? uuidHalf(id) : (ID_NAMES.get(id) ?? String(id));
}

export function itemTypeText(type: number): string {
  return TYPE_NAMES.get(type) ?? `UNKNOWN.${type}`;
}

function offsetText({ objectid, type, offset }: Key): string {
  if (type === ItemType.QGROUP_RELATION || type === ItemType.QGROUP_INFO || type === ItemType.QGROUP_LIMIT) {
    return showQgroupId(offset);
  }
  if (isUuidKey(type)) return uuidHalf(offset);
  if (type === ItemType.ROOT_ITEM) return objectid === TreeId.TREE_RELOC ? objectidText(offset) : String(offset);
  return offset === U64_MAX ? "-1" : String(offset);
}

/** `(FS_TREE ROOT_ITEM 0)` */
export function keyText(key: Key): string {
  const type = key.type === 0 && key.objectid === FREE_SPACE ? "UNTYPED" : itemTypeText(key.type);
  return `(${objectidText(key.objectid, key.type)} ${type} ${offsetText(key)})`;
}
