import { truncateSync } from "node:fs";
import { join } from "node:path";
import {
  BlockGroupFlag,
  BlockHeader,
  ChunkHeader,
  cellOf,
  chunkKey,
  DiskExtent,
  decodeChunkItem,
  encodeChunkItem,
  InodeFlag,
  InodeItem,
  ItemType,
  locateCell,
  MIN_KEY,
  makeKey,
  QgroupInfo,
  qgroupInfoKey,
  RootItem,
  sum,
  TreeId,
} from "@btrfs-toolbox/core";
import { beforeAll, describe, expect, test, vi } from "vitest";
import { fingerprint } from "../engine/images.ts";
import { findingsIn } from "../support/check.ts";
import { defer, scratchDirectory } from "../support/cleanup.ts";
import { damage } from "../support/damage.ts";
import { openForTest } from "../support/engine.ts";
import { imageOptions, inProcess, mustInProcess } from "../support/in-process.ts";
import { mount } from "../support/kernel.ts";
import { describeWith } from "../support/needs.ts";
import { copyImages, forEachPowerCut, recordWrites } from "../support/power-cut.ts";
import { keysFor, makeSpecimen, readableFiles } from "./specimen.ts";

let specimen = [];
let original = {};

beforeAll(async () => {
  specimen = await makeSpecimen(undefined, { fillers: 12 });
  original = await filesIn(specimen);
});

const filesIn = async (images) => readableFiles(await openForTest(images));
const check = (...words) => inProcess(["check", ...words]);

async function damaged(cause, images = specimen) {
  const copies = copyImages(images);
  await damage(copies, (editor) => cause(editor, (path) => keysFor(editor.filesystem, path)));
  return copies;
}

const wrongLinkCount = (d, at) => d.setFields(5n, at("/other").inode, InodeItem, { nlink: 7 });

describe("check", () => {
  test("names the file, ends with status 1, and writes nothing", async () => {
    const [image] = await damaged(wrongLinkCount);
    const before = fingerprint([image]);
    const { status, stdout, stderr } = await check("--mode", "LOWMEM", "--readonly", image);
    expect(stderr).toMatch(
      /fs roots\nERROR: inode \d+ of subvolume 5 has a link count of 7, but 2 names \(\/other\)\n/,
    );
    expect(stdout).toMatch(/bytes used, error\(s\) found\n/);
    expect(status).toBe(1);
    expect(fingerprint([image])).toBe(before);
  });

  test("gives the findings as JSON", async () => {
    const [image] = await damaged(wrongLinkCount);
    const { stdout, stderr } = await check("--format", "json", image);
    expect(JSON.parse(stdout).check.findings[0]).toMatchObject({
      kind: "link-count",
      tree: 5,
      key: { type: 1 },
      expected: 2,
      path: "/other",
    });
    expect(stderr).toBe("");
  });

  test("reports damage in a shared leaf for each snapshot", async () => {
    const images = await damaged((d, at) => d.setFields(5n, at("/many/5").inode, InodeItem, { nlink: 7 }));
    expect((await findingsIn(images)).map(({ path }) => `${path}`)).toEqual(["/many/5", "/snap/many/5"]);
  });

  test("takes the items of fs-verity for what they are", async () => {
    const images = await damaged((d, at) => {
      const { inode, number } = at("/sub/file");
      d.setFields(256n, inode, InodeItem, { flags: InodeFlag.RO_VERITY });
      d.putItem(256n, makeKey(number, ItemType.VERITY_DESC_ITEM, 0), Buffer.alloc(25));
      d.putItem(256n, makeKey(number, ItemType.VERITY_DESC_ITEM, 1), Buffer.alloc(256));
      d.putItem(256n, makeKey(number, ItemType.VERITY_MERKLE_ITEM, 0), Buffer.alloc(2048));
    });
    expect(await findingsIn(images)).toEqual([]);
  });

  test("takes a plain extent with two sizes, as kernels before 6.11 left them, for sound", async () => {
    const images = await damaged((d, at) => d.setFields(5n, at("/data").extent, DiskExtent, { ramBytes: 81_920n }));
    expect(await findingsIn(images)).toEqual([]);
  });

  test("finds an image that was cut short, and will not repair it", async () => {
    const [image] = copyImages(specimen);
    truncateSync(image, 100 * 2 ** 20);
    expect(await findingsIn(image)).toMatchObject([{ kind: "device-size" }]);
    expect(await check("--repair", "--force", image)).toMatchObject({
      status: 1,
      stderr: expect.stringMatching(/has 104857600 bytes/),
    });
  });

  test("starts from another superblock, and repair restores the first", async () => {
    const [image] = await damaged((d) => d.flipAt({ devid: 1n, physical: 2 ** 16 + 300 }));
    expect((await check(image)).stderr).toMatch(/^ERROR: superblock 0 .* copy 1 is good/);
    expect((await check("-s", "1", image)).stderr).toMatch(/root items\nERROR: superblock 0 .* wrong checksum\n\[3/);
    expect(await check("-s", "1", "--repair", "--force", image)).toMatchObject({ status: 0 });
    expect(await check(image)).toMatchObject({ status: 0 });
  });

  test("starts from a backup root or a given one, and repair then makes it the root", async () => {
    const { root, chunkRoot } = (await openForTest(specimen)).superblock;
    expect(await check("-r", root, "--chunk-root", chunkRoot, specimen[0])).toMatchObject({ status: 0 });
    const [image] = await damaged((d) => d.flip(root + 200));
    expect((await check("--repair", "--force", image)).stderr).toMatch(/try --backup/);
    expect(await check("-b", "--repair", "--force", image)).toMatchObject({ status: 0 });
    expect(await findingsIn(image)).toEqual([]);
    expect(await filesIn(image)).toEqual(original);
  });

  test("-Q compares the quota groups, and -E lists a subvolume's extents", async () => {
    const [image] = await damaged((d) => d.setFields(8n, qgroupInfoKey(256n), QgroupInfo, { referenced: 1n }));
    const { status, stdout } = await check("-Q", image);
    expect(stdout).toMatch(
      /id: 0\/256 are different\nour:\t\treferenced 16384 .*\ndisk:\t\treferenced 1 .*\ndiff:\t\treferenced 16383 /,
    );
    expect(status).toBe(1);
    const { address } = keysFor(await openForTest(image), "/data");
    expect((await check("-E", "257", image)).stdout).toContain(`\n${address}\t40960\t  2\t5 257\n`);
  });

  test("--clear-space-cache removes the free space tree", async () => {
    const images = await makeSpecimen("-O ^block-group-tree", { fillers: 0 });
    await mustInProcess(["check", "--clear-space-cache", "v2", images[0]]);
    expect((await check(images[0])).stderr).toContain("[4/8] checking free space cache\n[5/8]");
  });

  test.each([[["--readonly", "--repair"]], [["-s", "3"]], [["--mode", "x"]], [["-E", "999"]], [["--undo-file", "u"]]])(
    "refuses %j",
    async (words) => {
      expect(await check(...words, specimen[0])).toMatchObject({
        status: 1,
        stderr: expect.stringMatching(/^ERROR: [^\n]*\n$/),
      });
    },
  );

  test("refuses a device of another filesystem", async () => {
    const [stranger] = await makeSpecimen("", { fillers: 0 });
    expect(await check("--image", stranger, specimen[0])).toMatchObject({
      status: 1,
      stderr: expect.stringMatching(/ERROR: .* is not a device of/),
    });
  });

  test("answers as btrfsck, and fsck.btrfs only looks for the device", async () => {
    expect((await inProcess(["-p", specimen[0]], { program: "btrfsck" })).stdout).toContain("no error found");
    expect(await inProcess(["-a", specimen[0]], { program: "fsck.btrfs" })).toMatchObject({ status: 0, stdout: "" });
    expect(await inProcess(["/no/such"], { program: "fsck.btrfs" })).toMatchObject({ status: 8 });
  });
});

describeWith(["kernel"], "a mounted filesystem", () => {
  test("is checked only by force, and never repaired", async () => {
    const [image] = await makeSpecimen("", { fillers: 0 });
    mount(image, { options: ["ro"] });
    expect((await check(image)).stderr).toMatch(/^ERROR: .* is mounted on /);
    expect(await check("--force", image)).toMatchObject({
      status: 0,
      stderr: expect.stringMatching(/^WARNING: .* mounted/),
    });
    expect((await check("--repair", "--force", image)).stderr).toMatch(/^ERROR: .* is mounted on /);
  });
});

function severalThings(d, at) {
  const [data, small, leaf] = [at("/data"), at("/small"), d.leafOf(5n, at("/many/5").inode)];
  wrongLinkCount(d, at);
  d.removeItem(2n, data.extentItem);
  d.removeItem(5n, small.item);
  d.flip(leaf + 200, [0]);
}

describe("repair", () => {
  test("says the same in a dry run, which writes nothing, and can be undone", async () => {
    const images = await damaged(severalThings);
    const before = fingerprint(images);
    const changesIn = ({ stdout }) => stdout.split("\n").filter((line) => line.startsWith("repair: "));
    const dry = await check("--repair", "--dry-run", images[0]);
    expect(fingerprint(images)).toBe(before);
    const findings = await findingsIn(images);
    const undoFile = join(scratchDirectory(), "undo");
    const real = await check("--repair", "--force", "--undo-file", undoFile, images[0]);
    expect([dry.status, real.status, changesIn(real).length]).toEqual([0, 0, 4]);
    expect(changesIn(dry)).toEqual(changesIn(real));
    await mustInProcess(["rescue", "undo", undoFile, images[0]]);
    expect(await findingsIn(images)).toEqual(findings);
  });

  test("writes nothing to a sound filesystem", async () => {
    const before = fingerprint(specimen);
    expect(await check("--repair", "--force", specimen[0])).toMatchObject({ status: 0 });
    expect(fingerprint(specimen)).toBe(before);
  });

  test("lists the files of a lost leaf", async () => {
    const [image] = await damaged((d, at) => d.flip(d.leafOf(5n, at("/many/5").extent) + 200));
    expect((await check("--repair", "--force", image)).stdout).toMatch(/had items in a lost block \(\/many\/5\)/);
  });

  test("makes a lost root again from its leaves", async () => {
    const [image] = await damaged((d) => d.flip(d.filesystem.tree(257n).root.bytenr + 200));
    expect(await mustInProcess(["check", "--repair", "--force", image])).toMatch(/found the \d+ children of the lost/);
    expect(await filesIn(image)).toEqual(original);
  });

  test.each([
    ["is missing", "DATA", (d, key) => d.removeItem(3n, key)],
    ["is missing, with the trees in it,", "METADATA", (d, key) => d.removeItem(3n, key)],
    ["starts elsewhere", "DATA", (d, key) => d.moveItem(3n, key, { offset: key.offset - 4096n })],
    ["has another type", "DATA", (d, key) => d.setFields(3n, key, ChunkHeader, { type: BlockGroupFlag.METADATA })],
    ["has a stripe astray", "DATA", (d, key) => shiftLastStripe(d, key)],
    ["has a mirror astray", "METADATA", (d, key) => shiftLastStripe(d, key)],
  ])("leaves a chunk that %s to chunk-recover, and destroys no evidence", async (_, kind, cause) => {
    const images = await damaged((d) =>
      cause(d, chunkKey(d.filesystem.volume.chunks.find(({ type }) => type & BlockGroupFlag[kind]).start)),
    );
    const { status, stdout, stderr } = await check("--repair", "--force", "--check-data-csum", images[0]);
    expect(stderr).toMatch(/nothing more is mended, .*chunk-recover/);
    expect([status, stdout.includes("repair: ")]).toEqual([1, false]);
    await mustInProcess(["rescue", "chunk-recover", "-y", images[0]]);
    expect(await findingsIn(images)).toEqual([]);
    expect(await filesIn(images)).toEqual(original);
  });

  test("moves a block that lies across two stripes", async () => {
    const cause = (d) => {
      const { filesystem } = d;
      const { key, item } = filesystem.findRoot(256n);
      const { start, length } = filesystem.volume.chunkAt(item.bytenr);
      const bytenr = start + length - 2 ** 16 - 4096;
      const { bytes } = filesystem.blocks.readCopy(item.bytenr, 0);
      filesystem.volume.write(bytes, bytenr);
      d.editBlock(bytenr, (block) => BlockHeader.set.bytenr(block.bytes, 0, bytenr));
      d.setFields(1n, key, RootItem, { bytenr });
      d.moveItem(2n, makeKey(item.bytenr, ItemType.METADATA_ITEM), { objectid: BigInt(bytenr) });
    };
    const images = await damaged(cause, await makeSpecimen("-n 16384", { fillers: 12 }));
    expect((await check("--repair", "--force", images[0])).stderr).toMatch(/subvolume 256 lies across two stripes/);
    expect(await findingsIn(images)).toEqual([]);
    expect(await filesIn(images)).toEqual(original);
  });

  test("warns and waits without --force", async () => {
    const images = await damaged(wrongLinkCount);
    const before = fingerprint(images);
    const waits = vi.spyOn(Atomics, "wait").mockImplementation(() => {
      expect(fingerprint(images)).toBe(before);
      return "timed-out";
    });
    defer(() => waits.mockRestore());
    expect(await check("--repair", images[0])).toMatchObject({
      status: 0,
      stderr: expect.stringMatching(/WARNING:[\s\S]*--dry-run[\s\S]*--undo-file[\s\S]*10 seconds/),
    });
    expect(sum(waits.mock.calls, (call) => call[3])).toBe(10_000);
  });

  test("computes lost checksums only on request", async () => {
    const [image] = await damaged((d) => d.flip(d.leafOf(TreeId.CSUM_TREE, MIN_KEY) + 200));
    expect(await check("--repair", "--force", image)).toMatchObject({
      status: 1,
      stderr: expect.stringMatching(/not mended: .*without checksums[\s\S]*--init-csum-tree/),
    });
    expect(await check("--init-csum-tree", "--force", image)).toMatchObject({ status: 0 });
    expect(await findingsIn(image)).toEqual([]);
    expect(await filesIn(image)).toEqual(original);
  });

  test.each([
    ["raid1", 2, "data-copy", (d, address) => d.flip(address, [1])],
    ["raid5", 3, "data-copy", (d, address) => d.flip(address)],
    ["raid5", 3, "data-parity", (d, address) => flipColumn(d, address, 2)],
    ["raid6", 4, "data-parity", (d, address) => flipColumn(d, address, 3)],
    ["raid6", 4, "data-copy", (d, address) => [0, 1].map((column) => flipColumn(d, address, column))],
    ["raid6", 4, "block-parity", (d) => flipColumn(d, d.filesystem.superblock.root, 2)],
  ])("on %s with %d devices mends a bad %s", async (profile, devices, kind, cause) => {
    const images = await damaged(
      (d, at) => cause(d, at("/data").address + 5000),
      await makeSpecimen(`-d ${profile} -m ${profile}`, { devices, fillers: 12 }),
    );
    expect((await findingsIn(images)).map((finding) => finding.kind)).toContain(kind);
    await mustInProcess([...imageOptions(images), "check", "--init-csum-tree", "--check-data-csum", "--force"]);
    expect(await findingsIn(images)).toEqual([]);
    expect(await filesIn(images)).toEqual(original);
  });

  test("leaves every file readable wherever the power is cut, and can be run again", async () => {
    const images = await damaged((d, at) => {
      const leaf = d.leafOf(5n, at("/many/9").inode);
      severalThings(d, at);
      d.editBlock(leaf, ({ bytes }) => bytes.writeUInt32LE(7, 122));
    });
    const readable = await filesIn(images);
    const recording = await recordWrites(images, () =>
      mustInProcess(["check", "--init-csum-tree", "--force", images[0]]),
    );
    await forEachPowerCut(
      recording,
      async (cut) => {
        expect(await filesIn(cut)).toMatchObject(readable);
        await mustInProcess(["check", "--repair", "--dry-run", "--check-data-csum", cut[0]]);
      },
      { subsets: 1 },
    );
    expect(await filesIn(images)).toEqual(original);
  });
});

function shiftLastStripe(d, key) {
  d.editItem(3n, key, (data) => {
    const chunk = decodeChunkItem(data);
    const last = chunk.stripes.at(-1);
    return encodeChunkItem({ ...chunk, stripes: chunk.stripes.with(-1, { ...last, offset: last.offset + 2 ** 16 }) });
  });
}

function flipColumn(d, address, column) {
  const chunk = d.filesystem.volume.chunkAt(address);
  d.flipAt(locateCell(chunk, { ...cellOf(chunk, address), column }));
}
