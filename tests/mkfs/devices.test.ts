import fs from "node:fs";
import { findSignatures, hasSuperblock } from "@btrfs-toolbox/core";
import { openDevice } from "@btrfs-toolbox/host";
import { describe, expect, test } from "vitest";
import { defer, scratchDirectory } from "../support/cleanup.ts";
import { recordedText } from "../support/corpus.ts";
import { attachLoop, blankImage, blankImages, mount, referenceCheck } from "../support/kernel.ts";
import { describeWith } from "../support/needs.ts";
import { noise } from "../support/random.ts";
import { mustRun } from "../support/run.ts";
import { digestOf, expectRefusal, MiB, mkfs, mustMkfs, put, summaryOf, treeOf, UUID, withEngine } from "./support.ts";

function openForReading(image) {
  const device = openDevice(image);
  defer(() => device.close());
  return device;
}

describe("options", () => {
  test.each([
    ["-d raid1", /raid1 for data needs at least 2 devices/],
    ["-m raid7", /invalid value 'raid7'/],
    ["-n 3000", /node size 3000/],
    ["-n 4k -s 8k", /below the sector size/],
    ["-M -n 16k", /equal node and sector sizes/],
    ["-M -d dup -m single", /one profile/],
    ["--csum md5", /unknown checksum/],
    ["-O shiny", /unknown feature 'shiny'/],
    ["-O bgt,^fst", /needs free-space-tree/],
    ["-O quota,squota", /choose one/],
    [`-L ${"l".repeat(256)}`, /limit of 255/],
    ["-U 00000000-0000-0000-0000-000000000000", /not a usable UUID/],
    ["-b 1G", /has 40.00MiB, less than the 1.00GiB/],
    ["-b 5M", /too small for a filesystem/],
    ["--shrink", /needs --rootdir or --tar/],
    ["--reflink", /needs --rootdir/],
    ["-r . --tar x", /cannot be used together/],
    ["-r /dev/null", /not a directory/],
    ["-r . --owner root", /two numbers/],
    ["-r . --compress zstd:99", /level of zstd/],
    ["-r . --inode-flags nocow:x", /expected nodatacow or nodatasum/],
  ])("%s is refused before a write", async (args, message) => {
    const image = blankImage(40 * MiB);
    await expectRefusal([...args.split(" "), image], message);
    expect(fs.statSync(image)).toMatchObject({ blocks: 0, size: 40 * MiB });
  });

  test("a device must exist, and be named once", async () => {
    const image = blankImage(40 * MiB);
    await expectRefusal([image, `/.${image}`], /given twice/);
    await expectRefusal([`${image}x`], /No such file/);
    await expectRefusal([], /missing <device>/);
  });

  test("identity and features reach the superblock", async () => {
    const image = blankImage(200 * MiB);
    const other = UUID.replace("0f", "1f");
    const args = ["-L007", "-U", UUID.toUpperCase(), "--device-uuid", other, "-b100m", "-dDUP", "--checksum=XXHASH"];
    const summary = await summaryOf([...args, "-O^bgt,raid56", "-R", "quota", image]);
    expect(summary.features).toEqual(["quota", "extref", "raid56", "skinny-metadata", "no-holes", "free-space-tree"]);
    const superblock = await withEngine(image, (filesystem) => filesystem.superblock);
    expect(superblock).toMatchObject({ fsid: UUID, checksumType: 1, totalBytes: 100 * MiB, devItem: { uuid: other } });
    expect(superblock.label.toString("latin1", 0, 4)).toBe("007\0");
    expect(fs.statSync(image).size).toBe(200 * MiB);
  });

  test("list-all needs no device, and -q says nothing", async () => {
    expect((await mkfs(["-O", "list-all"])).stderr).toMatch(/^bgt +- block-group-tree alias\nblock-group-tree +- /m);
    expect(await mkfs(["-q", blankImage(40 * MiB)])).toMatchObject({ status: 0, stdout: "", stderr: "" });
  });

  test("every superblock copy that fits is written", async () => {
    const image = blankImage(2 ** 40);
    await mustMkfs([image]);
    expect([0, 1, 2].map((copy) => hasSuperblock(openForReading(image), copy))).toEqual([true, true, true]);
  });

  test("old contents are discarded unless -K is given", async () => {
    const image = blankImage(100 * MiB);
    const survives = async (...args) => {
      put("/", image, "old contents", { at: 95 * MiB });
      await mustMkfs(["-f", ...args, image]);
      return fs.readFileSync(image).includes("old contents", 95 * MiB);
    };
    expect([await survives("-K"), await survives()]).toEqual([true, false]);
  });
});

describeWith(["/sbin/mkfs.ext4", "/sbin/mkswap", "/sbin/sfdisk"], "what a device holds", () => {
  test.each([
    ["ext4 filesystem", '/sbin/mkfs.ext4 -q "$0"'],
    ["swap", '/sbin/mkswap "$0"'],
    ["GPT partition table", 'echo label:gpt | /sbin/sfdisk "$0"'],
  ])("%s needs -f, and is then wiped", async (name, script) => {
    const image = blankImage(40 * MiB);
    mustRun("sh", ["-c", script, image]);
    const before = digestOf(image);
    await expectRefusal([image], new RegExp(`appears to contain .*${name}.* -f option`));
    expect(digestOf(image)).toBe(before);
    await mustMkfs(["-fK", image]);
    expect(findSignatures(openForReading(image)).map(({ type }) => type)).toEqual(["btrfs"]);
  });
});

describeWith(["kernel", "reference"], "block devices", () => {
  test("one that is mounted is refused, even with -f, and so is its image", async () => {
    const image = blankImage(100 * MiB);
    await mustMkfs([image]);
    for (const path of [mount(image).devices[0], image]) await expectRefusal(["-f", path], /is mounted on/);
  });

  test("an array mounts by one of its devices at once", async () => {
    const devices = blankImages(2, 100 * MiB).map((image) => attachLoop(image).path);
    const directory = scratchDirectory();
    await mustMkfs(["-d", "raid0", "-r", treeOf({ file: noise(MiB) }), ...devices]);
    mustRun("mount", [devices[1], directory]);
    defer(() => mustRun("umount", [directory]));
    expect(fs.readFileSync(`${directory}/file`).equals(noise(MiB))).toBe(true);
  });

  test("they are trimmed and filled, and no two get one UUID", async () => {
    const [first, second] = blankImages(2, 100 * MiB).map((image) => attachLoop(image).path);
    const uuid = crypto.randomUUID();
    const stdout = await mustMkfs(["-U", uuid, "--shrink", "-r", treeOf({ file: noise(MiB) }), first]);
    expect(stdout).toContain(`Performing full device TRIM ${first} (100.00MiB) ...`);
    referenceCheck(first);
    await expectRefusal(["-U", uuid, second], /has the UUID .* already/);
  });
});

describeWith(["corpus"], "the summary", () => {
  const comparable = (text) =>
    text.slice(text.indexOf("NOTE")).replace(/^(UUID|SSD detected):.*|(?<=PATH|iB {2})( *|\/.*)$/gm, "");

  test.each([
    ["-d raid1 -m raid1", " /dev/loop1 /dev/loop2", 2],
    ["-f", " /dev/loop1", 1],
  ])("of %s is 6.19's", async (options, devices, count) => {
    const recorded = recordedText("compat/changing-commands.txt").split(`$ mkfs.btrfs ${options}${devices}\n`)[1];
    const stdout = await mustMkfs([...options.split(" "), ...blankImages(count, 8 * 2 ** 30)]);
    expect(comparable(stdout)).toBe(comparable(recorded.split("exit 0")[0]));
  });
});
