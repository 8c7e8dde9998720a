import { truncateSync } from "node:fs";
import { MiB } from "@btrfs-toolbox/core";
import { expect, test } from "vitest";
import { transcript } from "../support/corpus.ts";
import { attachLoop, blankImage, mount, referenceCheck } from "../support/kernel.ts";
import { describeWith } from "../support/needs.ts";
import { noise } from "../support/random.ts";
import { mustRun, PROJECT, REFERENCE, run } from "../support/run.ts";
import { convert, digestOf, expectBtrfs, expectRefusal, roundTrip, tryConvert } from "./judge.ts";
import { DEBUGFS, E2FSCK, fillExt, MKE2FS, makeExt, patch, put, variety } from "./sources.ts";

const dump = (what, image, ...options) =>
  mustRun(REFERENCE.btrfs, ["inspect-internal", `dump-${what}`, ...options, image]);
const debug = (image, ...requests) => mustRun(DEBUGFS, ["-w", "-f", "-", image], { input: requests.join("\n") });
const small = (options = "") => makeExt(options, 32 * MiB);

describeWith(["corpus", MKE2FS], "the output", () => {
  test("is that of btrfs-progs", () => {
    const image = makeExt("-L old", 1024 * MiB);
    const general = (text) =>
      text
        .replace(/v6\.19.*/, "")
        .replace(/[\da-f-]{36}/g, "UUID")
        .replace(/(Free (space|inodes):).*/g, (line) => line.replace(/[ \d]/g, "0"));
    const recorded = transcript("compat/changing-commands.txt").filter(({ command }) =>
      command.startsWith("btrfs-convert"),
    );
    expect(recorded).toHaveLength(2);
    for (const { command, ...expected } of recorded) {
      const { status, stdout, stderr } = run(`${PROJECT}bin/btrfs-convert`, [
        ...command.split(" ").slice(1, -1),
        image,
      ]);
      expect({ status, stderr, stdout: general(stdout) }).toEqual({ ...expected, stdout: general(expected.stdout) });
    }
  });
});

describeWith(["kernel", "reference", MKE2FS], "options", () => {
  test("-d, -i and -n leave out checksums, attributes and inline data", async () => {
    const image = makeExt("-O inline_data");
    const expected = fillExt(image, variety).map((line) => line.replace(/ (user|trusted|security|system)\..*/, ""));
    expect(await convert("-din", image)).toMatch(/Data csum: +no\n +Inline data: +no\n +Copy xattr: +no\n/);
    expect(dump("tree", image, "-t", "csum")).not.toContain("EXTENT_CSUM");
    // Those of the symlinks.
    expect(dump("tree", image, "-t", "fs").match(/inline extent data/g)).toHaveLength(5);
    expectBtrfs(image, expected);
  });

  test("checksum, node size, label, UUID and features", async () => {
    const image = makeExt();
    const uuid = crypto.randomUUID();
    const options = [
      "--csum",
      "XXhash",
      "-N",
      "8k",
      "-l",
      "new",
      "--uuid",
      uuid.toUpperCase(),
      "-O",
      "^no-holes,^bgt,quota",
    ];
    await roundTrip(image, fillExt(image, variety), options, () => {
      const superblock = dump("super", image, "--force");
      expect(superblock).toMatch(new RegExp(`xxhash64.*fsid\\s+${uuid}.*label\\s+new\n.*nodesize\\s+8192`, "s"));
      expect(superblock).not.toMatch(/NO_HOLES|BLOCK_GROUP_TREE/);
    });
  });

  test("--dry-run tells how much metadata is needed, and writes nothing", async () => {
    const image = makeExt();
    fillExt(image, variety);
    const before = digestOf(image);
    const [, needed] = /Metadata needed: +(\d+)/.exec(await convert("--dry-run", image));
    expect(digestOf(image)).toBe(before);
    await convert(image);
    expect(referenceCheck(image)).toContain(`total tree bytes: ${needed}\n`);
    const converted = digestOf(image);
    expect(await convert("-r", "--dry-run", image)).toContain("Rollback is possible");
    expect(digestOf(image)).toBe(converted);
  });

  test("a block device, and a filesystem inside a disk image", async () => {
    const image = makeExt();
    const expected = fillExt(image, (top) => put(top, "file", noise(9000, 1)));
    const loop = attachLoop(image, ["--sector-size", "4096"]);
    await convert(loop.path);
    loop.detach();
    expectBtrfs(image, expected);
    const disk = blankImage(40 * MiB);
    mustRun(MKE2FS, ["-qF", "-b", "4096", "-E", `offset=${MiB}`, disk, "32M"]);
    await convert("--offset", "1M", disk);
    await convert("--offset", "1M", "-r", disk);
    mustRun(E2FSCK, ["-fn", `${disk}?offset=${MiB}`]);
  });

  test("-p shows inodes and bytes without a terminal", async () => {
    const { stderr } = await tryConvert("--no-progress", "-p", small());
    expect(stderr).toMatch(/^reading inodes: \d+% of 11\n.*^writing checksums: \d+% of [\d.]+MiB/ms);
    expect(await tryConvert("-p", "--no-progress", small())).toMatchObject({ status: 0, stderr: "" });
  });

  test("-O list-all needs no device", async () => {
    const { status, stdout, stderr } = await tryConvert("-O", "list-all");
    expect([status, stdout + stderr]).toEqual([0, expect.stringContaining("no-holes")]);
  });
});

describeWith(["kernel", MKE2FS], "refusals", () => {
  test.each([
    [["-N", "3000"], /node size/],
    [["-l", "x".repeat(256)], /label has 256 bytes/],
    [["--uuid", "nonsense"], /not new, copy or a usable UUID/],
    [["--csum", "md5"], /--csum/],
    [["-O", "mixed-bg"], /mixed-bg/],
    [["-O", "nonsense"], /nonsense/],
  ])("the options %s", (options, message) => expectRefusal(small(), options, message));

  test.each([
    ["ssv state 0", /not cleanly unmounted; run 'e2fsck/],
    ["ssv state 3", /recorded errors/],
    ["feature needs_recovery", /journal to replay; run 'e2fsck/],
    ["ssv last_orphan 12", /orphaned inodes/],
    ["feature encrypt", /encrypt/],
    ["feature casefold", /casefold/],
    ["feature FEATURE_I25", /unknown \(incompat 0x2000000\)/],
    ["feature FEATURE_R25", /unknown \(roCompat 0x2000000\)/],
    ["ln lost+found lost+found/again", /directory 11 has several names/],
    ["ln / lost+found/top", /reserved inode 2/],
    ["sif lost+found links_count 0", /inode 11 has a name but is deleted/],
    ["zap_block -f lost+found -o 100 -l 1 -p 1 1", /directory block with a wrong checksum/],
    ["set_bg 0 free_blocks_count 7\nset_bg 0 checksum calc", /disagrees with its count/],
    ["sif lost+found block[5] 8000", /in use but marked free/],
  ])("a source after '%s'", async (request, message) => {
    const image = small();
    debug(image, request);
    await expectRefusal(image, [], message);
  });

  test("an attribute that does not fit a tree block, until the blocks are larger", async () => {
    const image = makeExt("-O ea_inode");
    const expected = fillExt(image, (top) =>
      mustRun("setfattr", ["-n", "user.big", "-v", "v".repeat(20_000), put(top, "file", "")]),
    );
    await expectRefusal(image, [], /file has the attribute user.big/);
    await roundTrip(image, expected, ["-N", "32k"]);
  });

  test("what is mounted", async () => {
    const image = small();
    const { path, unmount } = mount(image, { type: "ext4", options: ["ro"] });
    for (const options of [[], ["--dry-run"], ["-r"]]) {
      await expectRefusal(image, options, new RegExp(`mounted on ${path}.*unmount it first`));
    }
    unmount();
  });

  test("a filesystem of a few blocks", () =>
    expectRefusal(makeExt("-O ^has_journal -N 16", MiB / 2), [], /too little free space/));

  test("what is not a source", async () => {
    await expectRefusal(blankImage(0), [], /holds no ext2, ext3, ext4 or reiserfs/);
    await expectRefusal(small("-b 2048"), [], /blocks of 2048 bytes/);
    const ntfs = blankImage(MiB);
    patch(ntfs, 3, "NTFS    ");
    await expectRefusal(ntfs, [], /NTFS.*ntfs2btrfs/);
    const [converted, raid, short] = [small(), small(), small()];
    await convert(converted);
    await expectRefusal(converted, [], /already a btrfs/);
    patch(raid, 32 * MiB - 65536, [0xfc, 0x4e, 0x2b, 0xa9]);
    await expectRefusal(raid, [], /both an ext4 filesystem and a RAID member/);
    truncateSync(short, 20 * MiB);
    await expectRefusal(short, [], /cut short/);
  });
});
