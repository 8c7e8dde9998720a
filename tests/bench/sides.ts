// What is timed, for either set of tools, and how its result is verified.
import assert from "node:assert";
import { mkdirSync, readFileSync } from "node:fs";
import { basename, join } from "node:path";
import { mount } from "../support/kernel.ts";
import { mustRun, PROJECT, REFERENCE } from "../support/run.ts";
import { OUTPUT } from "./measure.ts";
import { at, blank, GiB, input, remove } from "./workloads.ts";

const toolsIn = (folder) => ({
  btrfs: join(folder, "btrfs"),
  mkfs: join(folder, "mkfs.btrfs"),
  convert: join(folder, "btrfs-convert"),
});

export const ours = toolsIn(join(PROJECT, "bin"));
export const reference = process.env.BTRFS_REF ? toolsIn(process.env.BTRFS_REF) : REFERENCE;

const [IMAGE, COPY] = [at("out.img"), at("out")];
const tidy = () => remove(IMAGE, COPY);
const requireSame = (tree, copy) => mustRun("diff", ["-rq", "-x", "ext2_saved", "-x", "lost+found", tree, copy]);

function freshCopy() {
  remove(COPY);
  mkdirSync(COPY);
  return COPY;
}

/** By the reference's checker, and by the kernel where it may be used. */
function requireHolds(image, tree) {
  mustRun(reference.btrfs, ["check", "--check-data-csum", image]);
  if (!tree) return;
  if (process.getuid() !== 0) {
    mustRun(reference.btrfs, ["restore", image, freshCopy()]);
    requireSame(tree, COPY);
    return;
  }
  const { path, unmount } = mount(image, { options: ["ro"] });
  requireSame(tree, path);
  unmount();
}

export const mkfs = (tools, tree, options = [], size = 16 * GiB) => ({
  prepare: () => [tools.mkfs, ...(tree ? ["--rootdir", tree] : []), ...options, blank("out.img", size)],
  verify: () => requireHolds(IMAGE, tree),
  finish: tidy,
});

export function imageOf(tools, tree) {
  const name = `${basename(tree)}-${tools === ours ? "ours" : "reference"}.img`;
  return input(name, (image) => {
    mustRun(tools.mkfs, ["--rootdir", tree, blank(name, 16 * GiB)]);
    // An old mkfs.btrfs leaves entries in the free space tree that a new checker calls an error.
    if (tools !== ours) mustRun(ours.btrfs, ["check", "--repair", "--force", image]);
  });
}

export const copy = (source) => ({ prepare: () => ["cp", "-r", "--reflink=never", source, freshCopy()], finish: tidy });

export const zstd = (tree) => ({
  prepare: () => ["zstd", "-q", "-3", "-T1", "-r", tree, "--output-dir-flat", freshCopy()],
  finish: tidy,
});

export function convert(tools, tree, inodes = 120_000) {
  const name = `${basename(tree)}.ext4`;
  const make = () =>
    mustRun("/sbin/mkfs.ext4", ["-q", "-b4096", "-N", inodes, "-d", tree, blank(name, inodes * 2 ** 15)]);
  const source = input(name, make);
  return {
    prepare: () => [tools.convert, source],
    verify: () => requireHolds(source, tree),
    // A copy for each round would not fit in memory beside the largest tree.
    finish: () => mustRun(tools.convert, ["--rollback", source]),
  };
}

export const check = (tools, image, ...options) => ({
  prepare: () => [tools.btrfs, "check", ...options, image],
  verify: () => assert.match(readFileSync(OUTPUT, "utf8"), /no error found/),
});

export const restore = (tools, image, tree) => ({
  prepare: () => [tools.btrfs, "restore", image, freshCopy()],
  verify: () => requireSame(tree, COPY),
  finish: tidy,
});

const countItems = (file) => mustRun("grep", ["-cP", "^\\titem \\d+ key", file]);

export function dumpTree(tools, image) {
  const command = ["inspect-internal", "dump-tree", image];
  const expected = input(`${basename(image)}.dump`, (path) =>
    mustRun("sh", ["-c", '"$@" > "$0"', path, reference.btrfs, ...command]),
  );
  return {
    prepare: () => [tools.btrfs, ...command],
    verify: () => assert.equal(countItems(OUTPUT), countItems(expected)),
  };
}

export const dumpSuper = (image) => ({
  prepare: () => [ours.btrfs, "inspect-internal", "dump-super", image],
  verify: () => assert.match(readFileSync(OUTPUT, "utf8"), /_BHRfS_M \[match\]/),
});

export const emptyNode = { prepare: () => [process.execPath, "-e", "0"] };

/** Moves every data chunk. */
export const move = (image, tree) => ({
  prepare() {
    mustRun("cp", ["--sparse=always", image, IMAGE]);
    return [ours.btrfs, "--image", IMAGE, "balance", "start", "-d", "/"];
  },
  verify: () => requireHolds(IMAGE, tree),
  finish: tidy,
});

/** An image whose read-only subvolume `sent` holds the tree. */
function sendable(tree) {
  return input(`${basename(tree)}-sent.img`, (image) => {
    mustRun("cp", ["--sparse=always", imageOf(ours, tree), image]);
    mustRun(ours.btrfs, ["--image", image, "subvolume", "snapshot", "-r", "/", "/sent"]);
  });
}

/** For commands that take a path: through the kernel, or else with `--image`. */
function inside(tools, isMounted) {
  let mounted = null;
  return {
    command(image, words, name) {
      if (!isMounted) return [tools.btrfs, "--image", image, ...words, `/${name}`];
      mounted = mount(image);
      return [tools.btrfs, ...words, join(mounted.path, name)];
    },
    leave: () => mounted?.unmount(),
  };
}

function requireReceived(tree) {
  requireHolds(IMAGE);
  const { path, unmount } = mount(IMAGE);
  requireSame(tree, join(path, "sent"));
  unmount();
}

function emptyFilesystem() {
  mustRun(ours.mkfs, [blank("out.img", 16 * GiB)]);
  return IMAGE;
}

export function send(tools, tree, isMounted = true) {
  const { command, leave } = inside(tools, isMounted);
  return {
    prepare: () => command(sendable(tree), ["send"], "sent"),
    verify() {
      const { path, unmount } = mount(emptyFilesystem());
      mustRun(reference.btrfs, ["receive", "-f", OUTPUT, path]);
      unmount();
      requireReceived(tree);
      tidy();
    },
    finish: leave,
  };
}

export function receive(tools, tree, isMounted = true) {
  const stream = input(`${basename(tree)}.stream`, (path) => {
    const mounted = mount(sendable(tree));
    mustRun(reference.btrfs, ["send", "-f", path, join(mounted.path, "sent")]);
    mounted.unmount();
  });
  const { command, leave } = inside(tools, isMounted);
  return {
    // Ours has the data on disk before it ends, so the reference is followed by a sync.
    prepare() {
      const words = command(emptyFilesystem(), ["receive", "-f", stream], "");
      return tools === ours ? words : ["sh", "-c", '"$@" && sync -f "$0"', words.at(-1), ...words];
    },
    verify() {
      leave();
      requireReceived(tree);
    },
    finish() {
      leave();
      tidy();
    },
  };
}

export function withSnapshots(image, count) {
  return input(`${basename(image)}-${count}`, (path) => {
    mustRun("cp", ["--sparse=always", image, path]);
    mustRun(ours.btrfs, ["--image", path, "mkdir", "/snapshots"]);
    for (let index = 0; index < count; index++)
      mustRun(ours.btrfs, ["--image", path, "subvolume", "snapshot", "/", `/snapshots/${index}`]);
  });
}
