import { createHash } from "node:crypto";
import fs from "node:fs";
import { dirname, join } from "node:path";
import { decodeFileExtent, ItemType, keysOf, resolvePath } from "@btrfs-toolbox/core";
import { openImage } from "@btrfs-toolbox/host";
import { expect } from "vitest";
import { scratchDirectory } from "../support/cleanup.ts";
import { inProcess, mustInProcess } from "../support/in-process.ts";
import { referenceCheck, whileMounted } from "../support/kernel.ts";
import { manifest } from "../support/manifest.ts";
import { noise } from "../support/random.ts";
import { mustRun } from "../support/run.ts";

export const MiB = 2 ** 20;
export const UUID = "0f0e0d0c-0b0a-4908-8706-050403020100";
/** Two names with one hash. */
export const COLLIDING = ["5a142a5546", "5f9e54009d"];

export const mkfs = (args, options) => inProcess(args, { program: "mkfs.btrfs", ...options });
export const mustMkfs = (args, options) => mustInProcess(args, { program: "mkfs.btrfs", ...options });
export const newImage = () => join(scratchDirectory(), "new.img");
export const digestOf = (path) => createHash("sha1").update(fs.readFileSync(path)).digest("hex");

export const prose = (length, seed = "") => Buffer.alloc(length, `${noise(150, seed).toString("hex")} and so on\n`);

/** Makes a new image, and gives its path. */
export async function imageOf(args, options) {
  const image = newImage();
  await mustMkfs([...args, image], options);
  return image;
}

export function put(top, name, data = "", { at = 0, size = undefined } = {}) {
  const path = join(top, name);
  fs.mkdirSync(dirname(path), { recursive: true });
  const fd = fs.openSync(path, fs.constants.O_CREAT | fs.constants.O_WRONLY, 0o644);
  fs.writeSync(fd, Buffer.from(data), 0, data.length, at);
  if (size !== undefined) fs.ftruncateSync(fd, size);
  fs.closeSync(fd);
  return path;
}

export function treeOf(files) {
  const top = scratchDirectory();
  for (const [name, data] of Object.entries(files)) put(top, name, data);
  return top;
}

/** Every kind of file, in a few megabytes. It needs root. It fits the smallest node size. */
export function variedTree() {
  const top = scratchDirectory();
  for (const size of [0, 1, 2048, 2049, 4096, 4097, 131072, 131073]) {
    put(top, `sizes/text-${size}`, prose(size));
    put(top, `sizes/noise-${size}`, noise(size, `${size}`));
  }
  put(top, "sizes/long", Buffer.concat([prose(MiB), noise(1.25 * MiB), Buffer.alloc(20000), prose(333333)]));
  for (const name of ["n".repeat(255), "new\nline", "-dash", "café", "__proto__", ...COLLIDING])
    put(top, `names/${name}`, name);
  fs.writeFileSync(Buffer.from(`${top}/names/latin-\xe9\xff`, "latin1"), "not UTF-8");
  put(top, `deep/${"d/".repeat(70)}leaf`, "deep");
  for (let index = 0; index < 200; index++) put(top, `wide/${index}`, prose(index * 13));
  put(top, "sparse/all", "", { size: 2 * MiB });
  put(top, "sparse/tail", prose(5000), { size: MiB + 1 });
  put(top, "sparse/head", prose(5000), { at: MiB + 13 });
  for (let index = 0; index < 30; index++) put(top, "sparse/comb", noise(4096, `${index}`), { at: index * 12288 });
  const first = put(top, "links/first", prose(9000));
  for (const name of ["links/second", "wide/third"]) fs.linkSync(first, join(top, name));
  for (const target of ["first", "/no/such", "t".repeat(3900)])
    fs.symlinkSync(target, join(top, `links/${target.length}`));
  put(top, "attributes/file", "x");
  const script = `
    mkdir empty special times; mkfifo special/fifo; mknod special/char c 240 3; mknod special/block b 4000 70000
    cd attributes; touch acl capable owned; chown 70000:4000000000 owned; chmod 4755 owned
    setfattr -n user.empty file; setfattr -n user.bytes -v 0x000a3dff file; setfattr -n 'user.a=b%25' -v 1 file
    setfattr -n security.capability -v 0x0100000200200000000000000000000000000000 capable
    setfattr -h -n trusted.link -v l ../links/5; setfattr -n user.top -v t ..
    setfacl -m u:1234:rwx,g:0:r acl; setfacl -d -m u:1234:rx .
    cd ../times; touch -d @0 epoch; touch -d @-315619200 1960; touch -d @4102444800.000000001 2100`;
  mustRun("sh", ["-ec", script], { cwd: top });
  return top;
}

/** Debian's checker accepts the images, and the kernel shows `expected`. */
export function expectContents(images, expected, options) {
  referenceCheck(images);
  expect(whileMounted(images, (path) => manifest(path, options))).toEqual(expected);
}

export async function withEngine(images, action) {
  const filesystem = await openImage([images].flat());
  try {
    return action(filesystem);
  } finally {
    filesystem.close();
  }
}

export function extentsOf(image, path) {
  return withEngine(image, (filesystem) => {
    const { tree, inode } = resolvePath(filesystem, Buffer.from(path));
    const items = filesystem.tree(tree).items(keysOf(inode, ItemType.EXTENT_DATA));
    return Array.from(items, ({ key, data }) => ({ at: Number(key.offset), ...decodeFileExtent(Buffer.from(data)) }));
  });
}

export async function summaryOf(args, options) {
  return JSON.parse(await mustMkfs(["--format", "json", ...args], options)).mkfs;
}

export const usedBy = (summary, type) => summary.blockGroups.find((group) => group.type === type).used;

export async function expectRefusal(args, pattern, options) {
  const { status, stderr } = await mkfs(args, options);
  expect(stderr.replace(/^WARNING: .*\n/gm, "")).toMatch(/^ERROR: [^\n]*\n$/);
  expect(stderr).toMatch(pattern);
  expect(status).toBe(1);
}
