import { rmSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, expect, test } from "vitest";
import { ownCheck } from "../support/check.ts";
import { attachLoop, blankImage, blankImages, kernelScrub, referenceCheck, whileMounted } from "../support/kernel.ts";
import { manifest } from "../support/manifest.ts";
import { describeWith } from "../support/needs.ts";
import { noise } from "../support/random.ts";
import { mustRun, REFERENCE } from "../support/run.ts";
import { imageOf, MiB, mustMkfs, put, summaryOf, variedTree } from "./support.ts";

describeWith(["kernel", "reference"], "every layout", () => {
  let source = "";
  let expected = [];
  beforeAll(() => {
    source = variedTree();
    expected = manifest(source);
  });

  function useInKernel(images) {
    whileMounted(images, (path) => {
      expect(manifest(path)).toEqual(expected);
      put(path, "sizes/long", noise(200_000), { at: 1_000_000 });
      rmSync(join(path, "wide"), { recursive: true });
      mustRun("sync", ["-f", path]);
      kernelScrub(path);
    });
  }

  async function build(count, options) {
    const images = blankImages(count, 200 * MiB);
    await mustMkfs(["-r", source, ...options.split(" "), ...images]);
    await ownCheck(images);
    return images;
  }

  test.each([
    [1, "-K"],
    [1, "-d dup -m single --csum xxhash --compress zlib -n 4k"],
    [1, "-M --compress lzo -O ^bgt"],
    [1, "-O ^extref,^skinny-metadata,^no-holes,^fst -n 8k --csum sha256"],
    [1, "-O quota,raid56,raid1c34,^no-holes --compress zstd --dedupe -n 64k"],
    [2, "--csum blake2 --shrink"],
    [2, "-d raid1 -m dup -n 32k --compress zstd:-3"],
    [3, "-d raid0 -m raid0 --shrink"],
    [3, "-d raid1c3 -m raid1c3 -M"],
    [4, "-d raid10 -m raid1c4 --compress lzo"],
    [5, "-d raid1c4 -m raid10 --shrink"],
  ])("on %i devices with %s", async (count, options) => {
    const images = await build(count, options);
    referenceCheck(images);
    useInKernel(images);
    referenceCheck(images);
  });

  test.each([
    ["raid5", 3, 1, "-n 4k"],
    ["raid6", 5, 2, "--compress zstd"],
  ])("%s has real parity", async (profile, count, lost, options) => {
    const images = await build(count, `-d ${profile} -m ${profile} ${options}`);
    referenceCheck(images);
    for (const first of [0, count - lost]) {
      const kept = images.toSpliced(first, lost);
      expect(whileMounted(kept, (path) => manifest(path), { options: ["degraded", "ro"] })).toEqual(expected);
    }
    useInKernel(images);
  });

  test("simple quotas charge what is there, and follow the kernel's changes", async () => {
    const images = await build(1, "-O squota --dedupe -u sparse");
    const charged = (path) =>
      [5, 256].map((id) => {
        const listing = mustRun(REFERENCE.btrfs, ["qgroup", "show", "--raw", "--sync", path]);
        return Number(listing.match(new RegExp(`^0/${id} +(\\d+)`, "m"))[1]);
      });
    whileMounted(images, (path) => {
      expect(manifest(path)).toEqual(expected);
      expect(charged(path)[0]).toBeGreaterThan(2.5 * MiB);
      mustRun("find", [path, "-mindepth", "1", "!", "-path", `${path}/sparse`, "-delete"]);
      mustRun("sync", ["-f", path]);
      expect(charged(path)).toEqual([16384, 16384]);
    });
    await ownCheck(images);
  });

  test.each(["-s 8k --compress lzo", "-s 16k -n 32k", "-s 64k --compress zstd -O ^no-holes"])(
    "with %s",
    async (options) => {
      expect(referenceCheck(await build(1, options))).toContain("no error found");
    },
  );

  test("a seed accepts a device and becomes writable", async () => {
    const seed = await imageOf(["-r", source, "--shrink"]);
    await mustMkfs(["-S", "1", seed], { program: "btrfstune" });
    const sprout = attachLoop(blankImage(200 * MiB));
    whileMounted(seed, (path) => {
      mustRun(REFERENCE.btrfs, ["device", "add", sprout.path, path]);
      mustRun("mount", ["-o", "remount,rw", path]);
      put(path, "new", "written");
      expect(manifest(path, { skip: ["new"] })).toEqual(expected);
    });
  });

  test.each([
    [16 * MiB, "-M"],
    [38 * MiB, "-K"],
    [2 ** 40, "-K"],
  ])("an empty filesystem of %i bytes with %s takes files", async (size, option) => {
    const image = blankImage(size);
    expect((await summaryOf([option, image])).size).toBe(size);
    referenceCheck(image);
    whileMounted(image, (path) => put(path, "file", noise(300_000)));
    referenceCheck(image);
  });
});
