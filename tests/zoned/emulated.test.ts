// The kernel may be one that is built without zones. It mounts these all the same, and makes chunks of any size.
import { statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import {
  BlockGroupFlag,
  GiB,
  openBlockGroup,
  Profiles,
  planChunk,
  RangeSet,
  TreeId,
  Volume,
} from "@btrfs-toolbox/core";
import { openImage } from "@btrfs-toolbox/host";
import { expect, test } from "vitest";
import { findingsIn, ownCheck } from "../support/check.ts";
import { scratchDirectory } from "../support/cleanup.ts";
import { damage } from "../support/damage.ts";
import { blankImage, blankImages, kernelScrub, referenceCheck, whileMounted } from "../support/kernel.ts";
import { manifest } from "../support/manifest.ts";
import { describeWith } from "../support/needs.ts";
import { mustRun, REFERENCE } from "../support/run.ts";
import { MiB } from "./drive.ts";
import { expectRefusal, on, tool, treeWith, tryOn, tryTool } from "./support.ts";

const ZONE = 256 * MiB;
const contents = (top) => manifest(top).slice(1);

describeWith(["kernel", "reference", "getfattr"], "emulated zones", () => {
  test.each([
    ["ours", (image) => tool("mkfs.btrfs", `-O zoned ${image}`)],
    ["Debian's", (image) => mustRun(REFERENCE.mkfs, ["-O", "zoned", image])],
  ])("the kernel and our commands take turns after %s mkfs", async (maker, make) => {
    const [image, tree] = [blankImage(4 * GiB), treeWith(MiB)];
    await make(image);
    whileMounted(image, (top) => mustRun("cp", ["-a", tree, join(top, "kernel")]));
    await on(image, `put ${tree} /gone`);
    await on(image, `put ${tree} /ours`);
    await on(image, "rm -r /gone");
    expect(await on(image, "filesystem df -b /")).toMatch(/^Data, single: .* zone_unusable=[1-9]/);
    expect(await on(image, "filesystem usage /")).toMatch(/Device zone size:\s+256.00MiB/);

    await on(image, "balance start --full-balance /");
    expect(await on(image, "filesystem df -b /")).toMatch(/^Data, single: .* zone_unusable=0\n/);
    const filesystem = await openImage([image]);
    for (const { stripeSize, stripes } of filesystem.volume.chunks) {
      expect([stripeSize, ...stripes.map(({ offset }) => offset % ZONE)]).toEqual([ZONE, ...stripes.map(() => 0)]);
    }
    filesystem.close();
    referenceCheck(image);
    whileMounted(image, (top) => {
      for (const name of ["kernel", "ours"]) expect(contents(join(top, name))).toEqual(contents(tree));
      mustRun("cp", ["-a", tree, join(top, "later")]);
      kernelScrub(top);
    });
    // Debian's mkfs leaves free space entries of groups that are gone.
    const findings = await findingsIn(image);
    expect(findings.filter(({ kind }) => maker === "ours" || kind !== "free-space-leftover")).toEqual([]);
  });

  test("an image from an archive is as small as its zones allow, and an empty one survives a balance", async () => {
    const [tree, directory] = [treeWith(MiB), scratchDirectory()];
    const [archive, image, empty] = [join(directory, "tree.tar"), join(directory, "new.img"), blankImage(4 * GiB)];
    mustRun("tar", ["--format=pax", "-C", tree, "-cf", archive, "."]);
    const summary = await tool("mkfs.btrfs", `-O zoned -m single --tar ${archive} ${image}`);
    expect(summary).toContain("Zoned device:       yes\n  Zone size:        256.00MiB\n  Mode:             emulated\n");
    expect(summary).toMatch(/^ {3}ID {8}SIZE {2}ZONES {2}PATH *\n {4}1 {5}1.25GiB {6}5 {2}\//m);
    expect(statSync(image).size).toBe(5 * ZONE);
    whileMounted(image, (top) => expect(contents(top)).toEqual(contents(tree)));

    await tool("mkfs.btrfs", `-O zoned ${empty}`);
    await on(empty, "balance start --full-balance /");
    for (const one of [image, empty]) {
      referenceCheck(one);
      whileMounted(one, (top) => writeFileSync(join(top, "new"), Buffer.alloc(100_000, "x")));
      expect(await on(one, "cat /new")).toBe("x".repeat(100_000));
    }
  });
});

test("a chunk that such a kernel has put over a superblock is written around it", () => {
  const space = { devid: 1n, free: new RangeSet([[MiB, GiB]]) };
  const request = {
    start: GiB,
    length: 100 * MiB,
    kind: BlockGroupFlag.DATA,
    profile: Profiles.single,
    sectorSize: 4096,
  };
  const group = openBlockGroup({ zoneSize: ZONE, volume: new Volume() }, planChunk([space], request), []);
  expect(group.reserve(80 * MiB, 4096, 4096)).toEqual([GiB, GiB + 63 * MiB]);
  expect(group.reserve(MiB, 4096, 4096)[0]).toBeGreaterThan(GiB + 63 * MiB);
});

test("a bad copy is not mended in place, and a balance leaves it behind", async () => {
  const image = blankImage(4 * GiB);
  await tool("mkfs.btrfs", `-O zoned ${image}`);
  await damage(image, (editor) => editor.flip(editor.filesystem.tree(TreeId.FS_TREE).root.bytenr + 200, [0]));
  expectRefusal(await tryOn(image, "scrub start -B /"), "overwrite in place; a balance");
  const repair = await tryTool("btrfs", `check --repair --force ${image}`);
  expect(repair.stderr).toContain("overwrite in place; a balance");
  await expect(ownCheck(image)).rejects.toThrow();
  await on(image, "balance start -m /");
  await ownCheck(image);
});

test.each([
  ["-M", "mixed block groups"],
  ["-m raid5", "cannot have raid5"],
  ["-d raid6", "cannot have raid6"],
  ["-d dup", "needs the RAID stripe tree"],
  ["-d raid1", "needs the RAID stripe tree"],
  ["-r TREE --inode-flags nodatacow:large", "no-COW"],
  ["-b 512M", "too few zones of 256.00MiB"],
])("mkfs refuses %s", async (options, reason) => {
  const images = blankImages(4, 2 * GiB);
  expectRefusal(
    await tryTool("mkfs.btrfs", `-O zoned ${options.replace("TREE", treeWith(9))} ${images.join(" ")}`),
    reason,
  );
  expect(images.map((image) => statSync(image).blocks)).toEqual([0, 0, 0, 0]);
});
