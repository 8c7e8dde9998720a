import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { Superblock, TreeId } from "@btrfs-toolbox/core";
import { beforeAll, expect, test } from "vitest";
import { expectRefusal, fingerprint, inspect, on, referenceImages, superblockOf } from "../engine/images.ts";
import { ownCheck } from "../support/check.ts";
import { scratchDirectory } from "../support/cleanup.ts";
import { damage } from "../support/damage.ts";
import { inProcess, mustInProcess } from "../support/in-process.ts";
import { attachLoop, whileMounted } from "../support/kernel.ts";
import { describeWith } from "../support/needs.ts";
import { copyImages, forEachPowerCut, recordWrites } from "../support/power-cut.ts";
import { LAUNCHER, run } from "../support/run.ts";
import { bytesAt, expectWhole, filled, MiB, overwrite } from "./support.ts";

const [FIRST, SPARE] = [64 * 1024, 64 * MiB];
const wipe = (image, position) => overwrite(image, position, Buffer.alloc(4096));
const superRecover = (args, input) => inProcess(["rescue", "super-recover", ...args], { input });
const selectSuper = (...args) => inProcess(args, { program: "btrfs-select-super" });

describeWith(["kernel", "reference"], "superblocks", () => {
  let single = {};
  let array = {};
  beforeAll(() => {
    single = filled("--csum xxhash");
    array = filled("-m raid1 -d raid1", { devices: 2 });
  });

  test("super-recover lists the copies, asks, and restores a lost one byte for byte", async () => {
    const [image] = copyImages(single.images);
    const copy = (position) => `\t\tdevice name = ${image}\n\t\tsuperblock bytenr = ${position}\n\n`;
    expect(await superRecover(["-v", image])).toMatchObject({
      status: 0,
      stdout: `All Devices:\n\tDevice: id = 1, name = ${image}\n\nBefore Recovering:\n\t[All good supers]:\n${copy(FIRST)}${copy(SPARE)}\t[All bad supers]:\n\nAll supers are valid, no need to recover\n`,
    });
    const original = bytesAt(image, FIRST, 4096);
    wipe(image, FIRST);
    await expectRefusal([image], ["--image", image, "ls"], /copy 1 is good; 'btrfs rescue super-recover'/);
    const before = fingerprint([image]);
    expect((await superRecover([image], "n\n")).status).toBe(4);
    expect((await superRecover(["--dry-run", image])).status).toBe(2);
    expect(fingerprint([image])).toBe(before);
    expect((await superRecover([image], "y\n")).status).toBe(2);
    expect(bytesAt(image, FIRST, 4096)).toEqual(original);
    await expectWhole([image], single.files);
  });

  test("super-recover ignores what another filesystem left, and needs one good copy", async () => {
    const [image] = referenceImages();
    const { fsid } = await superblockOf([image]);
    overwrite(image, SPARE, bytesAt(single.images[0], SPARE, 4096));
    expect((await superRecover(["-y", image])).status).toBe(2);
    for (const position of [FIRST, SPARE]) expect(Superblock.read(bytesAt(image, position, 4096)).fsid).toBe(fsid);
    await expectRefusal([image], ["rescue", "super-recover", "-y", image, ...single.images], /is not a device of/);
    for (const position of [FIRST, SPARE]) wipe(image, position);
    await expectRefusal([image], ["rescue", "super-recover", "-y", image], /not a btrfs filesystem/);
  });

  test("super-recover finds an array's other block devices, and survives a power cut", async () => {
    const images = copyImages(array.images);
    wipe(images[0], FIRST);
    overwrite(images[1], SPARE + 300, Buffer.from("damage"));
    const copies = copyImages(images);
    await forEachPowerCut(await recordWrites(copies, () => superRecover(["-y", ...copies])), async (cut) => {
      expect([0, 2]).toContain((await superRecover(["-y", ...cut])).status);
      await ownCheck(cut);
    });
    const loops = images.map((image) => attachLoop(image));
    expect((await superRecover(["-y", loops[0].path])).status).toBe(2);
    for (const loop of loops) loop.detach();
    expect((await superRecover(images)).status).toBe(0);
    await expectWhole(images, array.files);
  });

  test("zero-log gives up a log that the kernel left, and only that", async () => {
    const live = copyImages(array.images);
    const directory = scratchDirectory();
    const crash = (top) => {
      writeFileSync(join(top, "synced"), "only in the log", { flush: true });
      return copyImages(live, directory);
    };
    const images = whileMounted(live, crash, { options: ["commit=300"] });
    const { logRoot } = await superblockOf(images);
    expect(logRoot).not.toBe(0);
    await expectRefusal(images, ["rescue", "clear-uuid-tree", ...images], /btrfs rescue zero-log/);
    const recording = await recordWrites(images, async () => {
      const said = await mustInProcess(["rescue", "zero-log", ...images]);
      expect(said).toBe(`Clearing log on ${images[0]}, previous log_root ${logRoot}, level 0\n`);
    });
    await forEachPowerCut(recording, async (cut) => {
      await mustInProcess(["rescue", "zero-log", ...cut]);
      for (const image of cut) expect(Superblock.read(bytesAt(image, FIRST, 4096)).logRoot).toBe(0);
    });
    await expectWhole(images, array.files);
  });

  test("an unreadable root names the spare superblock, which btrfs-select-super then takes", async () => {
    const [image] = copyImages(single.images);
    const older = bytesAt(image, SPARE, 4096);
    await on([image], "mkdir", "/later");
    overwrite(image, SPARE, older);
    await damage(image, (editor) => editor.flip(editor.filesystem.superblock.root + 500));
    await expectRefusal([image], ["--image", image, "ls"], /try 'btrfs check -s 1', then 'btrfs-select-super -s 1'/);
    expect((await selectSuper("-s", 2, image)).stderr).toMatch(/^ERROR: there is no superblock 2/);
    expect((await selectSuper("-s", 0, image)).status).toBe(1);
    const recording = await recordWrites([image], async () => {
      expect((await selectSuper("-s", 1, image)).stdout).toBe(`using SB copy 1, bytenr ${SPARE}\n`);
    });
    await forEachPowerCut(recording, async (cut) => {
      expect((await selectSuper("-s", 1, ...cut)).status).toBe(0);
      await ownCheck(cut);
    });
    await expectWhole([image], single.files);
  });

  test("other failures to open name a backup root, find-root, chunk-recover or the missing devices", async () => {
    const [image] = copyImages(single.images);
    const refusal = (message) => expectRefusal([image], ["--image", image, "ls"], message);
    await on([image], "mkdir", "/later");
    await damage(image, (editor) => editor.flip(editor.filesystem.superblock.root + 500));
    await refusal(/backup root of generation \d+ can be read: try 'btrfs check --backup'/);
    const [, backup] = /restore -t (\d+)/.exec((await inProcess(["--image", image, "ls"])).stderr);
    await mustInProcess(["restore", "-t", backup, image, scratchDirectory()]);
    await damage(image, (editor) => {
      for (const { treeRoot } of editor.filesystem.superblock.backups)
        editor.filesystem.volume.write(Buffer.alloc(4096), treeRoot);
    });
    await refusal(/'btrfs-find-root'/);
    await damage(image, (editor) => editor.flip(editor.filesystem.superblock.chunkRoot + 500));
    await refusal(/of the chunk tree has a wrong checksum; 'btrfs rescue chunk-recover'/);

    const striped = referenceImages("-m raid0", { devices: 2 });
    const holder = await inspect(
      striped,
      ({ volume, trees }) => volume.chunkAt(trees.get(TreeId.CHUNK_TREE).root.bytenr).stripes[0].devid,
    );
    await expectRefusal(striped, ["--image", striped[holder === 1n ? 1 : 0], "ls"], /only 1 of the 2 devices are here/);
  });

  test("a mounted filesystem is refused", async () => {
    const [image] = copyImages(single.images);
    const results = whileMounted(image, () =>
      ["zero-log", "super-recover", "chunk-recover"].map((name) => run(LAUNCHER, ["rescue", name, image])),
    );
    for (const result of results)
      expect(result).toMatchObject({ status: 1, stderr: expect.stringMatching(/is mounted on/) });
  });
});

describeWith(["root", "unshare"], "create-control-device", () => {
  test("makes the node once", () => {
    const script = `mount -t tmpfs none /dev || exit; "$0" rescue create-control-device; stat -c '%F %t:%T %a' /dev/btrfs-control; "$0" rescue create-control-device`;
    expect(run("unshare", ["--mount", "--propagation", "private", "sh", "-c", script, LAUNCHER])).toMatchObject({
      status: 1,
      stdout: "character special file a:ea 600\n",
      stderr: "ERROR: cannot create /dev/btrfs-control: File exists\n",
    });
  });
});
