import fs from "node:fs";
import { join } from "node:path";
import { makeFilesystem } from "@btrfs-toolbox/mkfs";
import { describe, expect, test } from "vitest";
import { scratchDirectory } from "../support/cleanup.ts";
import { blankImage, referenceCheck, whileMounted } from "../support/kernel.ts";
import { manifest } from "../support/manifest.ts";
import { describeWith } from "../support/needs.ts";
import { noise } from "../support/random.ts";
import { mustRun, REFERENCE } from "../support/run.ts";
import { digestOf, imageOf, MiB, mustMkfs, newImage, prose, put, summaryOf, treeOf, UUID, usedBy } from "./support.ts";

const EPOCH = 1_600_000_000;

describe("reproducible images", () => {
  /** The same files, made in another order, with other inode numbers and times, and with or without holes. */
  function sameFiles(variant) {
    const top = scratchDirectory();
    const order = (names) => (variant ? names.toReversed() : names);
    for (const name of order(["b/one", "b/two", "a/x", "c"])) put(top, name, prose(30_000, name));
    const [first, second] = order(["a/link", "b/link"]);
    fs.linkSync(put(top, first, noise(5000)), join(top, second));
    if (variant) put(top, "sparse", Buffer.alloc(3 * MiB));
    put(top, "sparse", "end", { at: 3 * MiB });
    fs.utimesSync(join(top, "c"), 5 + variant, 1000);
    return top;
  }

  test.each([[{}], [{ compress: "zstd", dedupe: true, shrink: true, data: "raid5" }]])("with %j", async (options) => {
    const build = async (variant, uuid = UUID) => {
      const images = [newImage(), newImage()];
      // What was in the file before does not show through.
      if (variant) for (const image of images) fs.writeFileSync(image, options.shrink ? noise(3 * MiB) : "");
      const fixed = { uuid, sourceDateEpoch: BigInt(EPOCH), subvolumes: [{ path: "a" }] };
      await makeFilesystem(images, { rootdir: sameFiles(variant), ...fixed, ...options });
      return images.map(digestOf);
    };
    const digests = await build(0);
    expect(await build(1)).toEqual(digests);
    expect(await build(0, UUID.replace("0f", "ff"))).not.toEqual(digests);
  });
});

describe("sizes", () => {
  test("a dry run writes nothing, and gives the size of the real one", async () => {
    const [source, image] = [treeOf({ a: prose(9 * MiB), b: noise(2 * MiB), c: noise(2 * MiB) }), newImage()];
    const args = ["-r", source, "--shrink", "--compress", "lzo", "--dedupe", image];
    const { size } = await summaryOf(["--dry-run", ...args]);
    expect(await mustMkfs(["--dry-run", ...args])).toContain(`would have ${size} bytes`);
    expect(fs.existsSync(image)).toBe(false);
    await mustMkfs(args);
    expect(fs.statSync(image).size).toBe(size);
  });

  test("--shrink adds a fixed amount to what is used, and cuts a larger file", async () => {
    const image = blankImage(2 ** 30);
    const summary = await summaryOf(["-r", treeOf({ a: prose(70 * MiB) }), "--shrink", image]);
    expect(fs.statSync(image).size - usedBy(summary, "Data") - 2 * usedBy(summary, "Metadata")).toBeLessThan(22 * MiB);
  });
});

describeWith(["kernel", "reference"], "images in use", () => {
  test("times are clamped, and --owner owns everything", async () => {
    const [source, image] = [treeOf({ old: "o", "in/new": "n" }), newImage()];
    fs.utimesSync(join(source, "old"), 5, 1000.5);
    await makeFilesystem([image], { rootdir: source, sourceDateEpoch: BigInt(EPOCH), owner: { uid: 7, gid: 8 } });
    const shown = whileMounted(image, (path) =>
      mustRun("stat", ["-c", "%u:%g %.1Y %X %Z %W", "old", "in/new", "."], { cwd: path }),
    );
    const rest = `${EPOCH} ${EPOCH} ${EPOCH}`;
    expect(shown).toBe(`7:8 1000.5 ${rest}\n7:8 ${EPOCH}.0 ${rest}\n7:8 ${EPOCH}.0 ${rest}\n`);
  });

  test.each(["-K", "-M", "-n64k", "-n4k"])("a shrunk image with %s grows on a larger device", async (option) => {
    const source = treeOf({ file: noise(3 * MiB) });
    const image = await imageOf(["-r", source, "--shrink", option]);
    fs.truncateSync(image, 300 * MiB);
    whileMounted(image, (path) => {
      mustRun(REFERENCE.btrfs, ["filesystem", "resize", "max", path]);
      fs.writeFileSync(join(path, "new"), Buffer.alloc(40 * MiB));
      expect(manifest(path, { skip: ["new"] })).toEqual(manifest(source));
    });
    referenceCheck(image);
  });

  test.each(["-K", "-M"])("--slack with %s can be written", async (option) => {
    const image = await imageOf(["-r", treeOf({ file: noise(MiB) }), "--slack", "70M", option]);
    expect(fs.statSync(image).size).toBeLessThan(120 * MiB);
    whileMounted(image, (path) => fs.writeFileSync(join(path, "new"), Buffer.alloc(70 * MiB)));
    referenceCheck(image);
  });
});
