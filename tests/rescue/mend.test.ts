import { linkSync, readFileSync, truncateSync } from "node:fs";
import { join } from "node:path";
import { DevItem, DiskExtent, devItemKey, ItemType, keysOf, ObjectId, TreeId } from "@btrfs-toolbox/core";
import { beforeAll, expect, test } from "vitest";
import { expectRefusal, fingerprint, inspect, on, superblockOf } from "../engine/images.ts";
import { findingsIn, ownCheck } from "../support/check.ts";
import { scratchDirectory } from "../support/cleanup.ts";
import { unpack } from "../support/corpus.ts";
import { damage } from "../support/damage.ts";
import { inProcess, mustInProcess } from "../support/in-process.ts";
import { referenceCheck, whileMounted } from "../support/kernel.ts";
import { describeWith } from "../support/needs.ts";
import { copyImages, forEachPowerCut, recordWrites } from "../support/power-cut.ts";
import { noise } from "../support/random.ts";
import { expectWhole, filled, MiB, SECRET, WITH_OLD_CACHE } from "./support.ts";

/** Runs a command dry, undone, cut off and for good. Gives what it printed. */
async function mend(images, args) {
  const before = fingerprint(images);
  const said = await mustInProcess([...args, "--dry-run", ...images]);
  expect(fingerprint(images)).toBe(before);
  const [undone, file] = [copyImages(images), join(scratchDirectory(), "undo")];
  await mustInProcess([...args, "--undo-file", file, ...undone]);
  await mustInProcess(["rescue", "undo", file, ...undone]);
  expect(await superblockOf(undone)).toEqual(await superblockOf(images));
  const recording = await recordWrites(images, async () =>
    expect(await mustInProcess([...args, ...images])).toBe(said),
  );
  const finish = async (cut) => {
    await mustInProcess([...args, ...cut]);
    await ownCheck(cut);
  };
  await forEachPowerCut(recording, finish, { subsets: 1 });
  return said;
}

const hasTree = (images, id) => inspect(images, (filesystem) => filesystem.findRoot(id) !== undefined);
const breakTree = (images, id) => damage(images, (editor) => editor.flip(editor.filesystem.tree(id).root.bytenr + 500));

describeWith(["kernel", "reference"], "mending", () => {
  let base = {};
  beforeAll(() => {
    base = filled("-d dup", {
      size: 240 * MiB,
      more: (top) => linkSync(join(top, `${SECRET}-volume/large`), join(top, `${SECRET}-volume/notes/new\nline`)),
    });
  });

  test("fix-device-size mends an odd size, a wrong total and a short device", async () => {
    const images = copyImages(base.images);
    expect(await mustInProcess(["rescue", "fix-device-size", ...images])).toBe(
      "No device size related problem found\n",
    );
    await damage(images, (editor) => {
      editor.setFields(TreeId.CHUNK_TREE, devItemKey(1n), DevItem, { totalBytes: 240 * MiB + 512 });
      editor.setSuperblock({ totalBytes: 150 * MiB });
    });
    truncateSync(images[0], 239 * MiB + 100);
    expect(await mend(images, ["rescue", "fix-device-size"])).toBe(
      `Fixed device size for devid 1, old size: ${240 * MiB + 512} new size: ${239 * MiB}\n` +
        `Fixed super total bytes, old size: ${150 * MiB} new size: ${239 * MiB}\n` +
        "Fixed unaligned/mismatched total_bytes for super block and device items\n",
    );
    await expectWhole(images, base.files);
    truncateSync(images[0], 90 * MiB);
    await expectRefusal(images, ["rescue", "fix-device-size", ...images], /its chunks reach to byte/);
  });

  test.each([false, true])("clear-space-cache v2 removes the tree (damaged: %s)", async (isDamaged) => {
    const images = copyImages(base.images);
    if (isDamaged) await breakTree(images, TreeId.FREE_SPACE_TREE);
    const args = isDamaged ? ["rescue", "clear-space-cache", "v2"] : ["check", "--clear-space-cache", "V2"];
    expect(await mend(images, args)).toMatch(/Clear free space cache v2\nfree space cache v2 cleared\n$/);
    expect(await hasTree(images, TreeId.FREE_SPACE_TREE)).toBe(false);
    expect(await mustInProcess([...args, ...images])).toMatch(/no free space cache v2 to clear\n$/);
    await expectWhole(images, base.files, ["space_cache=v2"]);
    await ownCheck(images, { strict: true });
  });

  test("clear-space-cache v2 leaves the tree that the block group tree needs", async () => {
    const images = copyImages(base.images);
    await mustInProcess(["tune", "--convert-to-block-group-tree", ...images]);
    await expectRefusal(images, ["rescue", "clear-space-cache", "v2", ...images], /block group tree needs/);
  });

  test("clear-space-cache v1 removes the files that the kernel wrote", async () => {
    const { images, files } = filled("-R ^free-space-tree", WITH_OLD_CACHE);
    const headers = () =>
      inspect(images, (filesystem) => [...filesystem.items(TreeId.ROOT_TREE, keysOf(ObjectId.FREE_SPACE))].length);
    expect(await headers()).toBeGreaterThan(0);
    expect(await mend(images, ["rescue", "clear-space-cache", "v1"])).toBe("Free space cache cleared\n");
    expect(await headers()).toBe(0);
    await expectWhole(images, files);
  });

  test.each([false, true])("clear-uuid-tree has the kernel make a new one (damaged: %s)", async (isDamaged) => {
    const images = copyImages(base.images);
    if (isDamaged) await breakTree(images, TreeId.UUID_TREE);
    await mend(images, ["rescue", "clear-uuid-tree"]);
    expect(await hasTree(images, TreeId.UUID_TREE)).toBe(false);
    const changed = copyImages(images);
    await on(changed, "subvolume", "create", "/other");
    await ownCheck(changed);
    await expectWhole(images, base.files);
    expect(await hasTree(images, TreeId.UUID_TREE)).toBe(true);
  });

  test("fix-data-checksum names the files, asks, and accepts a mirror", async () => {
    const images = copyImages(base.images);
    const fix = (args, input) => inProcess(["rescue", "fix-data-checksum", ...args, ...images], { input });
    expect((await fix([])).stdout).toBe("no data checksum mismatch found\n");
    const start = await damage(images, (editor) => {
      const key = editor.find(
        256n,
        (key, data) => key.type === ItemType.EXTENT_DATA && DiskExtent.get.type(data) === 1,
      );
      const { diskBytenr } = DiskExtent.read(editor.filesystem.tree(256n).get(key));
      editor.flip(diskBytenr + 5000);
      editor.flip(diskBytenr + 70_000, [1]);
      return diskBytenr;
    });
    const names = [256, 257].map((id) => `  (subvolume ${id})/large\n`);
    const entry = (offset, mirrors) =>
      `logical=${start + offset} corrtuped mirrors=${mirrors} affected files:\n${names[0]}  (subvolume 256)/notes/new\\nline\n${names[1]}`;
    const sorted = (text) => text.split("\n").sort();
    const before = fingerprint(images);
    expect(sorted((await fix(["-m", 1, "-r"])).stdout)).toEqual(sorted(entry(4096, "1,2") + entry(69_632, "2")));
    const asked = await fix(["-i"], "7\nI\n\n");
    expect(asked.stdout.match(/<<I>>gnore\/<1>\/<2>:/g)).toHaveLength(3);
    expect(fingerprint(images)).toBe(before);

    expect((await fix(["-i"], "2\ni\n")).stdout).toContain(
      `Csum item for logical ${start + 4096} updated using data from mirror 2\n`,
    );
    expect(sorted((await fix([])).stdout)).toEqual(sorted(entry(69_632, "2")));
    expect((await fix(["-m", 2, "--dry-run"])).stderr).toMatch(/^WARNING: another mirror of \d+ was good/);
    await damage(images, (editor) => editor.flip(start + 70_000, [0]));
    await mend(images, ["rescue", "fix-data-checksum", "-m", 1]);
    referenceCheck(images);
    const expected = noise(2 * MiB);
    for (const at of [5000, 70_000]) expected[at] ^= 0xff;
    expect(whileMounted(images, (top) => readFileSync(join(top, "snapshot/large"))).equals(expected)).toBe(true);
  });
});

describeWith(["corpus", "reference"], "recorded damage", () => {
  test.each([
    ["064-deprecated-inode-cache--4k_nodesize", "clear-ino-cache"],
    ["028-unaligned-super-dev-sizes--dev_and_super_mismatch_unaligned", "fix-device-size"],
  ])("%s is mended by %s", async (name, command) => {
    const images = unpack(`corpus/check/${name}.tar.xz`);
    expect(await findingsIn(images)).not.toEqual([]);
    await mend(images, ["rescue", command]);
    referenceCheck(images);
  });
});
