// One kind of damage for each rule: the finding's kind, its words, and how to cause it. `d` is a damage editor, and
// `at(path)` gives the keys of a file. After repair every file must be as it was, but for those that `changes` matches.
// With `stays`, repair is expected to leave the damage alone.
import {
  BlockGroupFlag,
  BlockGroupItem,
  BlockHeader,
  ChunkHeader,
  checksumKey,
  chunkKey,
  DataRef,
  DevExtent,
  DevItem,
  DirItem,
  DiskExtent,
  decodeExtentItem,
  devItemKey,
  ExtentFlag,
  ExtentHeader,
  encodeDirEntry,
  encodeExtentItem,
  encodeInodeRef,
  entriesOf,
  FileType,
  FreeSpaceInfo,
  InlineExtent,
  InodeFlag,
  InodeItem,
  InodeRef,
  keysOf,
  LeafSlot,
  MAX_KEY,
  MIN_KEY,
  makeKey,
  NodeSlot,
  nameKey,
  ObjectId,
  QGROUP_STATUS_KEY,
  QgroupInfo,
  qgroupInfoKey,
  RootFlag,
  RootItem,
  RootRef,
  rootPointer,
  setEntries,
  ItemType as T,
  Tree,
  TreeId,
  uuidKey,
  writeKey,
} from "@btrfs-toolbox/core";

const { ROOT_TREE: ROOT, EXTENT_TREE: EXTENT, CHUNK_TREE: CHUNK, DEV_TREE: DEV, FS_TREE: FS, CSUM_TREE: CSUM } = TreeId;
const { QUOTA_TREE: QUOTA, FREE_SPACE_TREE: FREE } = TreeId;

const rootKey = (d, id) => d.filesystem.findRoot(id).key;
const groups = (d) => d.filesystem.blockGroupTreeId;
const dataChunk = (d) => d.filesystem.volume.chunks.find(({ type }) => type & BlockGroupFlag.DATA);
/** A leaf that the snapshot shares, in the middle of /many's files. */
const sharedLeaf = (d, at) => d.leafOf(FS, at("/many/150").inode);
const sharedNode = (d, at) => d.pathTo(FS, at("/many/150").inode)[1].bytenr;
const blockItem = (d, bytenr) =>
  d.find(EXTENT, ({ objectid, type }) => objectid === BigInt(bytenr) && type === T.METADATA_ITEM);
const header = (fields) => (d, at) =>
  d.editBlock(sharedLeaf(d, at), ({ bytes }) => BlockHeader.write(bytes, 0, fields));
const slot = (fields) => (d, at) =>
  d.editBlock(sharedLeaf(d, at), (leaf) => LeafSlot.write(leaf.bytes, leaf.slotStart(2), fields));
const flippedKey = (slot) => (d, at) =>
  d.editBlock(sharedLeaf(d, at), (leaf) =>
    writeKey(leaf.bytes, leaf.slotStart(slot), { ...leaf.keyAt(slot), objectid: leaf.objectidAt(slot) + 2n ** 40n }),
  );
const fields = (path, part, layout) => (values) => (d, at) => d.setFields(FS, at(path)[part], layout, values);
const inode = (path, values) => fields(path, "inode", InodeItem)(values);
const extent = (path, values) => fields(path, "extent", DiskExtent)(values);
const without =
  (path, ...parts) =>
  (d, at) => {
    const keys = at(path);
    for (const part of parts) d.removeItem(FS, keys[part]);
  };
const editExtent = (d, key, edit) =>
  d.editItem(EXTENT, key, (data) => {
    const item = decodeExtentItem({ key, data });
    edit(item);
    return encodeExtentItem(item);
  });
const dataExtent = (edit) => (d, at) => editExtent(d, at("/sub/file").extentItem, edit);
const superblock = (values) => (d) => d.setSuperblock(values);
const root = (id, values) => (d) => d.setFields(ROOT, rootKey(d, id), RootItem, values);
const subRef = makeKey(FS, T.ROOT_REF, 256);
const subBackref = makeKey(256, T.ROOT_BACKREF, FS);

function olderRoot({ filesystem }, id) {
  const { backups, generation } = filesystem.superblock;
  const { treeRoot } = backups.find(({ treeRootGeneration }) => treeRootGeneration === generation - 1n);
  const items = new Tree(ROOT, filesystem.blocks, { bytenr: treeRoot }).items(keysOf(id, T.ROOT_ITEM));
  return RootItem.read([...items][0].data);
}

function swapSlots({ bytes }, start, size, length) {
  const first = Buffer.from(bytes.subarray(start, start + length));
  bytes.copy(bytes, start, start + size, start + size + length);
  first.copy(bytes, start + size);
}

/** Gives a directory another name, and with `moving` takes away the one that it had. */
function nameDirectory(d, keys, parent, moving) {
  const name = Buffer.from("x");
  const entry = encodeDirEntry({ location: keys.inode, transid: 1n, type: FileType.DIR, name });
  for (const part of moving ? ["ref", "item", "index"] : []) d.removeItem(FS, keys[part]);
  d.putItem(FS, makeKey(keys.number, T.INODE_REF, parent), encodeInodeRef({ index: 90n, name }));
  d.putItem(FS, nameKey(parent, T.DIR_ITEM, name), entry);
  d.putItem(FS, makeKey(parent, T.DIR_INDEX, 90), entry);
}

const MANY = /\/many\//;

export const CASES = [
  ["superblock", /unknown flags/, superblock({ flags: 1n | (1n << 20n) })],
  ["superblock", /leaf size/, superblock({ leafSize: 8192 })],
  ["superblock", /stripe size/, superblock({ stripeSize: 3 })],
  ["superblock-copy", /superblock 1 .* wrong checksum/, (d) => d.flipAt({ devid: 1n, physical: 2 ** 26 + 300 })],
  ["superblock-totals", /counts 3 devices/, superblock({ numDevices: 3 })],
  ["superblock-totals", /but the devices have/, superblock({ totalBytes: 2 ** 26 })],
  ["superblock-totals", /bytes are used/, superblock({ bytesUsed: 2 ** 20 })],
  ["device-usage", /bytes are in chunks/, (d) => d.setFields(CHUNK, devItemKey(1n), DevItem, { bytesUsed: 4096 })],
  ["device-extent", /is missing/, (d) => d.removeItem(DEV, d.find(DEV, T.DEV_EXTENT))],
  [
    "device-extent",
    /gives 4096 bytes/,
    (d) => d.setFields(DEV, d.find(DEV, T.DEV_EXTENT), DevExtent, { length: 4096 }),
  ],
  [
    "device-extent",
    /belongs to no chunk/,
    (d) => d.putItem(DEV, makeKey(1, T.DEV_EXTENT, 2 ** 27 - 4096), DevExtent.encode({})),
  ],
  [
    "chunk",
    /ends past the device/,
    (d) => d.setFields(CHUNK, devItemKey(1n), DevItem, { totalBytes: 2 ** 23 }),
    { stays: true },
  ],
  [
    "chunk",
    /stripe length/,
    (d) => d.setFields(CHUNK, chunkKey(dataChunk(d).start), ChunkHeader, { stripeLength: 1 }),
    { stays: true },
  ],
  [
    "chunk",
    /sector size/,
    (d) => d.setFields(CHUNK, chunkKey(dataChunk(d).start), ChunkHeader, { sectorSize: 512 }),
    { stays: true },
  ],
  ["block-group", /is missing/, (d) => d.removeItem(groups(d), d.find(groups(d), T.BLOCK_GROUP_ITEM))],
  [
    "block-group",
    /but its extents take/,
    (d) => d.setFields(groups(d), d.find(groups(d), T.BLOCK_GROUP_ITEM), BlockGroupItem, { used: 1 }),
  ],
  [
    "block-group",
    /another type/,
    (d) => d.setFields(groups(d), d.find(groups(d), T.BLOCK_GROUP_ITEM), BlockGroupItem, { flags: 7n }),
  ],
  [
    "block-group",
    /matches no chunk/,
    (d) => d.moveItem(groups(d), d.find(groups(d), T.BLOCK_GROUP_ITEM), { offset: 4096n }),
  ],

  ["block-copy", /copy 1 .* wrong checksum/, (d, at) => d.flip(sharedLeaf(d, at) + 200, [0])],
  ["block-copy", /copy 2 .* wrong checksum/, (d) => d.flip(d.filesystem.superblock.root + 200, [1])],
  ["block-header", /has generation 77/, header({ generation: 77n })],
  ["block-header", /belongs to the csum tree/, header({ owner: CSUM })],
  ["block-header", /not marked as written/, header({ flags: 1n << 56n })],
  ["block-header", /has level 2, not 1/, root(FS, { level: 1 })],
  ["block-layout", /where they should end/, slot({ offset: 123_456 })],
  ["block-layout", /has its 99999 bytes/, slot({ size: 99_999 })],
  [
    "block-layout",
    /has the key .* after/,
    (d, at) => d.editBlock(sharedLeaf(d, at), (leaf) => setEntries(leaf, entriesOf(leaf).reverse())),
  ],
  [
    "block-layout",
    /slot 1 .* should end/,
    (d, at) => d.editBlock(sharedLeaf(d, at), (leaf) => swapSlots(leaf, leaf.slotStart(1), 25, 25)),
  ],
  [
    "block-layout",
    /slot 2 .* has the key/,
    (d, at) => d.editBlock(sharedLeaf(d, at), (leaf) => swapSlots(leaf, leaf.slotStart(1), 25, 17)),
  ],
  [
    "block-layout",
    /slot 4 .* has the key/,
    (d, at) => d.editBlock(sharedNode(d, at), (node) => swapSlots(node, node.slotStart(3), 33, 33)),
  ],
  [
    "block-layout",
    /root tree has 9999 slots/,
    (d) => d.editBlock(d.leafOf(ROOT, MAX_KEY), ({ bytes }) => BlockHeader.set.count(bytes, 0, 9999)),
  ],
  [
    "block-layout",
    /root tree starts with \(0 ROOT_ITEM/,
    (d) =>
      d.editBlock(d.leafOf(ROOT, MAX_KEY), (leaf) => writeKey(leaf.bytes, leaf.slotStart(0), makeKey(0, T.ROOT_ITEM))),
  ],
  ["block-layout", /after \(1099511/, flippedKey(1)],
  ["block-layout", /\(1099511.* later block/, flippedKey(2)],
  [
    "block-layout",
    /starts with/,
    (d, at) =>
      d.editBlock(sharedNode(d, at), (node) =>
        writeKey(node.bytes, node.slotStart(3), { ...node.keyAt(3), offset: node.offsetAt(3) + 1n }),
      ),
  ],
  [
    "block-layout",
    /belongs in a later block/,
    (d, at) => d.editBlock(sharedLeaf(d, at), (leaf) => writeKey(leaf.bytes, leaf.slotStart(leaf.count - 1), MAX_KEY)),
    { changes: MANY },
  ],
  [
    "block-layout",
    /has 100 bytes, not 160/,
    (d, at) => d.editItem(FS, at("/small").inode, (data) => data.subarray(0, 100)),
  ],
  ["block-lost", /wrong checksum; its items/, (d, at) => d.flip(sharedLeaf(d, at) + 200), { changes: MANY }],
  ["block-lost", /belongs at 4096/, header({ bytenr: 4096 })],
  ["block-lost", /has level 3, not 0/, header({ level: 3 })],
  ["block-lost", /belongs to the filesystem/, header({ fsid: "11111111-1111-1111-1111-111111111111" })],
  [
    "block-lost",
    /lies in no chunk/,
    (d, at) => d.editBlock(sharedNode(d, at), (node) => NodeSlot.set.child(node.bytes, node.slotStart(3), 2 ** 40)),
  ],
  ["block-lost", /of subvolume 5 .* its items/, (d, at) => d.flip(sharedNode(d, at) + 200)],
  ["block-lost", /subvolume 257 .* the tree is lost/, (d) => d.flip(d.filesystem.tree(257n).root.bytenr + 200)],
  ["block-lost", /extent tree/, (d, at) => d.flip(d.leafOf(EXTENT, at("/data").extentItem) + 200)],
  ["block-lost", /dev tree/, (d) => d.flip(d.leafOf(DEV, MIN_KEY) + 200)],
  ["block-lost", /free space tree/, (d) => d.flip(d.leafOf(FREE, MIN_KEY) + 200)],
  ["block-lost", /quota tree/, (d) => d.flip(d.leafOf(QUOTA, MIN_KEY) + 200)],
  ["block-lost", /root tree/, (d) => d.flip(d.leafOf(ROOT, MAX_KEY) + 200)],
  ["block-lost", /root tree .* the tree is lost/, (d) => d.flip(d.filesystem.superblock.root + 200), { stays: true }],
  ["block-lost", /subvolume 256 lies in no chunk/, root(256n, { bytenr: 2 ** 40 })],

  ["unknown-key", /does not belong/, (d) => d.putItem(256n, makeKey(257, 8))],
  ["unknown-key", /no inode can have/, (d) => d.putItem(256n, makeKey(9, T.INODE_ITEM), InodeItem.encode({}))],
  ["inode-cache", /obsolete/, (d) => d.putItem(256n, makeKey(ObjectId.FREE_INO, T.INODE_ITEM), InodeItem.encode({}))],
  ["item", /hash of its name/, (d, at) => d.editItem(FS, at("/data").item, (data) => data.fill("D", 30, 31))],
  ["item", /impossible name/, (d, at) => d.editItem(FS, at("/data").index, (data) => data.fill("/", 30, 31))],
  ["item", /of the type 9/, fields("/data", "index", DirItem)({ type: 9 })],
  ["item", /neither an inode nor/, fields("/data", "item", DirItem)({ location: MIN_KEY })],
  ["item", /XATTR_ITEM .* of the type 1/, (d) => d.setFields(FS, d.find(FS, T.XATTR_ITEM), DirItem, { type: 1 })],
  ["item", /one name twice/, (d) => d.editItem(256n, d.find(256n, T.DIR_ITEM), (data) => Buffer.concat([data, data]))],

  ["extent-item", /counts 5 references, but lists 1/, dataExtent((item) => Object.assign(item, { refs: 5n }))],
  ["extent-item", /has the flags/, dataExtent((item) => Object.assign(item, { flags: 0x101n }))],
  ["extent-item", /generation 999/, dataExtent((item) => Object.assign(item, { generation: 999n }))],
  [
    "extent-item",
    /for a tree block/,
    dataExtent((item) => item.inlineRefs.splice(0, 1, { type: T.TREE_BLOCK_REF, root: 256n })),
  ],
  [
    "extent-item",
    /out of order/,
    (d, at) => editExtent(d, at("/data").extentItem, (item) => item.inlineRefs.reverse()),
  ],
  [
    "extent-item",
    /has the generation 2, not 1/,
    (d, at) => d.setFields(EXTENT, blockItem(d, sharedLeaf(d, at)), ExtentHeader, { generation: 2n }),
  ],
  ["extent-item", /overlaps/, (d, at) => d.moveItem(EXTENT, at("/data").extentItem, { offset: 81_920n })],
  [
    "extent-item",
    /reference to no extent/,
    (d) => d.putItem(EXTENT, makeKey(2 ** 40, T.EXTENT_DATA_REF, 1), DataRef.encode({})),
  ],
  ["extent-reference", /not in the extent tree, but inode/, (d, at) => d.removeItem(EXTENT, at("/data").extentItem)],
  [
    "extent-reference",
    /not in the extent tree, but (tree|block)/,
    (d, at) => d.removeItem(EXTENT, blockItem(d, sharedLeaf(d, at))),
  ],
  ["extent-reference", /from inode 999/, dataExtent((item) => Object.assign(item.inlineRefs[0], { inode: 999n }))],
  ["extent-reference", /wrong level/, (d, at) => d.moveItem(EXTENT, blockItem(d, sharedLeaf(d, at)), { offset: 1n })],
  [
    "extent-reference",
    /from block/,
    (d, at) =>
      d.setFields(EXTENT, blockItem(d, sharedNode(d, at)), ExtentHeader, {
        flags: ExtentFlag.TREE_BLOCK | ExtentFlag.FULL_BACKREF,
      }),
  ],
  ["extent-reference", /is used as one of 8192/, extent("/plain", { diskNumBytes: 8192 })],
  ["extent-reference", /at 1099511627776 is not in/, extent("/data", { diskBytenr: 2 ** 40 })],
  [
    "extent-reference",
    /but there are 0/,
    (d, at) => d.setFields(FS, at("/data").extent, DiskExtent, { diskBytenr: at("/data").address + 4096 }),
  ],
  [
    "extent-reference",
    /records 1 references from tree 5, but there are 0/,
    // As Linux 3.17 left some root items: at the root of an earlier generation.
    (d) => root(FS, { ...rootPointer(olderRoot(d, FS)), generationV2: olderRoot(d, FS).generation })(d),
  ],

  ["free-space-tree", /is missing/, (d) => d.removeItem(FREE, d.find(FREE, T.FREE_SPACE_INFO))],
  ["free-space-tree", /leaves out/, (d) => d.removeItem(FREE, d.find(FREE, T.FREE_SPACE_EXTENT))],
  ["free-space-tree", /as free/, (d, at) => d.putItem(FREE, makeKey(at("/other").address, T.FREE_SPACE_EXTENT, 4096))],
  [
    "free-space-tree",
    /counts 9 free ranges/,
    (d) => d.setFields(FREE, d.find(FREE, T.FREE_SPACE_INFO), FreeSpaceInfo, { extentCount: 9 }),
  ],
  [
    "free-space-tree",
    /not in the form/,
    (d) => d.setFields(FREE, d.find(FREE, T.FREE_SPACE_INFO), FreeSpaceInfo, { flags: 1 }),
  ],
  [
    "free-space-leftover",
    /left over/,
    (d) => d.putItem(FREE, makeKey(2 ** 40, T.FREE_SPACE_INFO, 4096), FreeSpaceInfo.encode({})),
  ],

  ["inode-missing", /inode 256 .* no inode item/, (d) => d.removeItem(FS, makeKey(256, T.INODE_ITEM))],
  ["inode-missing", /no inode item/, without("/small", "inode")],
  ["inode-mode", /has the mode 0644/, inode("/link", { mode: 0o644 })],
  ["inode-mode", /used as a directory/, inode("/dir", { mode: 0o100755 })],
  ["inode-mode", /has file extents/, inode("/data", { mode: 0o10644 })],
  ["inode-generation", /generation 500/, inode("/data", { generation: 500n })],
  ["inode-flags", /0x100000/, inode("/data", { flags: 1n << 20n })],
  ["inode-flags", /0x40/, inode("/link", { flags: InodeFlag.IMMUTABLE })],
  ["inode-flags", /no feature explains/, inode("/data", { flags: 1n << 40n })],
  ["inode-mode", /is a symlink, but/, inode("/data", { mode: 0o120644 })],
  ["symlink-size", /of size 1, but/, inode("/link", { size: 1n })],
  ["inode-bytes", /takes 1 bytes/, inode("/many/150", { nbytes: 1n })],
  ["link-count", /count of 1, but 2/, inode("/other", { nlink: 1 })],
  ["link-count", /count of 0, but 1/, inode("/data", { nlink: 0 })],
  ["directory-size", /has the size 3/, inode("/many", { size: 3n })],
  [
    "directory-links",
    /with 2 names/,
    (d, at) => nameDirectory(d, at("/dir/inner"), 256n, false),
    { changes: /inner|x\/leaf/ },
  ],
  ["unreachable", /has no name/, without("/data", "ref", "item", "index"), { changes: /data$|lost\+found/ }],
  [
    "unreachable",
    /inside itself/,
    (d, at) => nameDirectory(d, at("/dir"), at("/dir/inner").number, true),
    { changes: /\/dir\/|lost\+found/ },
  ],
  ["unreachable", /'\.\.' reference/, (d) => d.removeItem(FS, makeKey(256, T.INODE_REF, 256))],
  ["unreachable", /lacks its '/, (d) => d.setFields(FS, makeKey(256, T.INODE_REF, 256), InodeRef, { index: 5n })],
  ["name", /no directory item/, without("/data", "item")],
  ["name", /no directory index/, without("/many/150", "index")],
  ["name", /no inode reference/, without("/dir", "ref")],
  ["name", /no directory item, and has no directory index/, without("/dir/second", "item", "index")],
  ["name", /another index/, fields("/data", "ref", InodeRef)({ index: 77n })],
  ["name", /another file type/, fields("/data", "index", DirItem)({ type: FileType.FIFO })],
  ["name", /'link' .* another file type/, inode("/link", { mode: 0o100777 })],
  ["name", /leads to no inode/, without("/link", "inode", "ref", "extent"), { changes: /link$/ }],
  ["name", /for subvolume 256/, without("/sub", "item")],

  ["file-extent", /says 7/, fields("/small", "extent", InlineExtent)({ ramBytes: 7n })],
  ["file-extent", /unknown compression/, extent("/data", { compression: 9 })],
  ["file-extent", /unknown encoding/, extent("/data", { encryption: 1 })],
  ["file-extent", /whole sectors/, extent("/data", { numBytes: 40_961n })],
  ["file-extent", /EXTENT_DATA 2\) .* whole sectors/, (d, at) => d.moveItem(FS, at("/data").extent, { offset: 2n })],
  ["file-extent", /whole sectors .*text/, extent("/text", { offset: 8n, ramBytes: 131_073n })],
  ["file-extent", /past the end/, extent("/data", { numBytes: 81_920n })],
  ["file-extent", /past the end of its/, extent("/data", { ramBytes: 4096n })],
  [
    "file-extent",
    /is a hole/,
    (d, at) =>
      d.putItem(256n, { ...at("/sub/file").extent, offset: 16_384n }, DiskExtent.encode({ type: 1, numBytes: 4096n })),
  ],
  ["file-extent", /yet to come/, extent("/data", { generation: 500n })],
  ["file-gap", /at byte 0/, without("/text", "extent"), { changes: /text$/ }],
  ["file-gap", /at byte 40960/, inode("/data", { size: 50_000n }), { changes: /data$/ }],
  ["file-gap", /without a target/, without("/link", "extent"), { changes: /link$/ }],
  ["file-overlap", /overlap/, (d, at) => d.moveItem(FS, at("/text").extent, { offset: 4096n }), { changes: /text$/ }],
  ["file-checksums", /but has some/, inode("/data", { flags: InodeFlag.NODATASUM })],
  ["file-checksums", /compressed data needs/, inode("/text", { flags: InodeFlag.NODATASUM })],
  ["file-checksums", /without checksums/, inode("/plain", { flags: 0n }), { stays: true }],
  [
    "checksum-item",
    /overlaps/,
    (d) => {
      const key = d.find(CSUM, T.EXTENT_CSUM);
      d.putItem(
        CSUM,
        { ...key, offset: key.offset + 4096n },
        Buffer.from(d.filesystem.tree(CSUM).get(key).subarray(4, 8)),
      );
    },
  ],
  ["checksum-item", /start at a sector/, (d) => d.putItem(CSUM, checksumKey(2 ** 40 + 1), Buffer.alloc(4))],
  ["checksum-stray", /hold no data/, (d) => d.putItem(CSUM, checksumKey(2 ** 40), Buffer.alloc(4))],
  [
    "checksum-stray",
    /only preallocated/,
    (d, at) => d.setFields(256n, at("/sub/file").extent, DiskExtent, { type: 2 }),
    { changes: /^\/sub\// },
  ],
  ["data-lost", /every copy .* \(\/data\)/, (d, at) => d.flip(at("/data").address + 5000), { stays: true }],

  ["root-item", /last snapshot 99/, root(FS, { lastSnapshot: 99n })],
  ["root-item", /second generation 99/, root(256n, { generationV2: 99n })],
  ["root-item", /has the flags/, root(256n, { flags: 8n })],
  ["root-item", /top directory/, root(256n, { rootDirId: 7n })],
  ["root-item", /has an offset/, (d) => d.moveItem(ROOT, rootKey(d, EXTENT), { offset: 7n })],
  ["root-item", /partly deleted/, root(256n, { dropProgress: makeKey(300, 1) })],
  ["root-item", /no known tree/, (d) => d.moveItem(ROOT, rootKey(d, 257n), { objectid: 2n ** 64n - 100n })],
  ["root-item", /the second for/, (d) => d.moveItem(ROOT, rootKey(d, 256n), { objectid: 257n })],
  ["root-missing", /subvolume 5/, (d) => d.removeItem(ROOT, rootKey(d, FS))],
  ["root-missing", /csum tree/, (d) => d.removeItem(ROOT, rootKey(d, CSUM))],
  ["root-missing", /data reloc/, (d) => d.removeItem(ROOT, rootKey(d, TreeId.DATA_RELOC_TREE))],
  ["root-missing", /extent tree/, (d) => d.removeItem(ROOT, rootKey(d, EXTENT))],
  ["root-missing", /dev tree/, (d) => d.removeItem(ROOT, rootKey(d, DEV))],
  ["root-orphan", /no orphan item/, root(256n, { refs: 0, flags: RootFlag.DEAD }), { changes: /^\/sub\// }],
  ["root-reference", /one of the two does not exist/, root(256n, { refs: 0 })],
  ["root-reference", /257 .* does not exist/, (d) => d.removeItem(ROOT, rootKey(d, 257n))],
  ["root-reference", /ROOT_BACKREF 5\) does not confirm/, (d) => d.removeItem(ROOT, subBackref)],
  ["root-reference", /ROOT_REF 256\) does not confirm/, (d) => d.setFields(ROOT, subBackref, RootRef, { index: 88n })],
  ["root-reference", /has no name/, (d) => [subRef, subBackref].map((key) => d.removeItem(ROOT, key))],
  ["root-reference", /there lacks it/, without("/sub", "item", "index")],
  [
    "root-reference",
    /is the default/,
    (d) => d.setFields(ROOT, d.find(ROOT, T.DIR_ITEM), DirItem, { location: makeKey(300, T.ROOT_ITEM) }),
  ],
  [
    "uuid-tree",
    /subvolume 256/,
    (d) => {
      d.removeItem(TreeId.UUID_TREE, uuidKey(d.filesystem.findRoot(256n).item.uuid));
      d.setSuperblock({ uuidTreeGeneration: d.filesystem.superblock.generation });
    },
  ],
  ["log", /lies in no chunk/, superblock({ logRoot: 2 ** 40 })],
  ["qgroup", /0\/257 says 1 bytes/, (d) => d.setFields(QUOTA, qgroupInfoKey(257n), QgroupInfo, { referenced: 1n })],
  ["qgroup", /lacks its reverse/, (d) => d.putItem(QUOTA, makeKey(5, T.QGROUP_RELATION, (1n << 48n) + 1n))],
  ["qgroup", /QGROUP_STATUS 0\) .* missing/, (d) => d.removeItem(QUOTA, QGROUP_STATUS_KEY)],
].map(([kind, words, cause, outcome]) => ({ kind, words, cause, ...outcome }));
