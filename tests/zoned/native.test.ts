// Commands on drives that enforce write pointers. Debian's checker and the kernel judge a copy with emulated zones.

import { existsSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { BlockGroupFlag, Incompat, TreeId, transact } from "@btrfs-toolbox/core";
import { openImage } from "@btrfs-toolbox/host";
import { expect, test } from "vitest";
import { ownCheck } from "../support/check.ts";
import { scratchDirectory } from "../support/cleanup.ts";
import { damage } from "../support/damage.ts";
import { blankImage, referenceCheck, whileMounted } from "../support/kernel.ts";
import { manifest } from "../support/manifest.ts";
import { describeWith } from "../support/needs.ts";
import { noise } from "../support/random.ts";
import { Drive, MiB, ZONE } from "./drive.ts";
import { expectRefusal, on, tool, treeWith, tryOn, tryTool } from "./support.ts";

const pathsOf = (drives) => [drives].flat().map(({ path }) => path);
const stateOf = (drive) => [drive.operations, [...drive.pointers]];

async function made(shape, options = "") {
  const drive = new Drive(shape);
  await tool("mkfs.btrfs", `${options} ${drive.path}`);
  return drive;
}

/** What the kernel requires of write pointers: mirrors agree, and no zone outside a chunk is written. */
async function expectSoundZones(drives) {
  const filesystem = await openImage(pathsOf(drives));
  const owned = new Set();
  for (const { stripes, profile } of filesystem.volume.chunks) {
    const zones = stripes.map(({ devid, offset }) => filesystem.volume.devices.get(devid).zones.at(offset));
    for (const [index, { written }] of zones.entries())
      expect(written).toBe(zones[index - (index % profile.copies)].written);
    for (const { devid, offset } of stripes) owned.add(`${filesystem.volume.devices.get(devid).name} ${offset}`);
  }
  filesystem.close();
  for (const { path, pointers } of [drives].flat()) {
    expect([...pointers.keys()].filter((start) => start > ZONE && !owned.has(`${path} ${start}`))).toEqual([]);
  }
}

async function judge(drives, expected) {
  await ownCheck(pathsOf(drives), { strict: true });
  await expectSoundZones(drives);
  const copies = () => [drives].flat().map((drive) => drive.asOrdinary());
  // Debian's checker emulates only zones of 256 MiB.
  const unzoned = copies();
  await damage(unzoned, (editor) =>
    editor.setSuperblock({ incompatFlags: editor.filesystem.superblock.incompatFlags & ~Incompat.ZONED }),
  );
  referenceCheck(unzoned);
  whileMounted(copies(), (top) => {
    for (const [path, tree] of Object.entries(expected))
      expect(manifest(join(top, path)).slice(1)).toEqual(manifest(tree).slice(1));
  });
}

describeWith(["kernel", "reference", "getfattr"], "a host-managed drive", () => {
  test.each([
    ["a capacity below the zone size", { capacity: 3 * MiB - 4096 }, 1, "--compress zstd"],
    ["conventional zones", { conventional: 7 }, 1, "-O ^bgt,^fst"],
    ["raid1 metadata", { capacity: 3 * MiB }, 2, "--dedupe"],
    ["raid10 metadata", { capacity: MiB }, 4, "-m raid10"],
  ])("is made, changed and balanced with %s", async (_, shape, count, options) => {
    const drives = Array.from({ length: count }, () => new Drive(shape));
    const images = pathsOf(drives);
    const [first, second] = [treeWith(10 * MiB), treeWith(6 * MiB, 2)];
    const summary = await tool("mkfs.btrfs", `-r ${first} ${options} ${images.join(" ")}`);
    expect(summary).toContain(`Resetting device zones ${images[0]} (64 zones) ...`);
    expect(summary).toContain(
      "Zoned device:       yes\n  Zone size:        4.00MiB\n  Mode:             host managed\n",
    );
    await judge(drives, { "": first });

    await on(images, "subvolume snapshot / /before");
    await on(images, `put --compress lzo ${second} /second`);
    await on(images, "rm /large");
    await on(images, "filesystem defragment -r /second");
    await tool(
      "btrfstune",
      `${images
        .map((image) => `--image ${image}`)
        .slice(1)
        .join(" ")} -m ${images[0]}`,
    );
    await expectSoundZones(drives);
    await on(images, "balance start --full-balance /");
    await on(images, "scrub start -B /");
    await judge(drives, { before: first, second });
  });

  test("uses emptied zones again, and is as it was after running out of them", async () => {
    const drive = await made({ zones: 25 });
    const [fits, tooLarge] = [treeWith(22 * MiB), treeWith(48 * MiB)];
    expectRefusal(await tryOn(drive.path, `put ${tooLarge} /tree`), "no space");
    await expectSoundZones(drive);
    for (let round = 0; round < 3; round++) {
      await on(drive.path, "rm -rf /tree");
      await on(drive.path, `put ${fits} /tree`);
    }
    await judge(drive, { tree: fits });
  });

  test("gives up surplus zones when the kernel has left as many partly written as the drive allows", async () => {
    const drive = await made({ capacity: MiB / 4, maxActive: 10 }, "-n 4096");
    const filesystem = await openImage([drive.path], { writable: true });
    await transact(filesystem, ({ space, chunks }) => {
      for (let count = 0; count < 5; count++) {
        const { chunk } = space.addGroup(chunks.plan(BlockGroupFlag.DATA));
        filesystem.volume.write(noise(4096), chunk.start);
      }
    });
    expect(drive.active).toBe(10);
    for (let round = 0; round < 12; round++) await transact(filesystem, (transaction) => transaction.touch());
    filesystem.close();
    await on(drive.path, "balance start -m /");
    await ownCheck(drive.path);
  });

  test("is shrunk to a size that its extents really pack into, and the zones past it are reset", async () => {
    const drive = await made({ zones: 40 }, "-m single");
    const [kept, gone] = ["kept", "gone"].map((name) => join(scratchDirectory(), name));
    // No two of the extents that stay fit into one zone.
    writeFileSync(kept, noise(2.5 * MiB));
    writeFileSync(gone, noise(1.5 * MiB));
    await on(drive.path, "mkdir /gone");
    for (let index = 0; index < 8; index++) {
      await on(drive.path, `put ${kept} /${index}`);
      await on(drive.path, `put ${gone} /gone/${index}`);
    }
    await on(drive.path, "rm -r /gone /0 /1");
    await on(drive.path, "filesystem resize min /");
    await ownCheck(drive.path);
    await expectSoundZones(drive);
  });

  test("takes enough commits to go round its superblock log, and to fill its metadata zones", async () => {
    const drive = await made({ capacity: MiB / 4, zones: 400 }, "-n 4096");
    const filesystem = await openImage([drive.path], { writable: true });
    const chunks = filesystem.volume.chunks.length;
    for (let round = 0; round < 400; round++) await transact(filesystem, (transaction) => transaction.touch());
    expect(filesystem.volume.chunks.length).toBe(chunks);
    filesystem.close();
    expect(await tool("btrfs", `inspect-internal dump-super ${drive.path}`)).toMatch(/^generation\t+401$/m);
    await judge(drive, {});
  });

  test("cut off at any write, has the old files, and running the command again completes it", async () => {
    const [old, added] = [treeWith(3000), join(scratchDirectory(), "added")];
    writeFileSync(added, noise(1.5 * MiB));
    for (let steps = 0, isDone = false; !isDone; steps++) {
      const drive = await made({ capacity: MiB, zones: 32 }, `-n 4096 -r ${old}`);
      drive.cutAt = drive.operations + steps;
      isDone = (await tryOn(drive.path, `put ${added} /added`).catch(() => ({}))).status === 0;
      drive.cutAt = Infinity;
      await ownCheck(drive.path);
      expect((await on(drive.path, "ls /")).includes("added")).toBe(isDone);
      await on(drive.path, `put ${added} /added`);
      await ownCheck(drive.path);
      await expectSoundZones(drive);
    }
  });

  test("is repaired, tuned and rescued", async () => {
    const tree = treeWith(5 * MiB);
    const drive = await made({ capacity: 3 * MiB }, `-r ${tree}`);
    const filesystem = await openImage([drive.path], { writable: true });
    await transact(filesystem, (transaction) => {
      transaction.removeAll(TreeId.CSUM_TREE, {});
    });
    filesystem.close();
    await expect(ownCheck(drive.path)).rejects.toThrow();
    await tool("btrfs", `check --repair --force --init-csum-tree --init-extent-tree ${drive.path}`);
    await tool("btrfstune", `--convert-from-block-group-tree ${drive.path}`);
    await tool("btrfs", `rescue zero-log ${drive.path}`);
    expect(await tool("btrfs", `rescue super-recover ${drive.path}`)).toContain("All supers are valid");
    await judge(drive, { "": tree });
  });

  test("is added, replaced, shrunk and removed", async () => {
    const tree = treeWith(12 * MiB);
    const [first, second, third] = [await made({}, `-r ${tree}`), await made({}), new Drive()];
    expectRefusal(await tryOn(first.path, `device add ${second.path} /`), "a btrfs filesystem");
    expect(await on(first.path, `device add -f ${second.path} /`)).toContain(
      `Resetting device zones ${second.path} (64 zones) ...`,
    );
    await on(pathsOf([first, second]), "balance start -mconvert=raid1 /");
    await on(pathsOf([first, second]), `replace start 1 ${third.path} /`);
    await judge([second, third], { "": tree });
    expectRefusal(await tryTool("btrfs", `check ${first.path}`), "not a btrfs filesystem");
    await on(pathsOf([second, third]), "balance start -f -mconvert=dup /");
    await on(pathsOf([second, third]), "device remove 1 /");
    expect(await on(second.path, "filesystem resize 2:-1M /")).toContain("from 256.00MiB to 252.00MiB");
    await on(second.path, "filesystem resize 2:min /");
    expect(await on(second.path, "filesystem usage -b /")).toMatch(/Device size:\s+\d{8}\n/);
    await judge(second, { "": tree });
  });
});

test("what a drive cannot do is refused before any write", async () => {
  const drive = await made({}, `-r ${treeWith(3000)}`);
  const { path } = drive;
  const [other, small, plain] = [new Drive({ size: 2 * ZONE }), new Drive({ capacity: MiB }), blankImage(256 * MiB)];
  const [undo, dump] = ["undo", "dump"].map((name) => join(scratchDirectory(), name));
  await tool("mkfs.btrfs", plain);
  await tool("btrfs-image", `${plain} ${dump}`);
  const before = [drive, other, small].map(stateOf);
  for (const [program, line, reason] of [
    ["btrfstune", `-u ${path}`, "overwrite in place"],
    ["btrfstune", `--csum xxhash ${path}`, "overwrite in place"],
    ["btrfs", `--image ${path} --undo-file ${undo} mkdir /new`, "an undo file cannot be used"],
    ["btrfs", `--image ${path} balance start -dconvert=dup /`, "needs the RAID stripe tree"],
    ["btrfs", `--image ${path} filesystem resize 16M /`, "not enough room"],
    ["btrfs", `--image ${path} device add ${other.path} /`, "has zones of 8.00MiB"],
    ["btrfs", `--image ${path} replace start 1 ${small.path} /`, "hold less"],
    ["btrfs", `--image ${plain} device add ${other.path} /`, "is zoned, and the filesystem is not"],
    ["btrfs", `rescue chunk-recover -y ${path}`, "is not rebuilt"],
    ["btrfs-image", `-r ${dump} ${other.path}`, "is zoned"],
    ["btrfs-convert", other.path, "overwrite in place"],
    ["mkfs.btrfs", path, "a btrfs filesystem"],
    ["mkfs.btrfs", `-f ${path} ${other.path}`, "has zones of 8.00MiB"],
    ["mkfs.btrfs", `-f -b 32M ${path}`, "too few zones of 4.00MiB"],
  ]) {
    expectRefusal(await tryTool(program, line), reason);
  }
  await on(path, `--dry-run put ${treeWith(9 * MiB)} /tree`);
  await tool("mkfs.btrfs", `-f --dry-run ${path}`);
  expect([drive, other, small].map(stateOf)).toEqual(before);
  expect(existsSync(undo)).toBe(false);
});
