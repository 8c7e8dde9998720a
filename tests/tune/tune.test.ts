import { appendFileSync, cpSync, writeFileSync } from "node:fs";
import * as core from "@btrfs-toolbox/core";
import { expect, test } from "vitest";
import {
  bothCheckers,
  change,
  expectRefusal,
  filesOf,
  fingerprint,
  inspect,
  MiB,
  on,
  referenceImages,
  superblockOf,
} from "../engine/images.ts";
import { inProcess } from "../support/in-process.ts";
import { attachLoop, blankImage, kernelScrub, referenceCheck, whileMounted } from "../support/kernel.ts";
import { manifest } from "../support/manifest.ts";
import { describeWith } from "../support/needs.ts";
import { copyImages } from "../support/power-cut.ts";
import { mustRun, PROJECT, REFERENCE, run } from "../support/run.ts";
import { plainTree } from "../support/trees.ts";
import { aged, tune, tuneArguments } from "./aged.ts";

const { CompatRo, Incompat, hasFlag } = core;
const refuses = (images, args, message) => expectRefusal(images, tuneArguments(images, args), message);

async function expectSound(images, expected) {
  await bothCheckers(images);
  whileMounted(images, (top) => {
    expect(manifest(top)).toEqual(expected);
    kernelScrub(top);
    writeFileSync(`${top}/written`, Buffer.alloc(50_000, "w"));
    mustRun("sh", ["-c", 'sync -f "$0" && rm "$0"', `${top}/written`]);
  });
  referenceCheck(images);
}

describeWith(["kernel", "reference", "getfattr"], "btrfstune", () => {
  test("a seed takes a device and becomes writable, and is unchanged", async () => {
    const tree = plainTree();
    const seed = blankImage(200 * MiB);
    mustRun(`${PROJECT}bin/mkfs.btrfs`, ["-q", "--rootdir", tree, seed]);
    expect(run(`${PROJECT}bin/btrfstune`, ["-S", "1", seed])).toMatchObject({ status: 0, stdout: "", stderr: "" });
    const before = fingerprint([seed]);
    const added = attachLoop(blankImage(300 * MiB)).path;
    whileMounted(seed, (top) => {
      expect(manifest(top)).toEqual(manifest(tree));
      expect(() => writeFileSync(`${top}/new`, "x")).toThrow("EROFS");
      mustRun(REFERENCE.btrfs, ["device", "add", added, top]);
      mustRun("mount", ["-o", "remount,rw", top]);
      writeFileSync(`${top}/new`, "x");
    });
    expect(fingerprint([seed])).toBe(before);
  });

  test("clearing the seed flag asks first", async () => {
    const images = referenceImages();
    const seeding = (args, input) => inProcess([...args, images[0]], { program: "btrfstune", input });
    expect(await seeding(["-S", "0"])).toMatchObject({ status: 1, stderr: expect.stringContaining("is not set") });
    await tune(images, "-S1");
    expect((await seeding(["-S", "1"])).status).toBe(1);
    expect((await seeding(["-fS", "1"])).status).toBe(0);
    await refuses(images, ["-x"], "is a seed");
    const declined = await seeding(["-S", "0"], "n\n");
    expect(declined).toMatchObject({
      status: 1,
      stdout: "We are going to clear the seeding flag, are you sure? [y/N]: ",
    });
    expect(core.isSeed(await superblockOf(images))).toBe(true);
    expect(await seeding(["-S", "0"], "y\n")).toMatchObject({
      status: 0,
      stderr: expect.stringContaining("seeding flag cleared"),
    });
    expect(core.isSeed(await superblockOf(images))).toBe(false);
  });

  test("an old filesystem gains every feature, and gives back the block group tree", async () => {
    const { images, expected } = aged("-O ^extref,^skinny-metadata,^no-holes -R ^free-space-tree", {
      mountOptions: ["space_cache=v1"],
    });
    await refuses(images, ["-b"], "needs the free space tree");
    await refuses(images, ["--convert-from-block-group-tree"], "has no block group tree");
    for (const [option, flag] of [
      ["-r", Incompat.EXTENDED_IREF],
      ["-x", Incompat.SKINNY_METADATA],
      ["-n", Incompat.NO_HOLES],
    ]) {
      expect(hasFlag((await superblockOf(images)).incompatFlags, flag)).toBe(false);
      await tune(images, option);
      expect(hasFlag((await superblockOf(images)).incompatFlags, flag)).toBe(true);
    }
    const cacheFiles = (filesystem) =>
      [...filesystem.items(core.TreeId.ROOT_TREE, core.keysOf(core.ObjectId.FREE_SPACE))].length;
    expect(await inspect(images, cacheFiles)).toBeGreaterThan(0);
    await tune(images, "--convert-to-free-space-tree");
    expect(await inspect(images, cacheFiles)).toBe(0);
    await refuses(images, ["--convert-to-free-space-tree"], "already has");
    expect(await tune(images, "-b")).toBe("Converted the filesystem to block group tree feature\n");
    expect((await superblockOf(images)).compatRoFlags).toBe(
      CompatRo.FREE_SPACE_TREE | CompatRo.FREE_SPACE_TREE_VALID | CompatRo.BLOCK_GROUP_TREE,
    );
    await expectSound(images, expected);
    await tune(images, "--convert-from-block-group-tree");
    expect(await inspect(images, (filesystem) => filesystem.findRoot(core.TreeId.BLOCK_GROUP_TREE))).toBeUndefined();
    await expectSound(images, expected);
  });

  test.each([
    ["", 1],
    ["-d raid6 -m raid6", 4],
  ])("every way to a new UUID (mkfs %s)", async (options, devices) => {
    const { images, expected } = aged(options, { devices });
    const original = (await superblockOf(images)).fsid;
    const [visible, rewritten] = [crypto.randomUUID(), crypto.randomUUID()];
    await tune(images, "-M", visible.toUpperCase());
    expect(await superblockOf(images)).toMatchObject({ fsid: visible, metadataUuid: original });
    await expectSound(images, expected);
    await refuses(images, ["-S", "1"], "separate metadata UUID");
    await tune(images, "-M", original);
    expect(hasFlag((await superblockOf(images)).incompatFlags, Incompat.METADATA_UUID)).toBe(false);
    await tune(images, "-m");
    expect((await superblockOf(images)).fsid).not.toBe(original);
    expect((await inProcess(tuneArguments(images, ["-u"]))).status).toBe(1);
    expect(await tune(images, "-f", "-U", rewritten)).toMatch(
      new RegExp(`^Current fsid: .*\nNew fsid: ${rewritten}\n[^]*Fsid change finished\n$`),
    );
    expect(await superblockOf(images)).toMatchObject({ fsid: rewritten, metadataUuid: core.NIL_UUID, flags: 1n });
    await expectSound(images, expected);
    if (devices > 1)
      whileMounted(images.slice(2), (top) => expect(manifest(top)).toEqual(expected), { options: ["ro", "degraded"] });
  });

  test("the members of an array are found among block devices, and not taken from a copy of it", async () => {
    const images = referenceImages("-d raid1 -m raid1", { devices: 2 });
    const copies = copyImages(images);
    await tune(copies, "-m");
    await refuses([images[0], copies[1]], ["-x"], "is not a device of");
    const [first, other] = [attachLoop(images[0]).path, attachLoop(copies[1]).path];
    expect((await inProcess(["tune", "-f", "-u", first])).stderr).toContain("is missing");
    attachLoop(images[1]);
    const taken = referenceImages();
    attachLoop(taken[0]);
    expect((await inProcess(["tune", "-M", (await superblockOf(taken)).fsid, first])).stderr).toContain(
      "is not unique",
    );
    await on([], "tune", "-f", "-u", first);
    expect((await superblockOf([images[1]])).fsid).toBe((await superblockOf([images[0]])).fsid);
    expect((await superblockOf([other])).fsid).toBe((await superblockOf([copies[0]])).fsid);
  });

  test("through every checksum and back", async () => {
    const { images, expected } = aged("-n 4096 -d raid1 -m raid1", { devices: 2 });
    await refuses(images, ["--csum", "crc32c"], "already uses");
    for (const [name, type] of [
      ["SHA256", 2],
      ["xxhash", 1],
      ["blake2", 3],
      ["crc32c", 0],
    ]) {
      await tune(images, "--csum", name);
      expect(await superblockOf(images)).toMatchObject({ checksumType: type, flags: 1n });
      await expectSound(images, expected);
    }
  });

  test("data that fails its checksum does not get a new one", async () => {
    const images = referenceImages();
    await on(images, "put", plainTree(), "/");
    const before = await superblockOf(images);
    await change(images, ({ filesystem }) => {
      const data = [...core.extentsIn(filesystem)].findLast(({ item }) => hasFlag(item.flags, core.ExtentFlag.DATA));
      filesystem.volume.write(Buffer.from("damage"), data.start);
    });
    expect(await inProcess(tuneArguments(images, ["--csum", "xxhash"]))).toMatchObject({
      status: 1,
      stderr: expect.stringContaining("wrong checksum"),
    });
    expect(await superblockOf(images)).toEqual(before);
  });

  test("simple quotas count what is written after them, and go without a trace", async () => {
    const { images } = aged("");
    await tune(images, "--enable-simple-quota");
    const tree = plainTree();
    await on(images, "put", tree, "/s/ours");
    const expected = whileMounted(images, (top) => {
      cpSync(tree, `${top}/s/kernels`, { recursive: true });
      appendFileSync(`${top}/s/ours/file-3`, "more");
      return manifest(top);
    });
    const [stored, counted] = await inspect(images, (filesystem) => [
      core.listQgroups(filesystem).find(({ id }) => id === 256n).referenced,
      core.countQgroups(filesystem, core.readQuotaStatus(filesystem)).get(256n).referenced,
    ]);
    expect(stored).toBe(counted);
    expect(stored).toBeGreaterThan(800_000n);
    await tune(images, "--remove-simple-quota");
    expect(
      await inspect(images, (filesystem) => [...core.extentsIn(filesystem)].filter(({ item }) => item.owner)),
    ).toEqual([]);
    expect(hasFlag((await superblockOf(images)).incompatFlags, Incompat.SIMPLE_QUOTA)).toBe(false);
    await expectSound(images, expected);
  });

  test("bad usage and dry runs change nothing", async () => {
    const images = referenceImages();
    await on(images, "put", plainTree(), "/");
    await refuses(images, [], "at least one option");
    await refuses(images, ["-u", "-m"], "cannot be used together");
    await refuses(images, ["-S", "2"], "invalid value");
    await refuses(images, ["-U", "nonsense"], "invalid value");
    await refuses(images, ["-fU", core.NIL_UUID], "all zeros");
    await refuses(images, ["--csum", "md5"], "invalid value");
    const before = [fingerprint(images), await filesOf(images)];
    for (const options of ["-fu", "-b", "--csum=sha256", "-S1"]) await tune(images, "--dry-run", options);
    expect([fingerprint(images), await filesOf(images)]).toEqual(before);
  });
});
