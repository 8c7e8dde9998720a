import fs from "node:fs";
import { join } from "node:path";
import { Compression, nameHash } from "@btrfs-toolbox/core";
import { makeFilesystem } from "@btrfs-toolbox/mkfs";
import { describe, expect, test } from "vitest";
import { ownCheck } from "../support/check.ts";
import { scratchDirectory } from "../support/cleanup.ts";
import { blankImage, mount, referenceCheck, whileMounted } from "../support/kernel.ts";
import { manifest } from "../support/manifest.ts";
import { describeWith } from "../support/needs.ts";
import { noise } from "../support/random.ts";
import { mustBtrfs, mustRun, REFERENCE } from "../support/run.ts";
import {
  COLLIDING,
  digestOf,
  expectContents,
  expectRefusal,
  extentsOf,
  imageOf,
  MiB,
  mkfs,
  mustMkfs,
  newImage,
  prose,
  put,
  summaryOf,
  treeOf,
  UUID,
  usedBy,
} from "./support.ts";

function linkMany(top, count, name = (index) => `link-${index}`) {
  for (let index = 0; index < count; index++) fs.linkSync(join(top, "file"), join(top, name(index)));
  return top;
}
const longName = (index) => `${"h".repeat(200)}${index}`;

describe("how files are stored", () => {
  test("the colliding names do collide", () => {
    expect(new Set(COLLIDING.map((name) => nameHash(Buffer.from(name)))).size).toBe(1);
  });

  test("a file with 100 links is sized once", async () => {
    const source = linkMany(treeOf({ file: noise(10 * MiB) }), 99);
    expect(usedBy(await summaryOf(["-r", source, "-b", "40M", newImage()]), "Data")).toBe(10 * MiB);
  });

  test("what does not compress is raw, in one extent", async () => {
    const image = await imageOf([
      "--compress",
      "zstd",
      "-r",
      treeOf({ file: Buffer.concat([noise(MiB), prose(9000)]) }),
    ]);
    expect(await extentsOf(image, "file")).toMatchObject([
      { at: 0, compression: Compression.NONE, diskNumBytes: MiB },
      { at: MiB, compression: Compression.ZSTD, diskNumBytes: 4096, ramBytes: 12288n },
    ]);
  });

  test("holes stay holes, and have items without no-holes", async () => {
    const source = scratchDirectory();
    put(source, "file", "x", { at: 2 ** 40, size: 2 ** 41 });
    expect(await extentsOf(await imageOf(["-r", source]), "file")).toMatchObject([{ at: 2 ** 40, numBytes: 4096n }]);
    const explicit = await extentsOf(await imageOf(["-r", source, "-O", "^no-holes"]), "file");
    expect(explicit.map(({ at, diskNumBytes }) => [at, diskNumBytes])).toEqual([
      [0, 0],
      [2 ** 40, 4096],
      [2 ** 40 + 4096, 0],
    ]);
  });

  test("an image inside the source is left out of itself", async () => {
    const source = treeOf({ file: "x" });
    const { stderr, stdout } = await mkfs(["--format=json", "-r", source, join(source, "disk.img")]);
    expect(stderr).toMatch(/WARNING: .*disk.img lies in the source/);
    expect(JSON.parse(stdout).mkfs.inodes).toBe(2);
  });

  test("a terminal's progress has a total", async () => {
    const source = linkMany(treeOf({ file: noise(2 * MiB), "in/small": "abc" }), 2);
    const seen = [];
    await makeFilesystem([newImage()], { rootdir: source, onProgress: (progress) => seen.push(progress) });
    expect(seen.findLast(({ phase }) => phase === "copying files")).toMatchObject({
      done: 2 * MiB + 3,
      total: 2 * MiB + 3,
    });
  });

  test("compressing on several threads changes no byte", async () => {
    const source = treeOf({ file: Buffer.concat([prose(40 * MiB), noise(MiB + 5)]) });
    const digests = ["1", "3"].map((threads) => {
      const image = newImage();
      const env = { SOURCE_DATE_EPOCH: "1", BTRFS_THREADS: threads };
      mustBtrfs(["mkfs", "-U", UUID, "--compress", "zstd", "--shrink", "-r", source, image], { env });
      return digestOf(image);
    });
    expect(digests[0]).toBe(digests[1]);
  });
});

describe("sources that cannot be stored", () => {
  test.each([
    ["shrinks", (path) => fs.truncateSync(path, 10), /large shrank/],
    ["vanishes", (path) => fs.rmSync(`${path}r`), /larger: No such file/],
  ])("a file that %s is named, and nothing mounts", async (_, change, message) => {
    const source = treeOf({ large: noise(3 * MiB), larger: "x" });
    const image = blankImage(100 * MiB);
    await mustMkfs([image]);
    const onProgress = ({ phase, done }) => phase === "copying files" && done === MiB && change(join(source, "large"));
    await expect(makeFilesystem([image], { rootdir: source, force: true, discard: false, onProgress })).rejects.toThrow(
      message,
    );
    expect(fs.readFileSync(image).includes("_BHRfS_M")).toBe(false);
  });

  test("a tree that does not fit is refused with both sizes, and the old filesystem stays", async () => {
    const source = treeOf({ file: prose(30 * MiB) });
    const image = blankImage(40 * MiB);
    await mustMkfs([image]);
    const before = digestOf(image);
    await expectRefusal(["-f", "-r", source, image], /do not fit: \d\d\.00MiB .* needed, and .*disk.img has 40.00MiB/);
    await expectRefusal(["-f", "-r", source, "-b", "25M", image], /--byte-count allows 25.00MiB/);
    expect(digestOf(image)).toBe(before);
    await mustMkfs(["-f", "-r", source, "--compress", "zstd", image]);
    await ownCheck([image]);
  });

  test("the size that a refusal names is enough, and a file made for nothing is removed", async () => {
    const [source, image] = [treeOf({ file: noise(5 * MiB) }), newImage()];
    const { stderr } = await mkfs(["-r", source, "-b", "10M", image]);
    expect(fs.existsSync(image)).toBe(false);
    await mustMkfs(["-r", source, "-b", stderr.match(/(\d+) bytes/)[1], image]);
  });

  test("what is past the format's limits is named", async () => {
    const source = linkMany(treeOf({ file: "x" }), 30, longName);
    await expectRefusal(["-r", source, "-n", "4k", "-O", "^extref", newImage()], /more names in one directory/);
    fs.symlinkSync("t".repeat(4000), join(source, "long"));
    await expectRefusal(["-r", source, "-n", "4k", newImage()], /long is a symlink of 4000 bytes/);
  });

  test.each([
    [["-u", "absent"], /absent is not in the source/],
    [["-u", "file"], /file is not a directory/],
    [["-u", "../up"], /leads out of the source/],
    [["-u", "."], /subvolume already/],
    [["-u", "a", "-u", "ro:a/"], /given twice/],
    [["-u", "default:a", "-u", "default-ro:a/b"], /only one subvolume/],
    [["--inode-flags", "nodatacow:a/absent"], /a\/absent is not in the source/],
  ])("%j is refused", (args, message) =>
    expectRefusal(["-r", treeOf({ file: "", "a/b/c": "" }), ...args, newImage()], message),
  );
});

describeWith(["kernel", "reference"], "as the kernel sees them", () => {
  test("many names in one directory overflow into extended references", async () => {
    const source = linkMany(treeOf({ file: noise(5000) }), 200, longName);
    const image = await imageOf(["-r", source]);
    expectContents(image, manifest(source));
    whileMounted(image, (path) => mustRun("find", [path, "-name", "hh*", "-delete"]));
    referenceCheck(image);
  });

  test("subvolumes nest, and links count only the names in their own", async () => {
    const outer = treeOf({ "top/file": noise(9000), "top/a/b/c/in": "c", "top/a:b/in": "", "top/z/in": "z" });
    for (const name of ["outside", "top/again", "top/a/there"]) fs.linkSync(join(outer, "top/file"), join(outer, name));
    const rules = ["ro:a/b/c", "./a/", "default-ro:z", "a:b"].flatMap((rule) => ["-u", rule]);
    const image = await imageOf(["-r", join(outer, "top"), "-O", "quota", ...rules]);
    referenceCheck(image);
    expect(whileMounted(image, (path) => fs.readdirSync(path))).toEqual(["in"]);
    const { path } = mount(image, { options: ["subvolid=5"] });
    const list = (...flags) => mustRun(REFERENCE.btrfs, ["subvolume", "list", ...flags, path]).match(/(?<=path ).*/g);
    expect([list(), list("-r")]).toEqual([
      ["a", "a:b", "z", "a/b/c"],
      ["z", "a/b/c"],
    ]);
    expect(["file", "a/there"].map((name) => fs.statSync(join(path, name)).nlink)).toEqual([2, 1]);
    expect(fs.readFileSync(join(path, "a/there"))).toEqual(noise(9000));
  });

  test("inode flags reach down to the next subvolume, and through any name of a file", async () => {
    const data = prose(50_000);
    const source = treeOf({ "cow/in/file": data, "cow/sub/file": data, nosum: data, first: data });
    fs.linkSync(join(source, "first"), join(source, "second"));
    const flags = ["nodatacow:cow", "nodatasum:nosum", "NoDataCow,nodatasum:second"].flatMap((rule) => [
      "--inode-flags",
      rule,
    ]);
    const image = await imageOf(["-r", source, "-u", "cow/sub", "--compress", "zlib", "--dedupe", ...flags]);
    expectContents(image, manifest(source));
    const names = ["cow", "cow/in/file", "cow/sub", "cow/sub/file", "nosum", "first"];
    const shown = whileMounted(image, (path) => mustRun("lsattr", ["-d", ...names], { cwd: path }));
    expect(shown.match(/(?<=C-* ).*/g)).toEqual(["cow", "cow/in/file", "first"]);
    expect(await extentsOf(image, "nosum")).toMatchObject([{ compression: Compression.NONE }]);
  });

  test("--dedupe stores equal files once, and they part when written", async () => {
    const copies = Object.fromEntries(Array.from({ length: 60 }, (_, index) => [`many/${index}`, noise(8192)]));
    const source = treeOf({ ...copies, a: noise(5 * MiB, "a"), "sub/b": noise(5 * MiB, "a") });
    const image = newImage();
    expect(usedBy(await summaryOf(["-r", source, "--dedupe", "-u", "sub", "-Oquota", image]), "Data")).toBe(
      5 * MiB + 8192,
    );
    expectContents(image, manifest(source));
    whileMounted(image, (path) => {
      put(path, "a", "changed");
      fs.rmSync(join(path, "many"), { recursive: true });
      expect(fs.readFileSync(join(path, "sub/b")).equals(noise(5 * MiB, "a"))).toBe(true);
    });
    referenceCheck(image);
  });

  test("--reflink shares storage where the host can, and copies where it cannot", async () => {
    const host = blankImage(300 * MiB);
    await mustMkfs([host]);
    const { path } = mount(host);
    const [source, image] = [join(path, "source"), join(path, "disk.img")];
    put(source, "file", noise(3 * MiB + 100));
    expect((await mkfs(["-r", source, "--reflink", "--shrink", image])).stderr).toBe("");
    const usage = mustRun(REFERENCE.btrfs, ["filesystem", "du", "--raw", "-s", image]);
    expect(Number(usage.match(/(\d+) +\/\S+$/m)[1])).toBe(3 * MiB);
    expectContents(image, manifest(source));
    const elsewhere = newImage();
    expect((await mkfs(["-r", source, "--reflink", elsewhere])).stderr).toMatch(/^WARNING: .*copying[^\n]*\n$/);
    expectContents(elsewhere, manifest(source));
  });
});

describeWith(["setfattr"], "many small files", () => {
  test("reading them ahead on a second thread changes no byte", () => {
    const top = scratchDirectory();
    const marked = [];
    for (let index = 0; index < 9000; index++) {
      const directory = join(top, `d${index % 12}`, index % 500 === 0 ? `${index}` : "");
      const path = join(directory, `${index}-\u00e9`);
      fs.mkdirSync(directory, { recursive: true });
      if (index % 41 === 0) fs.symlinkSync("target", path);
      else fs.writeFileSync(path, Buffer.alloc(index % 211 === 0 ? 70_000 : (index * 37) % 5000, `${index} `));
      if (index % 41 === 1) marked.push(path);
      if (index % 41 === 2) fs.truncateSync(path, 40_000);
      if (index % 41 === 3) fs.linkSync(path, `${path}-too`);
    }
    mustRun("setfattr", ["-n", "user.note", "-v", "kept", ...marked]);
    const digests = ["1", "2"].map((threads) => {
      const image = newImage();
      const env = { SOURCE_DATE_EPOCH: "1", BTRFS_THREADS: threads };
      mustBtrfs(["mkfs", "-U", UUID, "--shrink", "-r", top, image], { env });
      return digestOf(image);
    });
    expect(digests[0]).toBe(digests[1]);
  });
});
