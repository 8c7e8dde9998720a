import { writeFileSync } from "node:fs";
import { MiB, Profiles, transact, unlinkSubvolume } from "@btrfs-toolbox/core";
import { openImage } from "@btrfs-toolbox/host";
import { expect, test } from "vitest";
import { scratchDirectory } from "../support/cleanup.ts";
import { mustInProcess } from "../support/in-process.ts";
import { blankImage, whileMounted } from "../support/kernel.ts";
import { manifest } from "../support/manifest.ts";
import { describeWith } from "../support/needs.ts";
import { noise } from "../support/random.ts";
import { mustRun } from "../support/run.ts";
import { aged, check, judge, judgeDegraded, mustOn, on } from "./aged.ts";
import { debian, digests, flipByte, positionsOf } from "./support.ts";

const chunksOf = (image, kind) =>
  debian("inspect-internal", "dump-tree", "-t", "chunk", image).match(new RegExp(`type ${kind}`, "g")).length;

/** What would show a loss of sharing: the subvolumes' shapes, with addresses left out. */
function sharing(image) {
  const extents = debian("inspect-internal", "dump-tree", "-t", "extent", image);
  const shared = extents.match(/refs ([2-9]|\d\d+) gen \d+ flags \S+/g).sort();
  return { shared, fullBackrefs: extents.match(/FULL_BACKREF/g).length };
}

describeWith(["kernel", "reference", "mke2fs"], "balance of an image", () => {
  test("conversion through every profile", async () => {
    const { images, contents } = aged(4, 200 * MiB, ["-d", "single", "-m", "dup"], { files: 80 });
    const order = ["raid5", "raid10", "raid6", "raid1c3", "raid0", "raid1c4", "dup", "raid1", "single"];
    for (const name of order) {
      expect(await mustOn(images, "balance", "start", "-f", `-dconvert=${name}`, `-mconvert=${name}`)).toMatch(
        /^Done, had to relocate (\d+) out of \1 chunks\n$/,
      );
      const { label, tolerates } = Profiles[name];
      if (tolerates > 0) judgeDegraded(images.slice(tolerates), contents);
      const labels = (await judge(images, contents)).match(/(?<=^(Data|Metadata|System), )\w+/gm);
      expect(labels).toEqual([label, label, label]);
    }
    expect(debian("inspect-internal", "dump-super", images[0])).not.toMatch(/RAID56|RAID1C34/);
  });

  test.each([
    ["the usual features", [], {}],
    [
      "mixed groups and old features",
      ["-M", "-O", "^skinny-metadata,^no-holes,^extref", "-R", "^free-space-tree"],
      { options: ["space_cache=v1"] },
    ],
    ["parity and a long checksum", ["-d", "raid5", "-m", "raid1", "--csum", "sha256"], { count: 3, bulk: 30 }],
  ])("compaction keeps sharing and quotas, with %s", async (_, mkfs, { count = 1, ...options }) => {
    const { images, contents } = aged(count, count > 1 ? 200 * MiB : 200 * MiB, mkfs, { bulk: 20, ...options });
    const kinds = mkfs.includes("-M") ? ["-dusage=90", "-musage=90"] : ["-dusage=90"];
    const before = count === 1 && { chunks: chunksOf(images[0], "DATA"), sharing: sharing(images[0]) };
    await mustOn(images, "balance", "start", ...kinds);
    if (before) expect(chunksOf(images[0], "DATA")).toBeLessThan(before.chunks);
    await mustOn(images, "balance", "start", "--full-balance");
    if (before && !mkfs.includes("-M")) expect(sharing(images[0])).toEqual(before.sharing);
    await judge(images, contents);
  });

  test("a subvolume that is deleted but not yet dropped is dropped first, and the undo file takes all back", async () => {
    const { images, contents } = aged(1, 200 * MiB, [], { bulk: 6, files: 100 });
    const filesystem = await openImage(images, { writable: true });
    await transact(filesystem, (transaction) => unlinkSubvolume(transaction, 259n));
    filesystem.close();
    const before = digests(images);
    const undoFile = `${scratchDirectory()}/undo`;
    await mustOn(images, "--undo-file", undoFile, "filesystem", "resize", "min");
    await check(images);
    const kept = (lines) => lines.filter((line) => !line.startsWith('"snapshot3'));
    whileMounted(images, (top) => expect(manifest(top)).toEqual(kept(contents)), { options: ["ro"] });
    await mustInProcess(["rescue", "undo", undoFile, ...images]);
    expect(digests(images)).toBe(before);
  });

  test("a converted filesystem is finished without a mount", async () => {
    const source = scratchDirectory();
    for (let index = 0; index < 30; index++) writeFileSync(`${source}/${index}`, noise(index * 20_000, index));
    const images = [blankImage(300 * MiB)];
    mustRun("mke2fs", ["-q", "-t", "ext4", "-b", "4096", "-g", "4096", "-d", source, images[0]]);
    await mustInProcess(["convert", images[0]]);
    await mustOn(images, "subvolume", "delete", "/ext2_saved");
    const contents = whileMounted(images, (top) => manifest(top), { options: ["ro"] });
    await mustOn(images, "filesystem", "defragment", "-r", "/");
    await mustOn(images, "balance", "start", "-d", "-mconvert=dup");
    await mustOn(images, "filesystem", "resize", "min");
    // There is room left for metadata alone.
    expect(await judge(images, contents, 0)).toContain("Metadata, DUP");
  });

  test("too little room is found first, and a dry run says so", async () => {
    const { images } = aged(1, 160 * MiB, [], { bulk: 20, files: 20 });
    images.push(blankImage(20 * MiB, scratchDirectory(), "small.img"));
    await mustOn(images.slice(0, 1), "device", "add", images[1]);
    const before = digests(images);
    const missing = /^ERROR: cannot balance .*: not enough room; it is missing for \d+\.\d\dMiB of RAID1 data\n$/;
    const dry = await on(images, "--dry-run", "balance", "start", "-dconvert=raid1");
    expect(dry).toMatchObject({ status: 1, stderr: expect.stringMatching(missing) });
    expect(dry.stdout).toMatch(
      /Data +single -> RAID1.*\nWould relocate \d+ out of \d+ chunks; the work does not fit\n$/,
    );
    expect(await on(images, "balance", "start", "-dconvert=raid1")).toMatchObject({ status: 1, stderr: dry.stderr });
    expect((await on(images.slice(0, 1), "balance", "start", "-dusage=90")).stderr).toContain("device 2");
    expect(digests(images)).toBe(before);
  });

  test("a bad mirror is not copied, and data without a good one stops the work", async () => {
    const { images, contents } = aged(2, 160 * MiB, ["-d", "raid1"], { files: 20 });
    const marker = noise(MiB + 64, 201).subarray(MiB);
    for (const [index, image] of images.entries()) flipByte(image, positionsOf(image, marker)[0] + 4096 * index);
    await mustOn(images, "balance", "start", "-dconvert=single");
    await judge(images, contents);
    for (const image of images) for (const position of positionsOf(image, marker)) flipByte(image, position);
    const failed = await on(images, "balance", "start", "-dconvert=raid1");
    expect(failed).toMatchObject({
      status: 1,
      stderr: expect.stringMatching(/cannot move \/\w+\/(large|twin) \(and \d more/),
    });
  });
});
