import { MiB, Profiles } from "@btrfs-toolbox/core";
import { expect, test } from "vitest";
import { scratchDirectory } from "../support/cleanup.ts";
import { blankImage } from "../support/kernel.ts";
import { describeWith } from "../support/needs.ts";
import { mustRun } from "../support/run.ts";
import { aged, judge, judgeDegraded, mustOn, on } from "./aged.ts";
import { debian, flipByte, noise, positionsOf } from "./support.ts";

const digests = (images) => mustRun("cksum", images);
const chunksOf = (image, kind) =>
  debian("inspect-internal", "dump-tree", "-t", "chunk", image).match(new RegExp(`type ${kind}`, "g")).length;

/** What would show a loss of sharing: the subvolumes' shapes, with addresses left out. */
function sharing(image) {
  const extents = debian("inspect-internal", "dump-tree", "-t", "extent", image);
  const shared = extents.match(/refs ([2-9]|\d\d+) gen \d+ flags \S+/g).sort();
  return { shared, fullBackrefs: extents.match(/FULL_BACKREF/g).length };
}

describeWith(["kernel", "reference"], "balance of an image", () => {
  test("conversion through every profile", async () => {
    const { images, contents } = aged(4, 200 * MiB, ["-d", "single", "-m", "dup"]);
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
