// A small filesystem with one of everything, for the tests to damage.

import { createHash } from "node:crypto";
import { linkSync, mkdirSync, readdirSync, readFileSync, readlinkSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import {
  DiskExtent,
  entryTarget,
  FileReader,
  ItemType,
  inodeKey,
  isUnreadable,
  keysOf,
  listDirectory,
  Mode,
  makeKey,
  modeType,
  nameKey,
  OverlayDevice,
  openFilesystem,
  readInode,
  resolvePath,
  setXattr,
  TOP_DIRECTORY,
  transact,
} from "@btrfs-toolbox/core";
import { openImage } from "@btrfs-toolbox/host";
import { scratchDirectory } from "../support/cleanup.ts";
import { openForTest } from "../support/engine.ts";
import { imageOptions, mustInProcess } from "../support/in-process.ts";
import { blankImages } from "../support/kernel.ts";
import { noise } from "../support/random.ts";

function sourceTree(fillers) {
  const top = scratchDirectory();
  const at = (name) => join(top, name);
  for (const directory of ["dir/inner", "many", "sub"]) mkdirSync(at(directory), { recursive: true });
  writeFileSync(at("data"), noise(40_000, 1));
  writeFileSync(at("other"), noise(20_000, 2));
  writeFileSync(at("text"), Buffer.alloc(300_000, "some text "));
  writeFileSync(at("small"), noise(100, 3));
  writeFileSync(at("plain"), noise(9000, 4));
  writeFileSync(at("dir/inner/leaf"), "leaf");
  writeFileSync(at("sub/file"), noise(9000, 5));
  linkSync(at("other"), at("dir/second"));
  symlinkSync("data", at("link"));
  for (let index = 0; index < fillers; index++)
    writeFileSync(at(`many/${index}`), noise(index % 8 ? 2000 : 5000, index + 9));
  return top;
}

/**
 * With 4 KiB nodes and the default number of fillers, the top-level subvolume is three levels deep. Subvolume 256 is
 * /sub, and 257 is /snap, a read-only snapshot of the top level that shares most of its blocks.
 */
export async function makeSpecimen(options = "-O ^no-holes,quota", { devices = 1, fillers = 200 } = {}) {
  const images = blankImages(devices, 128 * 2 ** 20);
  const contents = ["-r", sourceTree(fillers), "-u", "sub", "--compress", "zlib", "--inode-flags", "nodatasum:plain"];
  await mustInProcess(["mkfs", "-q", "-n", "4096", ...contents, ...options.split(" ").filter(Boolean), ...images]);
  await mustInProcess([...imageOptions(images), "subvolume", "snapshot", "-r", "/", "/snap"]);
  const filesystem = await openImage(images, { writable: true });
  await transact(filesystem, (transaction) => {
    setXattr(transaction, resolvePath(filesystem, Buffer.from("/small")), {
      name: Buffer.from("user.a"),
      value: Buffer.from("b"),
    });
  });
  filesystem.close();
  return images;
}

/** Opens images so that every write stays in memory. */
export const openScratch = (images) =>
  openForTest(images, { wrap: (device) => new OverlayDevice(device), onChunkDamage() {} });

/** Opens the same devices again, as a new command would. */
export const reopen = ({ members }) =>
  openFilesystem(
    members.map(({ device }) => device),
    { onChunkDamage() {} },
  );

/** The keys of the items that belong to a path of the top-level subvolume. */
export function keysFor(filesystem, path) {
  const { inode, tree } = resolvePath(filesystem, Buffer.from(path), { follow: false });
  const name = Buffer.from(path.slice(path.lastIndexOf("/") + 1));
  const parent = resolvePath(filesystem, Buffer.from(path.slice(0, path.lastIndexOf("/") + 1)));
  const { index = 0n } = [...listDirectory(filesystem, parent)].find((entry) => entry.name.equals(name)) ?? {};
  const [first] = filesystem.items(tree, keysOf(inode, ItemType.EXTENT_DATA));
  const extent = first?.data.length === DiskExtent.size ? DiskExtent.read(first.data) : undefined;
  return {
    number: inode,
    inode: inodeKey(inode),
    ref: makeKey(inode, ItemType.INODE_REF, parent.inode),
    item: nameKey(parent.inode, ItemType.DIR_ITEM, name),
    index: makeKey(parent.inode, ItemType.DIR_INDEX, index),
    extent: first?.key,
    address: extent?.diskBytenr,
    extentItem: extent && makeKey(extent.diskBytenr, ItemType.EXTENT_ITEM, extent.diskNumBytes),
  };
}

const MAX_FILE = 2 ** 20;
const digest = (bytes) => createHash("sha1").update(bytes).digest("hex");

/** By path, a digest of every file and symlink that the engine can read in full. */
export function readableFiles(filesystem) {
  const files = {};
  const attempt = (action) => {
    try {
      action();
    } catch (error) {
      if (!isUnreadable(error) && error.code !== "not-found") throw error;
    }
  };
  const seen = new Set();
  const visit = (id, path) => {
    const inode = readInode(filesystem, id);
    if (modeType(inode.mode) !== Mode.DIR) {
      const bytes = Buffer.alloc(Math.min(Number(inode.size), MAX_FILE));
      new FileReader(filesystem, id, inode).read(bytes, 0n);
      files[path] = digest(bytes);
    } else if (!seen.has(`${id.tree} ${id.inode}`)) {
      seen.add(`${id.tree} ${id.inode}`);
      for (const entry of listDirectory(filesystem, id)) {
        attempt(() => {
          const target = entryTarget(filesystem, id, entry);
          if (target) visit(target, `${path}/${entry.name}`);
        });
      }
    }
  };
  attempt(() => visit(TOP_DIRECTORY, ""));
  return files;
}

/** The same, through the kernel. */
export function mountedFiles(top) {
  const files = {};
  const visit = (path) => {
    for (const entry of readdirSync(top + path, { withFileTypes: true })) {
      const below = `${path}/${entry.name}`;
      if (entry.isDirectory()) visit(below);
      else files[below] = digest(entry.isFile() ? readFileSync(top + below) : readlinkSync(top + below));
    }
  };
  visit("");
  return files;
}
