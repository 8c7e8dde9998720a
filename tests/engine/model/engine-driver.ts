import * as core from "@btrfs-toolbox/core";
import { digest } from "./model.ts";

const bytes = (text) => Buffer.from(text);
const TIME = { seconds: 1n, nanoseconds: 0 };
const attributes = (mode, size) => ({
  mode,
  size: BigInt(size),
  uid: 0,
  gid: 0,
  atime: TIME,
  mtime: TIME,
  ctime: TIME,
});

function fileSource(data) {
  const contents = {
    ranges: () => [{ offset: 0n, length: data.length }],
    read: (into, offset) => data.copy(into, 0, Number(offset)),
    close() {},
  };
  return { attributes: attributes(0o100644, data.length), xattrs: () => [], contents: () => contents };
}

/** A directory of `[name, contents]`. */
function memorySource(files) {
  const entries = () => files.map(([name, data]) => ({ name: bytes(name), open: () => fileSource(data) }));
  return { attributes: attributes(0o40755, 0), xattrs: () => [], entries };
}

/** Does the model's operations in a transaction. */
export function engineDriver(transaction) {
  const { filesystem } = transaction;
  const find = (path) => core.resolvePath(filesystem, bytes(path));
  const place = (path) => core.resolvePlace(filesystem, bytes(path));
  const setting = (name) => name && core.parseCompression(name);
  const edit = (path, action, compression) => {
    const writer = new core.FileWriter(transaction, find(path), setting(compression));
    action(writer);
    writer.finish();
  };
  return {
    mkdir: (path) => core.makeDirectories(transaction, bytes(path)),
    putTree: (path, files, method) =>
      core.copyIn(transaction, memorySource(files), bytes(path), { compression: setting(method) }),
    subvolume: (path) => core.createSubvolume(transaction, place(path)),
    snapshot: (source, path, readOnly) =>
      core.snapshotSubvolume(transaction, find(source).tree, place(path), { readOnly }),
    deleteSubvolume: (path) => core.deleteSubvolume(transaction, find(path).tree),
    remove: (path) => core.removePath(transaction, bytes(path), { recursive: true }),
    qgroup(path, number) {
      if (!transaction.quota.status) return;
      core.createQgroup(transaction, core.qgroupId(1n, BigInt(number)));
      core.setQgroupMembership(transaction, find(path).tree, core.qgroupId(1n, BigInt(number)), true);
    },
    write: (path, at, data, method) => edit(path, (writer) => writer.write(data, BigInt(at)), method),
    truncate: (path, size) => edit(path, (writer) => writer.setSize(BigInt(size))),
    preallocate: (path, at, length, keepSize) =>
      edit(path, (writer) => writer.preallocate(BigInt(at), BigInt(length), { keepSize })),
    punch: (path, at, length) => edit(path, (writer) => writer.punchHole(BigInt(at), BigInt(length))),
    clone: (source, from, path, to, length) =>
      edit(path, (writer) => writer.clone(find(source), BigInt(from), BigInt(to), BigInt(length))),
    link: (from, to) => core.link(transaction, find(from), place(to)),
    rename: (from, to) => core.rename(transaction, place(from), place(to)),
    xattr: (path, name, value) => core.setXattr(transaction, find(path), { name: bytes(name), value: bytes(value) }),
  };
}

/** In the form of `Model.describe`. */
export function describeWithEngine(filesystem) {
  const lines = [];
  const visit = (id, path) => {
    const inode = id && core.readInode(filesystem, id);
    const xattrs = id ? core.readXattrs(filesystem, id).map(({ name, value }) => `${name}=${value}`) : [];
    const isFile = inode && core.modeType(inode.mode) === core.Mode.FILE;
    const data = Buffer.alloc(isFile ? Number(inode.size) : 0);
    if (isFile) new core.FileReader(filesystem, id).read(data, 0n);
    lines.push([path, isFile ? `${inode.nlink} ${digest(data)}` : "directory", ...xattrs.sort()].join(" "));
    if (isFile || !id) return;
    for (const entry of core.listDirectory(filesystem, id))
      visit(core.entryTarget(filesystem, id, entry), `${path}/${entry.name}`);
  };
  visit(core.TOP_DIRECTORY, "");
  return lines.sort();
}
