import {
  address,
  type Context,
  command,
  flag,
  lastOf,
  option,
  path,
  readImage,
  versionLine,
  zeroOrMore,
} from "@btrfs-toolbox/command";
import { BtrfsError, type Filesystem, Superblock, showTree, type TreeBlock } from "@btrfs-toolbox/core";
import { blockFields, blockPrinter } from "../dump/block.ts";
import type { DumpStyle } from "../dump/formats.ts";
import { Printer } from "../dump/printer.ts";
import { BACKUP_OFFSETS, BRIEF_BACKUP, superblockSubject } from "../dump/superblock.ts";
import { chosenTrees, type DumpedTree, isInSuperblock, type TreeChoice } from "../dump/trees.ts";
import { collect, type Fields, printing } from "../dump/view.ts";
import { readAnyBlock, type WalkOptions, walkBlocks } from "../dump/walk.ts";
import { treeId } from "./tree-id.ts";

interface Request extends TreeChoice {
  readonly roots: boolean;
  readonly backups: boolean;
  readonly blocks: readonly number[];
  readonly follow: boolean;
}

interface Dump {
  readonly filesystem: Filesystem;
  readonly request: Request;
  readonly style: DumpStyle;
  readonly walk: WalkOptions;
}

function* namedBlocks({ filesystem, request, walk }: Dump): Generator<TreeBlock, void> {
  for (const bytenr of [...new Set(request.blocks)].sort((a, b) => a - b)) {
    if (request.follow) yield* walkBlocks(filesystem, { bytenr }, walk);
    else yield* [readAnyBlock(filesystem, { bytenr }, walk)].filter((block) => block !== undefined);
  }
}

function* trees({ filesystem, request, walk }: Dump): Generator<DumpedTree, void> {
  let isFound = false;
  for (const tree of chosenTrees(filesystem, request, walk)) {
    isFound = true;
    yield tree;
  }
  if (!isFound && request.tree !== undefined)
    walk.onFlaw(new BtrfsError("not-found", `${showTree(request.tree)} does not exist`));
}

function hasTotals({ tree, extents, device, uuid }: Request): boolean {
  return !extents && !device && !uuid && !isInSuperblock(tree);
}

function printText(dump: Dump, out: Printer): void {
  const { filesystem, request, walk } = dump;
  const { superblock } = filesystem;
  const print = blockPrinter(out, dump.style);
  out.text(`${versionLine()}\n`);
  if (request.blocks.length > 0) {
    for (const block of namedBlocks(dump)) print(block);
    return;
  }
  for (const { title, key, root } of trees(dump)) {
    if (request.roots) out.text(`${title}${key ? "" : ":"} ${root.bytenr} level ${root.level}\n`);
    else {
      out.text(`${title}${key && !request.extents ? " " : ""}\n`);
      for (const block of walkBlocks(filesystem, root, walk)) if (block.level === 0 || !request.extents) print(block);
    }
  }
  if (!hasTotals(request)) return;
  const show = printing(out, superblockSubject(Superblock.encode(superblock)));
  for (const at of request.backups ? BACKUP_OFFSETS : []) show(BRIEF_BACKUP, at);
  out.text(`total bytes ${superblock.totalBytes}\nbytes used ${superblock.bytesUsed}\nuuid ${superblock.fsid}\n`);
}

function jsonOf(dump: Dump): Fields {
  const { filesystem, request, walk } = dump;
  function* described(blocks: Iterable<TreeBlock>): Generator<Fields, void> {
    for (const block of blocks) yield blockFields(block, dump.style);
  }
  function* describedTrees(): Generator<Fields, void> {
    for (const { id, key, root } of trees(dump)) {
      const { bytenr, level, generation } = root;
      yield {
        id,
        key,
        bytenr,
        level,
        generation,
        blocks: request.roots ? undefined : described(walkBlocks(filesystem, root, walk)),
      };
    }
  }
  if (request.blocks.length > 0) return { blocks: described(namedBlocks(dump)) };
  const { fsid, totalBytes, bytesUsed } = filesystem.superblock;
  const subject = superblockSubject(Superblock.encode(filesystem.superblock));
  const backups = request.backups
    ? BACKUP_OFFSETS.map((at) => collect(subject, (show) => show(BRIEF_BACKUP, at)))
    : undefined;
  return { fsid, totalBytes, bytesUsed, backups, trees: describedTrees() };
}

/** The root tree is walked twice, to show it and to list the others; its damage is told once. */
function teller(out: Printer, say: Context["warn"]): (error: BtrfsError) => void {
  const told = new Set<string>();
  return ({ message }) => {
    out.flush();
    if (!told.has(message)) say(message);
    told.add(message);
  };
}

export const dumpTree = command({
  name: "dump-tree",
  summary: "Show the blocks and items of a filesystem's trees",
  description:
    "A damaged block is shown as it is, with a warning. One that cannot be read is an error, and the dump goes on. " +
    "A dump holds the names of files unless --hide-names is given.",
  usage: ["[options] <device>..."],
  supports: ["json", "image", "partition"],
  operands: { devices: zeroOrMore(path, "device") },
  options: {
    extents: flag("e|extents", "only the leaves of the extent and device trees"),
    device: flag("d|device", "only the root, chunk and device trees"),
    roots: flag("r|roots", "only where each tree's root is"),
    backups: flag("R|backups", "as --roots, and the superblock's backup roots"),
    uuid: flag("u|uuid", "only the UUID tree"),
    blocks: option("b|block", address, "only the block at this address; may be repeated").repeated(),
    tree: option("t|tree", treeId, "only this tree, by number or name"),
    follow: flag("follow", "with --block, also all blocks below it"),
    noscan: flag("noscan", "use only the devices that are named"),
    order: lastOf({
      bfs: flag("bfs", "go level by level (default)"),
      dfs: flag("dfs", "follow each node down before the next"),
    }),
    hideNames: flag("hide-names", "leave out names and the values of attributes"),
    checksumHeaders: flag("csum-headers", "show the checksum of each block"),
    checksumItems: flag("csum-items", "show the checksums of data"),
  },
  async run({ devices, noscan, order, hideNames, checksumHeaders, checksumItems, ...chosen }, context) {
    const out = new Printer(context.write);
    let status = 0;
    const onFlaw = teller(out, context.warn);
    const onUnreadable = teller(out, (message) => {
      status = 1;
      context.error(message);
    });
    const tolerate = { generation: true, itemShape: true };
    await readImage(context, { devices, scan: !noscan, tolerate, onChunkDamage: onFlaw }, (filesystem) => {
      const { sectorSize, checksum } = filesystem;
      const dump = {
        filesystem,
        request: { ...chosen, roots: chosen.roots || chosen.backups },
        style: { hideNames, checksumHeaders, checksumItems, sectorSize, checksumSize: checksum.size },
        walk: { depthFirst: order === "dfs", onFlaw, onUnreadable },
      };
      if (context.format === "json") context.json(jsonOf(dump));
      else printText(dump, out);
      out.flush();
    });
    return status;
  },
});
