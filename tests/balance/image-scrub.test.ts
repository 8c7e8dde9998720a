import { closeSync, fsyncSync, mkdirSync, openSync, writeFileSync, writeSync } from "node:fs";
import { cellOf, KiB, locateCell, locateCopies, MiB, TreeId } from "@btrfs-toolbox/core";
import { expect, test } from "vitest";
import { openForTest } from "../support/engine.ts";
import { whileMounted } from "../support/kernel.ts";
import { manifest } from "../support/manifest.ts";
import { describeWith } from "../support/needs.ts";
import { noise } from "../support/random.ts";
import { mustRun } from "../support/run.ts";
import { aged, judge, mustOn, on } from "./aged.ts";
import { debian, digests, flipByte, positionsOf } from "./support.ts";

const MARKER = noise(MiB + 64, 201).subarray(MiB);
const scrub = async (images, ...args) =>
  JSON.parse((await on(images, "--format=json", "scrub", "start", ...args)).stdout)["scrub-start"];

describeWith(["kernel", "reference"], "scrub of an image", () => {
  test.each([
    ["dup", 1],
    ["raid10", 4],
    ["raid6", 4],
  ])("%s: counts as the kernel does, and puts back every byte", async (profile, count) => {
    const { images } = aged(count, (count > 1 ? 140 : 240) * MiB, ["-d", profile, "-m", profile], { files: 60 });
    const kernel = whileMounted(images, (top) => debian("scrub", "start", "-BRr", top), { options: ["ro"] });
    const clean = await scrub(images);
    for (const name of ["data_bytes_scrubbed", "tree_bytes_scrubbed", "no_csum", "corrected_errors"]) {
      expect(kernel).toContain(`${name}: ${clean[name]}\n`);
    }
    const before = digests(images);
    const filesystem = await openForTest(images);
    const flip = ({ devid, physical }) => flipByte(images[Number(devid) - 1], physical + 200);
    const [first, second] = [TreeId.EXTENT_TREE, TreeId.FS_TREE].map((id) => filesystem.tree(id).root.bytenr);
    const chunk = filesystem.volume.chunkAt(first);
    flip(locateCopies(chunk, first)[0]);
    // The other mirror of another block, or its last parity.
    const other = filesystem.volume.chunkAt(second);
    flip(
      other.profile.parity
        ? locateCell(other, { ...cellOf(other, second), column: count - 1 })
        : locateCopies(other, second)[1],
    );
    const [image] = images.filter((one) => positionsOf(one, MARKER).length > 0);
    flipByte(image, positionsOf(image, MARKER)[0]);
    flipByte(images[0], 64 * MiB + 100);
    const damaged = digests(images);
    const found = { csum_errors: 1, verify_errors: 2, super_errors: 1, corrected_errors: 3, uncorrectable_errors: 0 };
    expect(await scrub(images, "-r")).toMatchObject(found);
    expect(digests(images)).toBe(damaged);
    expect(await scrub(images)).toMatchObject(found);
    expect(digests(images)).toBe(before);
  });

  test("files without a good copy are named in every snapshot", async () => {
    const { images } = aged(1, 160 * MiB, [], { files: 20 });
    expect(await mustOn(images, "scrub", "start")).toMatch(
      /^Starting scrub on devid 1\nscrub done for .*no errors found\n$/s,
    );
    flipByte(images[0], positionsOf(images[0], MARKER)[0]);
    const { status, stdout, stderr } = await on(images, "scrub", "start", "-Bd", images[0]);
    expect([status, stdout]).toEqual([
      3,
      expect.stringContaining("csum=1\n  Corrected:      0\n  Uncorrectable:  1\n"),
    ]);
    for (const name of ["home/large", "home/twin", "snapshot1/large", "snapshot3/twin"]) {
      expect(stderr).toContain(`WARNING: cannot be repaired: /${name}\n`);
    }
  });
});

describeWith(["kernel", "reference"], "defragmenting an image", () => {
  test("joins small extents, compresses, and leaves times and snapshots alone", async () => {
    const { images } = aged(1, 200 * MiB, [], { files: 20 });
    const contents = whileMounted(images, (top) => {
      mkdirSync(`${top}/home/logs`);
      writeFileSync(`${top}/home/logs/text`, Buffer.alloc(MiB + 10, "some words "));
      const fd = openSync(`${top}/home/logs/pieces`, "w");
      for (let piece = 15; piece >= 0; piece--) {
        writeSync(fd, noise(64 * KiB, piece), 0, 64 * KiB, piece * 64 * KiB);
        fsyncSync(fd);
      }
      closeSync(fd);
      return manifest(top);
    });
    const layout = (name) => whileMounted(images, (top) => mustRun("filefrag", ["-v", `${top}/home/logs/${name}`]));
    await mustOn(images, "filesystem", "defragment", "-t", "64K", "/home/logs/pieces");
    expect(layout("pieces")).toContain("16 extents found");
    expect(await mustOn(images, "filesystem", "defragment", "-rv", "/home/logs")).toBe(
      "/home/logs/text\n/home/logs/pieces\n",
    );
    expect(layout("pieces")).toContain("1 extent found");
    await mustOn(images, "filesystem", "defragment", "-r", "-czstd", "/home");
    expect(layout("text").match(/encoded/g)).toHaveLength(8);
    await mustOn(images, "filesystem", "defragment", "--nocomp", "-s", "256K", "-l", "512K", "/home/logs/text");
    expect(layout("text").match(/encoded/g)).toHaveLength(4);
    expect(await on(images, "filesystem", "defragment", "/snapshot1/large")).toMatchObject({
      status: 1,
      stderr: expect.stringContaining("Read-only"),
    });
    await judge(images, contents);
  });
});
