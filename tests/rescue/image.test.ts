import { existsSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { BlockHeader, ItemType, SuperFlag, TreeId } from "@btrfs-toolbox/core";
import { beforeAll, expect, test } from "vitest";
import { expectRefusal, fingerprint, superblockOf } from "../engine/images.ts";
import { findingsIn, ownCheck } from "../support/check.ts";
import { newPath, scratchDirectory } from "../support/cleanup.ts";
import { damage } from "../support/damage.ts";
import { imageOptions, inProcess, mustInProcess } from "../support/in-process.ts";
import { attachLoop, blankImage, whileMounted } from "../support/kernel.ts";
import { describeWith } from "../support/needs.ts";
import { copyImages, forEachPowerCut, recordWrites } from "../support/power-cut.ts";
import { LAUNCHER, mustRun, REFERENCE } from "../support/run.ts";
import { bytesAt, expectWhole, filled, MiB, SECRET, WITH_OLD_CACHE } from "./support.ts";

const ours = (...args) => mustInProcess(args, { program: "btrfs-image" });
const debians = (...args) => mustRun(REFERENCE.image, args);
const treesOf = (images) => mustInProcess(["inspect-internal", "dump-tree", ...images]);
const filesIn = async (images) =>
  (await mustInProcess(["inspect-internal", "dump-tree", "-t", 256, ...images])).replace(/^total bytes.*/ms, "");

async function made(tool, ...args) {
  const target = newPath();
  await tool(...args, target);
  return target;
}

async function checkMetadata(image) {
  await ownCheck(image, { checkData: false });
  mustRun(REFERENCE.btrfs, ["check", image]);
}

const namesOf = (images) => whileMounted(images, (top) => readdirSync(top, { recursive: true }).sort());

describeWith(["kernel", "reference"], "btrfs-image", () => {
  let single = {};
  let array = {};
  beforeAll(() => {
    single = filled("-n 4k -R ^free-space-tree", WITH_OLD_CACHE);
    array = filled("-m raid1 -d raid0", { devices: 4, size: 200 * MiB });
  });

  test.each([[[]], [["-c", 9, "-t", 3]], [["-w"]]])("dumps pass both ways with %j", async (options) => {
    const trees = await treesOf(single.images);
    for (const [dumper, restorer] of [
      [ours, debians],
      [debians, ours],
      [ours, ours],
    ]) {
      const restored = await made(restorer, "-r", await made(dumper, ...options, single.images[0]));
      await checkMetadata(restored);
      expect(await filesIn([restored])).toBe(await filesIn(single.images));
      if (restorer === ours) expect(await treesOf([restored])).toBe(trees);
    }
  });

  test("a dump has no file contents; with -s no names; with -ss the kernel still finds them", async () => {
    const dumped = async (...options) => readFileSync(await made(ours, ...options, single.images[0]));
    const plain = await dumped();
    expect([`${SECRET}-7`, `${SECRET} 7`].map((text) => plain.includes(text))).toEqual([true, false]);
    for (const option of ["-s", "-ss"]) {
      const dump = await dumped(option);
      for (const text of [SECRET, "notes", "snapshot"]) expect(dump.includes(text), text).toBe(false);
    }
    const restored = await made(debians, "-r", await made(ours, "-ss", single.images[0]));
    await checkMetadata(restored);
    expect(namesOf(restored)).toHaveLength(single.files.length - 1);
  });

  test("an array is merged into one device, or restored as it was", async () => {
    const [first, ...others] = array.images;
    const dump = await made(ours, "-c1", ...imageOptions(others), first);
    const loops = array.images.map((image) => attachLoop(image));
    const [found, theirs] = [await made(ours, "-c1", loops[2].path), await made(debians, loops[0].path)];
    for (const loop of loops) loop.detach();
    expect(await treesOf([await made(ours, "-r", found)])).toContain(`${SECRET}-149`);
    expect(await filesIn([await made(debians, "-r", dump)])).toBe(await filesIn(array.images));

    const merged = await made(ours, "-r", theirs);
    await checkMetadata(merged);
    expect(namesOf(merged)).toEqual(namesOf(copyImages(array.images)));
    const targets = array.images.map(() => newPath());
    await expectRefusal([dump], ["image", "-m", dump, ...targets.slice(1)], /of 4 devices, and 3 targets/);
    expect(targets.filter(existsSync)).toEqual([]);
    await ours("-m", dump, ...targets);
    expect(await treesOf(targets)).toBe(await treesOf(array.images));
    await ownCheck(targets, { checkData: false });
  });

  test("-d keeps the data, through a merge too", async () => {
    const { images, files } = filled("-m raid10 -d raid5", { devices: 4 });
    const dump = await made(ours, "-d", "-c1", ...imageOptions(images.slice(1)), images[0]);
    await expectWhole([await made(ours, "-r", dump)], files);
    const targets = images.map(() => newPath());
    await ours("-r", "-m", dump, ...targets);
    await expectWhole(targets, files);
  });

  test("Debian's tool refuses a dump with data by its magic number, and otherwise understands it", async () => {
    const dump = await made(ours, "-d", single.images[0]);
    expect(() => debians("-r", dump, newPath())).toThrow(/unrecognized header/);
    const bytes = readFileSync(dump);
    const magic = readFileSync(await made(ours, single.images[0])).subarray(0, 8);
    for (let at = 0; at >= 0; at = bytes.indexOf("_DUmP_v1", at)) magic.copy(bytes, at);
    writeFileSync(dump, bytes);
    const restored = await made(debians, "-r", dump);
    await damage(restored, (editor) => editor.setSuperblock({ flags: SuperFlag.WRITTEN }));
    await expectWhole([restored], single.files);
  });

  test("other checksums survive, also in Debian's dumps, and so does a log", async () => {
    const { images } = filled("--csum blake2");
    const directory = scratchDirectory();
    const crash = (top) => {
      writeFileSync(join(top, "synced"), "only in the log", { flush: true });
      return copyImages(images, directory);
    };
    const [crashed] = whileMounted(images, crash, { options: ["commit=300"] });
    for (const dumper of [ours, debians]) {
      const restored = await made(ours, "-r", await made(dumper, crashed));
      expect(await treesOf([restored])).toBe(await treesOf([crashed]));
      await checkMetadata(restored);
      expect(namesOf(restored)).toContain("synced");
    }
  });

  test("-o puts blocks at their logical addresses", async () => {
    const dump = await made(ours, single.images[0]);
    const restored = await made(ours, "-r", "-o", dump);
    const { root } = await superblockOf(single.images);
    expect(BlockHeader.get.bytenr(bytesAt(restored, root, 4096))).toBe(root);
    expect(await filesIn([restored])).toBe(await filesIn(single.images));
    expect(mustRun(REFERENCE.btrfs, ["inspect-internal", "dump-tree", "-t", 256, restored])).toContain(`${SECRET}-149`);
  });

  test("damage is kept, and -w does without the extent tree", async () => {
    const [image] = copyImages(single.images);
    await damage(image, (editor) => {
      editor.flip(editor.leafOf(256n, editor.find(256n, ItemType.EXTENT_DATA)) + 2);
      editor.flip(editor.filesystem.tree(TreeId.EXTENT_TREE).root.bytenr + 2);
    });
    const dump = newPath();
    await expectRefusal([image], ["image", image, dump], /-w makes a dump without the extent tree/);
    expect(existsSync(dump)).toBe(false);
    const { status, stderr } = await inProcess(["image", "-w", image, dump]);
    expect([status, stderr.match(/wrong checksum; it is dumped as it is/g).length]).toEqual([0, 2]);
    expect(readFileSync(dump).includes(`${SECRET} `)).toBe(false);
    const messages = async (target) => (await findingsIn(target, { checkData: false })).map(({ message }) => message);
    expect(await messages(await made(ours, "-r", dump))).toEqual(await messages(image));
  });

  test("pipes, block devices, dry runs, undo files and power cuts", async () => {
    const piped = newPath();
    mustRun("sh", ["-c", '"$0" image -c3 "$1" - | "$0" image -r - "$2"', LAUNCHER, single.images[0], piped]);
    const trees = await treesOf(single.images);
    expect(await treesOf([piped])).toBe(trees);
    await expectRefusal([piped], ["--image", piped, "mkdir", "/new"], /restored from a metadata dump/);

    const dump = await made(ours, single.images[0]);
    const small = blankImage(20 * MiB);
    await expectRefusal([small], ["image", "-r", dump, attachLoop(small).path], /and the dump needs/);
    const target = [blankImage(24 * MiB)];
    await mustInProcess(["mkfs", "-q", "--mixed", ...target]);
    const [original] = copyImages(target);
    const [before, undoFile, absent] = [fingerprint(target), newPath(), newPath()];
    for (const path of [target[0], absent]) await ours("-r", "--dry-run", dump, path);
    expect([fingerprint(target), existsSync(absent)]).toEqual([before, false]);
    await ours("-r", "--undo-file", undoFile, dump, ...target);
    await mustInProcess(["rescue", "undo", undoFile, ...target]);
    mustRun("cmp", [target[0], original]);
    const finish = async (cut) => {
      await ours("-r", dump, ...cut);
      expect(await treesOf(cut)).toBe(trees);
    };
    await forEachPowerCut(await recordWrites(target, () => ours("-r", dump, ...target)), finish, { subsets: 0 });
  });

  test("bad input changes nothing", async () => {
    const [image] = copyImages(single.images);
    const dump = await made(ours, "-c1", image);
    const bytes = readFileSync(dump);
    const variant = (content) => {
      const path = newPath();
      writeFileSync(path, content);
      return path;
    };
    for (const [args, message] of [
      [[image, image], /is the source too/],
      [["-r", variant("text"), image], /not a dump made by btrfs-image/],
      [["-r", variant(bytes.subarray(0, -2000)), image], /is cut off/],
      [["-r", variant(Buffer.from(bytes).fill(7, 3000, 3100)), image], /cannot be decompressed/],
      [[dump, image], /is a metadata dump, which 'btrfs-image -r' restores/],
      [["-r", "-s", dump, image], /for making a dump/],
      [["-o", image, dump], /for restoring a dump/],
      [["-m", dump, image], /at least two targets/],
      [["-c", 10, image, dump], /from 0 to 9/],
    ]) {
      await expectRefusal([image, dump], ["image", ...args], message);
    }
  });
});
