import { MiB } from "@btrfs-toolbox/core";
import { expect, test } from "vitest";
import { CORPUS, recordedText, unpack } from "../support/corpus.ts";
import { blankImage, referenceCheck, whileMounted } from "../support/kernel.ts";
import { describeWith } from "../support/needs.ts";
import { mustRun } from "../support/run.ts";
import { convert, expectBtrfs, expectRefusal, rememberBlocks } from "./judge.ts";
import { MKREISERFS, patch, REISERFSCK, recordedReiserfs, recordedReiserfsManifest } from "./sources.ts";

const SUPERBLOCK = 65536;

function makeReiserfs(...options) {
  const image = blankImage(160 * MiB);
  mustRun(MKREISERFS, ["-q", "-f", ...options, image]);
  return image;
}

async function roundTrip(image, judge, options = []) {
  const expectOriginal = rememberBlocks(image);
  const output = await convert(...options, image);
  judge(image);
  expect(await convert("-r", image)).toContain("Restoring from:  reiserfs_saved/image\n");
  expectOriginal();
  mustRun(REISERFSCK, ["-y", "-q", "--check", image]);
  return output;
}

describeWith(["kernel", "reference", REISERFSCK], "converting reiserfs and rolling back", () => {
  test("3.5 and 3.6 items, tails, holes, attributes and ACLs", async () => {
    await roundTrip(recordedReiserfs(), (image) => expectBtrfs(image, recordedReiserfsManifest()));
  });

  test("an empty 3.5 filesystem, which has no UUID to copy", async () => {
    const image = makeReiserfs("--format", "3.5");
    await expectRefusal(image, ["--uuid", "copy"], /no UUID to copy/);
    await roundTrip(image, () => expectBtrfs(image, ['"." 40755 0 0']));
  });

  test("the label and the UUID can be copied", async () => {
    const uuid = crypto.randomUUID();
    const output = await roundTrip(makeReiserfs("-l", "old", "-u", uuid), referenceCheck, ["-L", "--uuid", "copy"]);
    expect(output).toContain("  Type:           reiserfs\n");
    expect(output).toMatch(new RegExp(`Target filesystem:\n  Label: +old\n.*UUID: +${uuid}`, "s"));
  });

  test.each([
    [/not cleanly unmounted; run reiserfsck/, [SUPERBLOCK + 50, [2]]],
    [/recorded errors; run reiserfsck/, [SUPERBLOCK + 62, [1]]],
    [/bitmaps disagree/, [SUPERBLOCK + 4096 + 2000, [1]]],
    [/journal to replay; run reiserfsck/, [18 * 4096, [9, 0, 0, 0, 1]], [19 * 4096 - 12, "ReIsErLB"]],
  ])("refuses: %s", async (message, ...changes) => {
    const image = makeReiserfs();
    for (const [position, bytes] of changes) patch(image, position, bytes);
    await expectRefusal(image, [], message);
  });
});

describeWith(["kernel", "reference", "corpus", "python3", REISERFSCK], "the recorded reiserfs image", () => {
  test("converts to the files that were put into it", async () => {
    // The manifest shows group and other permissions that never reached the image: Linux, too, reads 0700 there.
    const ownerOnly = (text) => text.replace(/(?<=['"] [-dlcbps][-rwxsS]{3})[-rwxsStT]{6}/g, "");
    const list = (top) => ownerOnly(mustRun("python3", [`${CORPUS}/tools/manifest`, "--seconds", top]));
    await roundTrip(unpack("corpus/reiserfs/image.tar.xz")[0], (image) => {
      referenceCheck(image);
      expect(whileMounted(image, list)).toBe(ownerOnly(recordedText("corpus/reiserfs/manifest.xz")));
    });
  });
});
