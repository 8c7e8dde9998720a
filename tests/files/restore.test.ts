import { closeSync, existsSync, openSync, readdirSync, readFileSync, writeFileSync, writeSync } from "node:fs";
import { dirname, join } from "node:path";
import {
  compress,
  decodeDirEntries,
  encodeDirEntry,
  InlineExtent,
  ItemType,
  makeKey,
  TreeId,
} from "@btrfs-toolbox/core";
import { expect, test } from "vitest";
import { newPath, scratchDirectory } from "../support/cleanup.ts";
import { damage } from "../support/damage.ts";
import { inProcess, mustInProcess } from "../support/in-process.ts";
import { describeWith } from "../support/needs.ts";
import { noise } from "../support/random.ts";
import { mustBtrfs } from "../support/run.ts";
import { dataAddress, imageOf, inodeAt, kernelImages, shell, writeFiles } from "./support.ts";

const BIG = noise(40_000, "big");
const FILES = { "a/big": BIG, "a/small": "small", "B/other": "other" };
const FS = TreeId.FS_TREE;

async function restore(image, ...options) {
  const to = newPath("out");
  const result = await inProcess(["restore", ...options, image, to]);
  const files = existsSync(to)
    ? shell("find . -type f -printf '%P\\n' | sort", to).split("\n").filter(Boolean)
    : undefined;
  return { ...result, to, files, read: (path) => readFileSync(join(to, path)) };
}

/** Changes the entry by which a directory lists `name`. */
function editEntry(editor, name, changes) {
  const key = editor.find(
    FS,
    (key, data) => key.type === ItemType.DIR_INDEX && `${decodeDirEntries(data)[0].name}` === name,
  );
  editor.editItem(FS, key, (data) => encodeDirEntry({ ...decodeDirEntries(data)[0], ...changes }));
}

describeWith(["reference"], "restore's options", () => {
  test("it counts what it restores, and replaces a file only with -o", async () => {
    const image = imageOf(FILES);
    const { to, stdout, read } = await restore(image);
    expect(stdout).toBe("Restored 3 files (39.07KiB), 2 directories and 0 symlinks; 0 lost\n");
    writeFileSync(join(to, "a/small"), "mine");
    expect(await mustInProcess(["restore", image, to])).toMatch(
      /^Skipping existing file .*\nIf you wish .*\n.* 3 already there\n$/,
    );
    expect(await mustInProcess(["--dry-run", "restore", image, to])).toMatch(/Would restore 0 files.* 3 already there/);
    expect(`${read("a/small")}`).toBe("mine");
    const { restore: summary } = JSON.parse(await mustInProcess(["--format=json", "restore", "-o", image, to]));
    expect([summary.files, `${read("a/small")}`]).toEqual([3, "small"]);
  });

  test("-D writes nothing, and --path-regex chooses or says that it matched nothing", async () => {
    const image = imageOf(FILES);
    expect(await restore(image, "-Dv")).toMatchObject({
      files: undefined,
      stdout: expect.stringMatching(/Restoring .*a\/big\n/),
    });
    expect(await restore(image, "-c", "--path-regex", "^/(|b(|/.*))$")).toMatchObject({
      files: ["B/other"],
      stderr: "",
    });
    expect(await restore(image, "--path-regex", "^/a/big$")).toMatchObject({
      files: [],
      stderr: expect.stringContaining("matched no file"),
    });
  });

  test("thousands of files, which a second thread helps to make, all arrive", () => {
    const many = Object.fromEntries(
      Array.from({ length: 3000 }, (_, index) => [`d${index % 7}/${index}`, noise(index * 2, `${index}`)]),
    );
    const to = newPath();
    expect(mustBtrfs(["restore", imageOf(many), to])).toContain("Restored 3000 files");
    expect(Object.keys(many).filter((path) => !readFileSync(join(to, path)).equals(many[path]))).toEqual([]);
  });

  test.each([
    [["-r", "2"], "not the id of a subvolume"],
    [["-r", "999"], "subvolume 999 does not exist"],
    [["-u", "2"], "there is no superblock 2"],
    [["-t", "4096"], "btrfs-find-root"],
    [["--path-regex", "("], "invalid regular expression"],
  ])("%j is refused", async (options, message) => {
    expect(await restore(imageOf(FILES), ...options)).toMatchObject({
      status: 1,
      files: undefined,
      stderr: expect.stringContaining(message),
    });
  });
});

describeWith(["kernel", "reference"], "restoring from an older root", () => {
  test("what btrfs-find-root finds brings a deleted file back, through -t and -f", async () => {
    const fill = (top) => shell("sync -f .; rm a/big", writeFiles(top, FILES));
    const [image] = kernelImages(fill, { options: ["nodiscard"] });
    expect((await restore(image)).files).toEqual(["B/other", "a/small"]);
    for (const [tree, option] of [
      ["root", "-t"],
      ["5", "-f"],
    ]) {
      const found = await mustInProcess(["-a", "-o", tree, image], { program: "btrfs-find-root" });
      const attempts = [];
      for (const [, bytenr] of found.matchAll(/^Well block (\d+)/gm))
        attempts.push(await restore(image, option, bytenr));
      expect(attempts.find(({ files }) => files?.includes("a/big")).read("a/big")).toEqual(BIG);
    }
  });
});

describeWith(["reference"], "damaged filesystems", () => {
  test("wrong data fails cat, get and restore; -i keeps the bytes and counts the file", async () => {
    const image = imageOf(FILES);
    await damage(image, (editor) => editor.flip(dataAddress(editor.filesystem, "a/big") + 5000));
    const failure = {
      status: 1,
      stderr: expect.stringMatching(/^ERROR: cannot read '\/a\/big': .* wrong checksum.*\n$/),
    };
    const copy = writeFiles(scratchDirectory(), { "a/big": "kept" });
    expect(await inProcess(["--image", image, "cat", "/a/big"])).toMatchObject({ ...failure, stdout: "" });
    expect(await inProcess(["--image", image, "get", "--tar", "/"])).toMatchObject(failure);
    expect(await inProcess(["--image", image, "get", "/", copy])).toMatchObject(failure);
    expect(shell("cat a/* B/*; ls -A a", copy)).toBe("keptsmallotherbig\nsmall\n");
    expect(await restore(image)).toMatchObject({ ...failure, files: expect.not.arrayContaining(["a/big"]) });
    const { status, stdout, read } = await restore(image, "-i");
    expect([status, stdout]).toEqual([0, expect.stringContaining("0 lost, 1 incomplete")]);
    expect(read("a/big")).toEqual(Buffer.from(BIG).fill(~BIG[5000] & 255, 5000, 5001));
  });

  test("restore needs neither the checksum tree, the extent tree nor the first superblock", async () => {
    const image = imageOf(FILES);
    await damage(image, (editor) => {
      for (const tree of [TreeId.CSUM_TREE, TreeId.EXTENT_TREE])
        editor.flip(editor.filesystem.tree(tree).root.bytenr + 200);
    });
    const fd = openSync(image, "r+");
    writeSync(fd, Buffer.alloc(4096), 0, 4096, 65536);
    closeSync(fd);
    const { stderr, read } = await restore(image);
    expect(stderr).toMatch(/^WARNING: .*using copy 1\nWARNING: 1 file could not be verified/);
    expect(read("a/big")).toEqual(BIG);
  });

  test("-i goes past a lost leaf, and counts every file as restored or lost", async () => {
    const many = Object.fromEntries(Array.from({ length: 200 }, (_, index) => [`f${index}`, `${index}`]));
    const image = imageOf(many, "", ["-n", "4096"]);
    await damage(image, (editor) => {
      const inodes = Object.keys(many)
        .map((name) => inodeAt(editor.filesystem, name))
        .sort((a, b) => Number(a - b));
      const leaves = [makeKey(inodes[100], ItemType.INODE_ITEM), makeKey(256, ItemType.DIR_INDEX, 100)].map((key) =>
        editor.leafOf(FS, key),
      );
      for (const leaf of leaves) editor.flip(leaf + 200);
    });
    expect((await restore(image)).status).toBe(1);
    const { stdout, files, read } = await restore(image, "-i");
    const lost = Number(/(\d+) lost/.exec(stdout)[1]);
    expect([lost > 0, lost < 30, files.length + lost]).toEqual([true, true, 200]);
    expect(files.filter((name) => `${read(name)}` !== many[name]).length).toBeLessThan(2);
  });

  test("-d finds a directory when the top one is gone, and a file outlives its inode item", async () => {
    const image = imageOf({ "a/big": BIG });
    await damage(image, (editor) => {
      const file = inodeAt(editor.filesystem, "a/big");
      const isGone = ({ objectid, type }) => objectid === 256n || (objectid === file && type === ItemType.INODE_ITEM);
      editor.editLeaf(FS, makeKey(256, 0), (items) => items.filter(({ key }) => !isGone(key)));
    });
    expect((await restore(image, "-i")).status).toBe(1);
    const { stdout, read } = await restore(image, "-di");
    expect(stdout).toMatch(/^Using objectid \d+ for first dir\n/);
    expect(read("big").subarray(0, BIG.length)).toEqual(BIG);
  });

  test("an inline extent that decodes to more than the file's size is trimmed", async () => {
    const image = imageOf(FILES);
    await damage(image, (editor) => {
      const stored = compress({ type: 1, level: 3 }, Buffer.alloc(4096, "z"), 4096);
      const key = makeKey(inodeAt(editor.filesystem, "a/small"), ItemType.EXTENT_DATA);
      editor.putItem(FS, key, InlineExtent.encode({ ramBytes: 4096n, compression: 1 }, stored));
    });
    expect(`${(await restore(image)).read("a/small")}`).toBe("zzzzz");
  });

  test("no name, doubled name or loop leads outside the destination or on for ever", async () => {
    const outside = scratchDirectory();
    const script = `ln -s ${outside} link1; ln -s ${outside} link2`;
    const image = imageOf({ "dots/x": "", slash: "", "twin1/x": "", twin2: "", "top/loop/x": "" }, script);
    await damage(image, (editor) => {
      editEntry(editor, "loop", { location: makeKey(inodeAt(editor.filesystem, "top"), ItemType.INODE_ITEM) });
      const names = { dots: "..", slash: "../escaped", twin1: "link1", twin2: "link2" };
      for (const [name, changed] of Object.entries(names)) editEntry(editor, name, { name: Buffer.from(changed) });
    });
    const copy = newPath("out");
    const restored = await restore(image, "-iSom");
    const results = [
      restored,
      await inProcess(["--image", image, "get", "/", copy]),
      await inProcess(["--image", image, "ls", "-R"]),
    ];
    for (const { stderr } of results) {
      for (const path of ["..", "../escaped"]) expect(stderr).toContain(`'/${path}': no file can have this name`);
      expect(stderr).toContain("'/top/loop': this directory has another name already");
    }
    expect([outside, dirname(copy), dirname(restored.to)].map((path) => readdirSync(path))).toEqual([
      [],
      ["out"],
      ["out"],
    ]);
  });
});
