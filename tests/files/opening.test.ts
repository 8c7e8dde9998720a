import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { cellOf, locateCell, TreeId } from "@btrfs-toolbox/core";
import { expect, test } from "vitest";
import { newPath, scratchDirectory } from "../support/cleanup.ts";
import { damage } from "../support/damage.ts";
import { imageOptions, inProcess, mustInProcess } from "../support/in-process.ts";
import { attachLoop, blankImage, mount } from "../support/kernel.ts";
import { describeWith } from "../support/needs.ts";
import { noise } from "../support/random.ts";
import { mustRun, REFERENCE } from "../support/run.ts";
import { dataAddress, imageOf, kernelImages, MiB, shell, writeFiles } from "./support.ts";

const DATA = noise(700_000, "data");
const refusal = (message) => ({ status: 1, stderr: expect.stringMatching(new RegExp(`^ERROR: .*${message}.*\n$`)) });
const list = (images, ...options) => inProcess([...imageOptions(images), ...options, "ls"]);
const readsData = async (images) => (await inProcess([...imageOptions(images), "cat", "/data"])).bytes.equals(DATA);

/** `layout` is sfdisk's script. Each of `starts`, in MiB, gets a filesystem with one file named after it. */
function diskWith(layout, starts) {
  const disk = blankImage(300 * MiB);
  mustRun("/sbin/sfdisk", ["-q", disk], { input: layout });
  for (const start of starts) {
    const image = imageOf({ [`at-${start}`]: "" });
    mustRun("dd", [`if=${image}`, `of=${disk}`, "bs=1M", `seek=${start}`, "conv=sparse,notrunc"]);
  }
  return disk;
}

const zero = (disk, sector) =>
  mustRun("dd", ["if=/dev/zero", `of=${disk}`, `seek=${sector}`, "count=1", "conv=notrunc"]);

describeWith(["reference", "/sbin/sfdisk"], "whole-disk images", () => {
  test("an MBR's only btrfs partition opens by itself, also a logical one, for every command", async () => {
    const disk = diskWith("label: dos\n1M,2M\n4M,,E\n5M,2M\n8M,128M\n", [8]);
    expect((await list(disk)).stdout).toBe("at-8\n");
    expect((await list(disk, "--partition=6")).stdout).toBe("at-8\n");
    expect(await list(disk, "--partition=5")).toMatchObject(refusal("\\(partition 5\\) is not a btrfs filesystem"));
    expect(await list(disk, "--partition=3")).toMatchObject(refusal("has no partition 3: it has 1, 5, 6"));
    for (const args of [
      ["ins", "dump-super"],
      ["ins", "dump-tree", "-r"],
      ["restore", "-l"],
      ["ins", "tree-stats"],
    ]) {
      for (const choice of [[], ["--offset=8M"]]) await mustInProcess([...args, ...choice, disk]);
    }
    for (const args of [
      ["ins", "dump-super"],
      ["ins", "tree-stats"],
      ["restore", "-l"],
      ["restore", newPath()],
    ]) {
      await mustInProcess([...imageOptions(disk), ...args]);
    }
    zero(disk, (8 * MiB + 65536) / 512);
    expect(await list(disk)).toMatchObject(refusal("but copy 1 is good"));
    expect(await mustInProcess(["restore", disk, newPath()])).toContain("Restored 1 file");
  });

  test("a GPT with two wants a choice, and its backup header serves when the first is lost", async () => {
    const disk = diskWith("label: gpt\n1M,128M\n130M,128M\n", [1, 130]);
    expect(await list(disk)).toMatchObject(refusal("partitions 1, 2; choose one with --partition"));
    expect((await list(disk, "--offset=1m")).stdout).toBe("at-1\n");
    expect(await list(disk, "--offset=1G")).toMatchObject(refusal("past the end"));
    zero(disk, 1);
    expect((await list(disk, "--partition=2")).stdout).toBe("at-130\n");
  });

  test("one without btrfs says so", async () => {
    expect(await list(diskWith("label: gpt\n1M,8M\n", []))).toMatchObject(refusal("holds a GPT partition table"));
  });
});

const FORENSIC_SAMPLE = "/usr/share/forensics-samples/fs.btrfs.xz";

describeWith([FORENSIC_SAMPLE, "reference"], "Debian's forensic sample", () => {
  test("gives the files that btrfs-progs finds in its partition, once that is cut out", async () => {
    const directory = scratchDirectory();
    shell(
      `xz -dc ${FORENSIC_SAMPLE} > disk; tail -c +1048577 disk > part; mkdir theirs; ${REFERENCE.btrfs} restore part theirs`,
      directory,
    );
    await mustInProcess(["--image", join(directory, "disk"), "get", "/", join(directory, "ours")]);
    expect(shell("diff -r ours theirs; ls ours", directory)).toBe("audio1\nmovie1\npic1\ntext1\n");
  });
});

describeWith(["/sbin/mkfs.ext4", "zstd", "xz"], "what is not btrfs", () => {
  const header = (magic) => `printf '${magic}' > image; truncate -s 1M image`;
  test.each([
    ["/sbin/mkfs.ext4 -q image 8M", "holds an ext4 filesystem"],
    ["seq 9 | xz > image", "is an xz file"],
    ["seq 9 | zstd > image", "is a zstd file"],
    [header("XFSB"), "holds an XFS filesystem"],
    [header("LUKS\\xba\\xbe"), "holds a LUKS encrypted volume"],
    [header("QFI\\xfb"), "is a qcow2 image"],
    ["mkdir image", "is a directory"],
  ])("%s", async (script, message) => {
    const directory = scratchDirectory();
    shell(script, directory);
    const image = join(directory, "image");
    for (const args of [
      ["ls", "--image"],
      ["restore", "-l"],
      ["ins", "dump-super"],
      ["ins", "dump-tree"],
    ]) {
      expect(await inProcess([...args, image])).toMatchObject(refusal(message));
    }
  });
});

describeWith(["kernel", "reference"], "arrays that the kernel wrote", () => {
  const array = (profile, count) =>
    kernelImages((top) => writeFiles(top, { data: DATA }), { count, mkfs: ["-d", profile, "-m", profile] });

  test.each([
    ["dup", 1, [0]],
    ["raid1c3", 3, [0, 1]],
    ["raid10", 4, [0]],
  ])("%s falls back to the mirror that is right", async (profile, count, mirrors) => {
    const images = array(profile, count);
    const spoil = (some) =>
      damage(images, (editor) => {
        const { filesystem } = editor;
        const places = [dataAddress(filesystem, "data") + 70_000, filesystem.tree(TreeId.FS_TREE).root.bytenr + 300];
        for (const logical of places) editor.flip(logical, some);
      });
    await spoil(mirrors);
    expect(await readsData(images)).toBe(true);
    await spoil([mirrors.length]);
    expect(await list(images)).toMatchObject(refusal("has a wrong checksum"));
  });

  test.each([
    ["raid5", 3, 1],
    ["raid6", 4, 2],
  ])("%s reads through missing members and wrong columns, up to its parity", async (profile, count, parity) => {
    const images = array(profile, count);
    for (let first = 0; first <= parity; first++) expect(await readsData(images.toSpliced(first, parity))).toBe(true);
    expect(await list(images.slice(parity + 1))).toMatchObject(refusal("missing"));
    for (let spoilt = 1; spoilt <= parity + 1; spoilt++) {
      await damage(images, (editor) => {
        const logical = dataAddress(editor.filesystem, "data") + 300_000;
        const chunk = editor.filesystem.volume.chunkAt(logical);
        const cell = cellOf(chunk, logical);
        editor.flipAt(
          locateCell(chunk, { ...cell, column: (cell.column + spoilt - 1) % count, within: cell.within + spoilt }),
        );
      });
      expect(await readsData(images)).toBe(spoilt <= parity);
    }
  });

  test("a block device leads to its fellows, and an image file does not", async () => {
    const images = array("raid0", 2);
    const [first] = images.map((image) => attachLoop(image).path);
    expect(await readsData(first)).toBe(true);
    expect(await inProcess(["--image", images[0], "cat", "data"])).toMatchObject(refusal("device 2 is missing"));
    expect((await inProcess(["ins", "dump-tree", "--noscan", first])).stderr).toContain("device 2 is missing");
    expect(await list([first, images[0]])).toMatchObject(refusal("are both device 1"));
    const copy = newPath();
    await mustInProcess([...imageOptions(images), "restore", images[1], copy]);
    expect(readFileSync(join(copy, "data")).equals(DATA)).toBe(true);
    expect(await inProcess(["restore", "-l", images[0], "--image", imageOf({})])).toMatchObject(
      refusal("is not a device of"),
    );
  });

  test("a sprout reads through its seed, named in either order or found", async () => {
    const seed = imageOf({ data: DATA });
    mustRun(REFERENCE.tune, ["-S", "1", seed]);
    const sprout = blankImage(300 * MiB);
    const sproutLoop = attachLoop(sprout);
    const { path, unmount } = mount(seed);
    shell(`${REFERENCE.btrfs} device add -K ${sproutLoop.path} ${path}; mount -o remount,rw ${path}`);
    writeFileSync(join(path, "new"), "");
    unmount();
    for (const images of [
      [seed, sprout],
      [sprout, seed],
    ]) {
      expect([(await list(images)).stdout, await readsData(images)]).toEqual(["data\nnew\n", true]);
    }
    expect((await list(seed)).stdout).toBe("data\n");
    expect(await inProcess(["--image", sprout, "cat", "data"])).toMatchObject(refusal("device 1 is missing"));
    attachLoop(seed, ["--read-only"]);
    expect(await readsData(sproutLoop.path)).toBe(true);
  });
});
