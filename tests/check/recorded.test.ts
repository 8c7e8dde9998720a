import { keysOf, TreeId } from "@btrfs-toolbox/core";
import { expect, test } from "vitest";
import { findingsIn } from "../support/check.ts";
import { CORPUS, RECORDED_FILESYSTEMS, recordedDevices, recordedText, transcript, unpack } from "../support/corpus.ts";
import { openForTest } from "../support/engine.ts";
import { imageOptions, inProcess, mustInProcess } from "../support/in-process.ts";
import { referenceCheck } from "../support/kernel.ts";
import { describeWith } from "../support/needs.ts";
import { forEachPowerCut, recordWrites } from "../support/power-cut.ts";

/** By the number at the start of a damaged image's name. */
const REASONS = {
  1: "file-extent",
  2: "block-header",
  4: "name",
  5: "block-layout",
  8: "name",
  10: "inode-missing",
  14: "extent-reference",
  16: "inode-bytes",
  17: "file-gap",
  27: "block-layout",
  28: "superblock-totals",
  32: "qgroup",
  35: "file-extent",
  36: "chunk",
  38: "file-gap",
  39: "inode-mode",
  40: "file-checksums",
  41: "root-item",
  43: "inode-generation",
  44: "extent-item",
  45: "checksum-item",
  49: "directory-links",
  50: "block-group",
  55: "superblock-totals",
  58: "free-space-leftover",
  61: "extent-item",
  64: "inode-cache",
  66: "root-orphan",
  68: "device-extent",
  69: "unknown-key",
};

const rows = CORPUS ? recordedText("corpus/check/expected.tsv").trim().split("\n").slice(1) : [];

describeWith(["corpus", "reference"], "the images of btrfs-progs' checker tests", () => {
  test("are all there", () => expect(rows).toHaveLength(50));

  test.each(rows.map((row) => row.split("\t")))("%s is %s", async (name, verdict, isRepaired) => {
    const [image] = unpack(`corpus/check/${name}.tar.xz`);
    const kinds = (await findingsIn(image, { strict: true, checkData: false })).map(({ kind }) => kind);
    if (verdict === "clean") expect(kinds).toEqual([]);
    else expect(kinds).toContain(REASONS[Number.parseInt(name, 10)]);
    if (isRepaired !== "yes") return;
    expect(await inProcess(["check", "--repair", "--force", image])).toMatchObject({ status: 0 });
    expect(await findingsIn(image, { strict: true, checkData: false })).toEqual([]);
    referenceCheck(image);
  });

  test("a rebuild drops relocation trees, which the kernel could not go on with", async () => {
    const [image] = unpack("corpus/check/020-extent-ref-cases--keyed_data_ref_with_reloc_leaf.tar.xz");
    const relocations = async () => [...(await openForTest(image)).items(1n, keysOf(TreeId.TREE_RELOC))];
    expect(await relocations()).not.toEqual([]);
    const recording = await recordWrites([image], () =>
      mustInProcess(["check", "--init-extent-tree", "--force", image]),
    );
    await forEachPowerCut(recording, async (cut) => expect(await findingsIn(cut)).toEqual([]), { subsets: 1, most: 2 });
    expect(await relocations()).toEqual([]);
    referenceCheck(image);
  });
});

describeWith(["corpus"], "filesystems that Linux wrote", () => {
  test.each(RECORDED_FILESYSTEMS)("%s gives the recorded output", async (name) => {
    const [first, ...others] = recordedDevices(name);
    const recorded = transcript(`compat/${name}/unmounted.txt`).filter(({ command }) =>
      command.startsWith("btrfs check"),
    );
    expect(recorded).toHaveLength(2);
    for (const { command, stdout, stderr, status } of recorded) {
      const words = command.split(" ").slice(1);
      const result = await inProcess([...words.with(-1, first), ...imageOptions(others)]);
      expect(result).toMatchObject({ stdout: stdout.replace(words.at(-1), first), stderr, status });
    }
  });

  test.each([
    ["raid1-xxhash", 1],
    ["raid10-blake2-squota", 1],
    ["raid6-sha256", 2],
  ])("%s is sound without %d of its devices", async (name, absent) => {
    expect(await findingsIn(recordedDevices(name).slice(absent))).toEqual([]);
  });
});
