// Filesystems to convert, and what our readers see in them.

import { createHash } from "node:crypto";
import {
  chmodSync,
  chownSync,
  closeSync,
  constants,
  linkSync,
  mkdirSync,
  openSync,
  rmSync,
  symlinkSync,
  truncateSync,
  writeFileSync,
  writeSync,
} from "node:fs";
import { basename, dirname, join } from "node:path";
import { openSource } from "@btrfs-toolbox/convert";
import { MiB, Mode, modeType } from "@btrfs-toolbox/core";
import { openDevice } from "@btrfs-toolbox/host";
import { defer, scratchDirectory } from "../support/cleanup.ts";
import { blankImage, whileMounted } from "../support/kernel.ts";
import { manifest } from "../support/manifest.ts";
import { noise } from "../support/random.ts";
import { mustRun, PROJECT } from "../support/run.ts";

export const MKE2FS = "/sbin/mke2fs";
export const E2FSCK = "/sbin/e2fsck";
export const DEBUGFS = "/sbin/debugfs";
export const MKREISERFS = "/sbin/mkreiserfs";
export const REISERFSCK = "/sbin/reiserfsck";
export const FORENSICS_SAMPLE = "/usr/share/forensics-samples/fs.ext4.xz";

const words = (text) => text.split(" ").filter(Boolean);
const digest = (bytes) => createHash("sha1").update(bytes).digest("hex").slice(0, 16);

export function makeExt(options = "", size = 160 * MiB) {
  const image = blankImage(size);
  const type = options.includes("-t ") ? [] : ["-t", "ext4"];
  mustRun(MKE2FS, ["-qF", "-b", "4096", ...type, ...words(options), image]);
  return image;
}

export function inExt(image, action, options = []) {
  const work = (top) => {
    const result = action(top);
    // Unmounting leaves it unclean for as long as some other mount namespace has a copy of the mount.
    mustRun("mount", ["-o", "remount,ro", top]);
    return result;
  };
  return whileMounted(image, work, { type: "ext4", options });
}

/** Fills an ext filesystem through the kernel, and gives its manifest. */
export const fillExt = (image, fill) =>
  inExt(image, (top) => {
    fill(top);
    return manifest(top);
  });

export function put(top, name, data, at = 0) {
  const path = join(top, name);
  mkdirSync(dirname(path), { recursive: true });
  const fd = openSync(path, constants.O_CREAT | constants.O_WRONLY);
  try {
    writeSync(fd, Buffer.from(data), 0, data.length, at);
  } finally {
    closeSync(fd);
  }
  return path;
}

/** A little of everything that ext can hold. */
export function variety(top) {
  for (const size of [0, 1, 59, 60, 61, 130, 2048, 2049, 4095, 4096, 4097, 70_000, 5 * MiB]) {
    put(top, `sizes/${size}`, noise(size, size));
  }
  for (let index = 0; index < 400; index++) put(top, `hashed/${"e".repeat(index % 90)}${index}`, noise(index, index));
  for (let index = 0; index < 400; index += 7) rmSync(join(top, `hashed/${"e".repeat(index % 90)}${index}`));
  for (let index = 0; index < 5; index++) put(top, `few/name-${index}`, "x");
  for (let index = 0; index < 400; index++) put(top, "sparse/comb", noise(100, index), index * 8192);
  truncateSync(put(top, "sparse/tail-hole", "x"), 3 * MiB + 1);
  put(top, "sparse/head-hole", "y", 5 * MiB + 13);
  writeFileSync(Buffer.from(`${top}/latin1-\xe9\n`, "latin1"), "n");
  put(top, "n".repeat(255), "long name");
  for (let index = 0; index < 70; index++)
    linkSync(join(top, "sizes/70000"), join(top, `hashed/${"h".repeat(240)}${index}`));
  linkSync(join(top, "sizes/1"), join(top, "few/one"));
  for (const length of [1, 59, 60, 100, 1000]) symlinkSync("t".repeat(length), join(top, `link-${length}`));
  chownSync(join(top, "sizes/60"), 70_000, 4_000_000_000);
  chmodSync(join(top, "sizes/60"), 0o6755);
  const script = `
    mkdir empty; mkfifo fifo; mknod char c 240 3; mknod block b 4000 70000
    setfattr -n user.on-root -v r .; setfattr -n user.empty sizes/0; setfattr -h -n trusted.link -v l link-1
    setfattr -n user.long -v ${"v".repeat(700)} sizes/130; setfattr -n security.label -v s sizes/130
    setfacl -m u:1234:r-x,g:70000:rw- sizes/4096; setfacl -d -m u:1234:rwx empty
    touch -d @-315619200.25 sizes/59; touch -d @4102444800.000000001 sizes/61
    # The blocks of a deleted file are not zeros, and are likely to be the ones that are preallocated.
    yes | head -c 1M >stale; sync -f .; rm stale; sync -f .
    if fallocate -l 1M unwritten 2>/dev/null; then echo x | dd of=unwritten bs=1000 seek=300 conv=notrunc status=none; fi`;
  mustRun("sh", ["-ec", script], { cwd: top });
}

export function unpackImage(archive) {
  const image = join(scratchDirectory(), "disk.img");
  mustRun("sh", ["-c", 'xz -dc "$0" >"$1"', archive, image]);
  return image;
}

/** Written by Linux: 3.5 and 3.6 items, tails and attributes. */
export const recordedReiserfs = () => unpackImage(`${PROJECT}tests/convert/reiserfs/image.xz`);

export function recordedReiserfsManifest() {
  const top = scratchDirectory();
  chmodSync(top, 0o755);
  mustRun(`${PROJECT}tests/convert/reiserfs/make-tree`, [top]);
  return manifest(top);
}

export function openForReading(image) {
  const device = openDevice(image);
  defer(() => device.close());
  return device;
}

/** What `manifest` gives for a mounted filesystem, through our own reader. */
export function readerManifest(device) {
  const files = [];
  const names = new Map();
  const visit = (path, file) => {
    files.push([path, file]);
    names.set(file.linkId ?? file, (names.get(file.linkId) ?? 0) + 1);
    if (modeType(file.attributes.mode) !== Mode.DIR) return;
    for (const entry of [...file.entries()].sort((a, b) => a.name.compare(b.name))) {
      visit(`${path === "." ? "" : `${path}/`}${entry.name.toString("latin1")}`, entry.open());
    }
  };
  visit(".", openSource(device).root);
  return files.map(([path, file]) => {
    const { mode, uid, gid, mtime, size, device: number } = file.attributes;
    const fields = [JSON.stringify(path), mode.toString(8), uid, gid];
    if (path !== ".") fields.push(mtime.seconds * 10n ** 9n + BigInt(mtime.nanoseconds));
    if (modeType(mode) === Mode.FILE) {
      const bytes = Buffer.allocUnsafe(Number(size));
      file.contents().read(bytes, 0n);
      fields.push(names.get(file.linkId ?? file), size, digest(bytes));
    }
    if (modeType(mode) === Mode.SYMLINK) fields.push(digest(file.linkTarget()));
    if (number) fields.push((number.minor & 0xff) + number.major * 256 + (number.minor >> 8) * 2 ** 20);
    const xattrs = file.xattrs().map(({ name, value }) => `${name}=0x${value.toString("hex")}`);
    return [...fields, ...xattrs.sort().map((line) => line.replace(/=0x.{33,}$/, (value) => `=${digest(value)}`))].join(
      " ",
    );
  });
}

export function patch(image, position, bytes) {
  put(dirname(image), basename(image), bytes, position);
}
