import {
  cpSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  statSync,
  symlinkSync,
  writeFileSync,
} from "node:fs";
import { join } from "node:path";
import { openDevice } from "@btrfs-toolbox/host";
import { expect, test, vi } from "vitest";
import { defer, scratchDirectory } from "../support/cleanup.ts";
import { imageOptions, inProcess } from "../support/in-process.ts";
import { attachLoop, kernelScrub, mount, whileMounted } from "../support/kernel.ts";
import { manifest } from "../support/manifest.ts";
import { describeWith } from "../support/needs.ts";
import { copyImages } from "../support/power-cut.ts";
import { noise } from "../support/random.ts";
import { mustRun, REFERENCE } from "../support/run.ts";
import { plainTree, variedTree } from "../support/trees.ts";
import { bothCheckers, expectRefusal, filesOf, fingerprint, MiB, on, referenceImages, superblockOf } from "./images.ts";

const refuses = (images, args, message) => expectRefusal(images, [...imageOptions(images), ...args], message);
const pathsOf = async (images) => (await filesOf(images)).map((line) => line.split(" ")[0]);

describeWith(["kernel", "reference", "setfacl", "getfattr"], "put, rm and mkdir", () => {
  test.each([
    ["", 1, []],
    ["-n 4096 -O ^no-holes", 1, ["--compress", "ZSTD:5"]],
    ["-d raid5 -m raid1c3 --csum blake2", 3, ["--compress", "lzo"]],
  ])("the kernel reads back what was put, and rm frees it all (mkfs %s)", async (options, devices, extra) => {
    const images = referenceImages(options, { devices });
    const tree = variedTree();
    const empty = (await superblockOf(images)).bytesUsed;
    await on(images, "put", ...extra, tree, "/copy");
    await bothCheckers(images);
    const verify = (top) => {
      expect(manifest(join(top, "copy"))).toEqual(manifest(tree));
      expect(statSync(join(top, "copy/a/sparse")).blocks * 512).toBeLessThan(20_000);
      kernelScrub(top);
    };
    whileMounted(images, verify, { options: ["ro"] });
    if (devices > 1)
      whileMounted(images.slice(1), (top) => expect(manifest(join(top, "copy"))).toEqual(manifest(tree)), {
        options: ["ro", "degraded"],
      });
    await on(images, "rm", "-r", "/copy");
    await bothCheckers(images);
    expect((await superblockOf(images)).bytesUsed).toBe(empty);
  });

  test("destinations are as cp's", async () => {
    const images = referenceImages();
    const tree = plainTree(2);
    await on(images, "mkdir", "-p", "/x/y", "/x");
    await on(images, "put", tree, "/x");
    await on(images, "put", `${tree}/.`, "/x/y");
    await on(images, "put", `${tree}/file-1`, "/x/y/file-0");
    await on(images, "put", `${tree}/file-0`, `${tree}/file-1`, "/");
    await on(images, "rm", "-f", "/file-0", "/absent");
    expect(await pathsOf(images)).toEqual([
      "",
      "/file-1",
      "/x",
      "/x/tree",
      "/x/tree/file-0",
      "/x/tree/file-1",
      "/x/y",
      "/x/y/file-0",
      "/x/y/file-1",
    ]);
    await bothCheckers(images);
    whileMounted(images, (top) => expect(readFileSync(`${top}/x/y/file-0`)).toEqual(readFileSync(`${tree}/file-1`)));
  });

  test("a symlink in the image leads within it, and one below the destination is not followed", async () => {
    const images = referenceImages();
    const [links, files] = [scratchDirectory(), scratchDirectory()];
    mkdirSync(`${links}/usr/lib`, { recursive: true });
    symlinkSync("/usr/lib", `${links}/lib`);
    mkdirSync(`${files}/lib`);
    writeFileSync(`${files}/one`, "1");
    await on(images, "put", `${links}/.`, "/");
    await on(images, "put", `${files}/one`, "/../lib");
    expect(await pathsOf(images)).toContain("/usr/lib/one");
    await refuses(images, ["put", `${files}/.`, "/"], "cannot put '/lib'");
  });

  test("owners, and what a new directory inherits", async () => {
    const images = referenceImages();
    const tree = plainTree(1);
    mustRun("setfacl", ["-m", "d:u:77:rx,d:o::-", tree]);
    mustRun("chmod", ["g+s", tree]);
    await on(images, "put", "--owner", "12:34", tree, "/t");
    await on(images, "mkdir", "/t/ours");
    await on(images, "mkdir", "--owner", "0:34", "/t/roots");
    whileMounted(images, (top) => {
      expect(statSync(`${top}/t/file-0`)).toMatchObject({ uid: 12, gid: 34 });
      expect(statSync(`${top}/t/ours`)).toMatchObject({ uid: 12, gid: 34 });
      mkdirSync(`${top}/t/kernels`);
      expect(manifest(`${top}/t/roots`)).toEqual(manifest(`${top}/t/kernels`));
    });
  });

  test("bad requests change nothing", async () => {
    const images = referenceImages();
    const tree = plainTree(2);
    whileMounted(images, (top) => {
      mustRun(REFERENCE.btrfs, ["subvolume", "create", `${top}/s`]);
      cpSync(tree, `${top}/s/d`, { recursive: true });
      mustRun(REFERENCE.btrfs, ["subvolume", "snapshot", "-r", `${top}/s`, `${top}/ro`]);
      mustRun("chattr", ["+i", `${top}/s/d/file-1`]);
    });
    await refuses(images, ["put", tree, "/ro"], "Read-only file system");
    await refuses(images, ["mkdir", "/ro/new"], "Read-only file system");
    await refuses(images, ["rm", "/ro/d/file-0"], "Read-only file system");
    await refuses(images, ["rm", "-r", "/ro"], "Read-only file system");
    await refuses(images, ["rm", "/s/d"], "Is a directory");
    await refuses(images, ["rm", "-r", "/s/d"], "'/s/d/file-1': Operation not permitted");
    await refuses(images, ["rm", "-r", "/"], "Invalid argument");
    await refuses(images, ["rm", "/s/d/file-0/"], "Not a directory");
    await refuses(images, ["rm", "/s/d/file-0", "/absent"], "No such file");
    await refuses(images, ["mkdir", "/s"], "File exists");
    await refuses(images, ["mkdir", "/a/b"], "No such file");
    await refuses(images, ["mkdir", `/${"n".repeat(256)}`], "File name too long");
    await refuses(images, ["put", `${tree}/absent`, "/"], "No such file");
    await refuses(images, ["put", `${tree}/file-0`, "/new/"], "Not a directory");
    await refuses(images, ["put", "--owner", "root", tree, "/"], "two numbers");
    await expectRefusal(images, ["put", tree, "/"], "--image");
  });

  test("running out of space or quota leaves the filesystem as it was", async () => {
    const images = referenceImages("-M", { size: 32 * MiB });
    const tree = plainTree(5);
    await on(images, "put", tree, "/");
    const before = [await filesOf(images), await superblockOf(images)];
    writeFileSync(`${tree}/large`, Buffer.concat(Array(40).fill(noise(MiB))));
    expect(await inProcess([...imageOptions(images), "put", tree, "/"])).toMatchObject({
      status: 1,
      stderr: expect.stringContaining("no space is left"),
    });
    expect([await filesOf(images), await superblockOf(images)]).toEqual(before);
    await bothCheckers(images);

    whileMounted(images, (top) => {
      mustRun(REFERENCE.btrfs, ["quota", "enable", top]);
      mustRun(REFERENCE.btrfs, ["qgroup", "limit", "1M", top]);
    });
    writeFileSync(`${tree}/large`, noise(2 * MiB));
    expect((await inProcess([...imageOptions(images), "put", tree, "/"])).stderr).toContain("Disk quota exceeded");
    expect(await filesOf(images)).toEqual(before[0]);
  });

  test("a filesystem can be filled, and then emptied", async () => {
    const images = referenceImages("", { size: 120 * MiB });
    const file = join(scratchDirectory(), "piece");
    writeFileSync(file, noise(2 * MiB));
    await on(images, "mkdir", "/d");
    let count = 0;
    while ((await inProcess([...imageOptions(images), "put", file, `/d/${count}`])).status === 0) count++;
    // 120 MiB less DUP metadata and system chunks of 32 and 8 MiB.
    expect(count).toBeGreaterThanOrEqual(17);
    whileMounted(images, (top) => expect(readdirSync(`${top}/d`)).toHaveLength(count));
    await on(images, "rm", "-r", "/d");
    await bothCheckers(images);
  });

  test("a dry run writes nothing, and still finds what would fail", async () => {
    const images = referenceImages("-M", { size: 32 * MiB });
    const tree = plainTree();
    const before = fingerprint(images);
    await on(images, "--dry-run", "put", tree, "/");
    writeFileSync(`${tree}/large`, Buffer.alloc(40 * MiB, "x"));
    await refuses(images, ["--dry-run", "put", tree, "/"], "no space is left");
    expect(fingerprint(images)).toBe(before);
  });

  test("an image that is busy, mounted, a seed, incomplete or left with a log is refused", async () => {
    const images = referenceImages("-d raid1 -m raid1", { devices: 2 });
    const undoFile = join(scratchDirectory(), "undo");
    const held = openDevice(images[1], { writable: true });
    await refuses(images, ["--undo-file", undoFile, "mkdir", "/d"], "another command");
    expect(existsSync(undoFile)).toBe(false);
    held.close();
    await refuses(images.slice(1), ["mkdir", "/d"], "device 1 of the filesystem");

    const { path, unmount } = mount(images, { options: ["commit=300"] });
    expect((await inProcess([...imageOptions(images), "mkdir", "/d"])).stderr).toContain(`is mounted on ${path}`);
    mustRun("sync", ["-f", path]);
    mustRun("dd", ["if=/dev/zero", `of=${path}/logged`, "count=1", "conv=fsync"]);
    const crashed = copyImages(images);
    unmount();
    await refuses(crashed, ["mkdir", "/d"], "log to replay");

    await on(images.slice(1), "tune", "-S", "1", images[0]);
    await refuses(images, ["mkdir", "/d"], "is a seed");
  });

  test("a sprout is changed without touching its seed", async () => {
    const [seed] = referenceImages();
    const [sprout] = referenceImages();
    const tree = plainTree();
    await on([seed], "put", tree, "/old");
    await on([], "tune", "-S", "1", seed);
    const added = attachLoop(sprout);
    whileMounted(seed, (top) => mustRun(REFERENCE.btrfs, ["device", "add", "-f", added.path, top]));
    added.detach();
    const before = fingerprint([seed]);
    await on([seed, sprout], "put", tree, "/new");
    await on([seed, sprout], "rm", "-r", "/old");
    expect(fingerprint([seed])).toBe(before);
    await bothCheckers([sprout, seed]);
    whileMounted([sprout, seed], (top) => expect(manifest(`${top}/new`)).toEqual(manifest(tree)));
  });

  test("under SOURCE_DATE_EPOCH the same changes give the same bytes", async () => {
    vi.stubEnv("SOURCE_DATE_EPOCH", "1000000000");
    defer(() => vi.unstubAllEnvs());
    const first = referenceImages();
    const second = copyImages(first);
    for (const images of [first, second]) {
      await on(images, "put", plainTree(), "/t");
      await on(images, "mkdir", "/d");
    }
    mustRun("cmp", [...first, ...second]);
    whileMounted(first, (top) => expect(statSync(`${top}/t/file-1`).mtimeMs).toBe(1e12));
  });
});
