// What a healthy kernel leaves behind is not damage, and is still whole after the extent tree has been rebuilt.

import { crc32c, DiskExtent, FreeSpaceEntry, FreeSpaceHeader, ItemType, keysOf, ObjectId } from "@btrfs-toolbox/core";
import { expect, test } from "vitest";
import { findingsIn } from "../support/check.ts";
import { damage } from "../support/damage.ts";
import { openForTest } from "../support/engine.ts";
import { imageOptions, inProcess, mustInProcess } from "../support/in-process.ts";
import { attachLoop, blankImage, blankImages, mount, referenceCheck, whileMounted } from "../support/kernel.ts";
import { describeWith } from "../support/needs.ts";
import { copyImages } from "../support/power-cut.ts";
import { mustRun, REFERENCE } from "../support/run.ts";

const SIZE = 300 * 2 ** 20;
const shell = (top, script) => mustRun("bash", ["-ec", script], { cwd: top, env: { B: REFERENCE.btrfs } });

const WORKLOAD = `
  $B subvolume create s; cd s; mkdir -p a/b later
  for i in $(seq 150); do printf "%01500d" $i > a/$i; done
  head -c 300K /dev/urandom > data; cp --reflink data clone; ln data a/b/link; ln -s data symlink; mkfifo fifo
  fallocate -l 1M prealloc; touch nocow packed; chattr +C nocow; chattr +c packed || true
  head -c 100K /dev/urandom >> nocow; yes | head -c 400K >> packed; truncate -s 5M sparse; echo x >> sparse
  truncate -s 4E huge; echo x >> huge; mv a/b later/; $B filesystem sync .
  for f in prealloc data nocow packed; do dd if=/dev/urandom of=$f bs=4K seek=3 count=2 conv=notrunc status=none; done
  fallocate -p -o 40K -l 8K clone; cd ..; $B subvolume snapshot s one; rm s/a/7*; $B subvolume snapshot -r s two
  echo more >> one/a/20; $B subvolume create one/nested; $B subvolume snapshot one three; $B filesystem sync .
`;

async function format(options, devices = 1) {
  const images = blankImages(devices, SIZE);
  await mustInProcess(["mkfs", "-q", "-n", "4096", ...options.split(" ").filter(Boolean), ...images]);
  return images;
}

/** A copy of the images as a crash would leave them once `script` has run. */
function crashAfter(images, script, options = []) {
  const { path, unmount } = mount(images, { options: ["commit=300", ...options] });
  shell(path, `${script}\ncp --sparse=always ${images[0]} ${images[0]}.crash`);
  unmount();
  return [`${images[0]}.crash`];
}

async function expectSound(images, { isKnownToReference = true } = {}) {
  expect(await findingsIn(images, { strict: true })).toEqual([]);
  const copies = copyImages(images);
  const { status, stderr } = await inProcess([...imageOptions(copies), "check", "--init-extent-tree", "--force"], {
    input: "y\n",
  });
  expect(stderr).not.toMatch(/ERROR|given up/);
  expect(status).toBe(0);
  if (isKnownToReference) referenceCheck(copies);
  whileMounted(copies, (top) => shell(top, "rm -rf s/a; $B subvolume sync .; $B filesystem sync ."));
  expect(await findingsIn(copies, { strict: true })).toEqual([]);
}

describeWith(["kernel", "reference"], "after the kernel", () => {
  test.each([
    ["quotas and a balance", "-O quota", [], "$B balance start --full-balance .; $B quota rescan -w ."],
    [
      "old features and the v1 cache",
      "-O ^no-holes,^skinny-metadata,^free-space-tree,^block-group-tree",
      ["space_cache=v1"],
      "",
    ],
    ["mixed groups", "-M", [], "$B balance start --full-balance ."],
    ["nodatacow", "", ["nodatacow"], ""],
    ["simple quotas", "-O squota", [], "$B subvolume delete s; $B subvolume sync ."],
  ])("with %s", async (_, features, options, more) => {
    const images = await format(features);
    whileMounted(images, (top) => shell(top, WORKLOAD + more), { options });
    await expectSound(images, { isKnownToReference: !features.includes("squota") });
  });

  test("crashed with a log, a file that is open and deleted, and a deleted snapshot", async () => {
    const script = `${WORKLOAD} exec 3< s/packed; rm s/packed; $B subvolume delete -c two
      head -c 50K /dev/urandom > s/new; echo more >> s/a/1; sync s/new s/a/1`;
    const images = crashAfter(await format("-O quota"), script);
    expect((await openForTest(images)).superblock.logRoot).not.toBe(0);
    const refused = await inProcess(["check", "--init-extent-tree", "--force", images[0]], { input: "n\n" });
    expect(refused).toMatchObject({ status: 1, stderr: expect.stringMatching(/ERROR: .* has a log/) });
    await expectSound(images);
  });

  test("as a seed, a sprout, and an array that was written while degraded", async () => {
    const [seed] = await format("");
    whileMounted(seed, (top) => shell(top, WORKLOAD));
    mustRun(REFERENCE.tune, ["-S", "1", seed]);
    expect(await findingsIn(seed)).toEqual([]);
    const sprout = blankImage(SIZE);
    const loop = attachLoop(sprout);
    whileMounted(seed, (top) =>
      shell(top, `$B device add ${loop.path} .; mount -o remount,rw .; rm s/data; echo x > new`),
    );
    loop.detach();
    expect(await findingsIn([sprout, seed])).toEqual([]);
    expect((await findingsIn([sprout])).map(({ kind }) => kind)).toContain("device-missing");

    const [first] = await format("-d raid1 -m raid1", 2);
    whileMounted(first, (top) => shell(top, WORKLOAD), { options: ["degraded"] });
    expect(await findingsIn(first)).toEqual([]);
  });

  test.each(["raid5", "raid6"])("on %s, parity included", async (profile) => {
    const images = await format(`-d ${profile} -m ${profile}`, 4);
    whileMounted(images, (top) => shell(top, WORKLOAD));
    await expectSound(images);
  });

  test("a v1 cache that calls used space free is found and removed", async () => {
    // The kernel keeps no cache for a block group below 100 MiB.
    const image = blankImage(2 ** 32);
    mustRun(REFERENCE.mkfs, ["-q", "-R", "^free-space-tree", image]);
    whileMounted(image, (top) => shell(top, WORKLOAD), { options: ["space_cache=v1"] });
    const warnings = [];
    expect(await findingsIn(image, { onWarning: (message) => warnings.push(message) })).toEqual([]);
    expect(warnings).toEqual([]);
    await damage(image, ({ filesystem }) => {
      const [header] = filesystem.items(1n, keysOf(ObjectId.FREE_SPACE, 0));
      const { objectid } = FreeSpaceHeader.read(header.data).location;
      const [{ data }] = filesystem.items(1n, keysOf(objectid, ItemType.EXTENT_DATA));
      const { diskBytenr, numBytes } = DiskExtent.read(data);
      const [page, crcBytes] = [Buffer.alloc(4096), Number(numBytes) / 1024];
      filesystem.volume.read(page, diskBytenr);
      FreeSpaceEntry.write(page, crcBytes + 8, { offset: BigInt(filesystem.superblock.root), length: 4096n });
      page.writeUInt32LE(crc32c(page.subarray(crcBytes)));
      filesystem.volume.write(page, diskBytenr);
    });
    expect(await findingsIn(image)).toMatchObject([{ kind: "space-cache", message: expect.stringMatching(/as free/) }]);
    await mustInProcess(["check", "--repair", "--force", image]);
    referenceCheck(image);
  });
});
