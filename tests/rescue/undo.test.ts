import { existsSync, readFileSync, statSync, truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { FileDevice, memoryDevice, readBytes } from "@btrfs-toolbox/core";
import { openDevice, UndoLog, undo } from "@btrfs-toolbox/host";
import fc from "fast-check";
import { expect, test, vi } from "vitest";
import { expectRefusal, on } from "../engine/images.ts";
import { ownCheck } from "../support/check.ts";
import { newPath, scratchDirectory } from "../support/cleanup.ts";
import { imageOptions, inProcess, mustInProcess } from "../support/in-process.ts";
import { blankImage, blankImages, whileMounted } from "../support/kernel.ts";
import { describeWith } from "../support/needs.ts";
import { copyImages, forEachPowerCut, recordWrites } from "../support/power-cut.ts";
import { noise } from "../support/random.ts";
import { mustRun } from "../support/run.ts";
import { plainTree } from "../support/trees.ts";
import { MiB, overwrite } from "./support.ts";

const takeBack = (file, images) => mustInProcess(["rescue", "undo", file, ...images]);
const refused = (file, images, message) => expectRefusal(images, ["rescue", "undo", file, ...images], message);
const expectSame = (images, originals) => images.map((image, index) => mustRun("cmp", [image, originals[index]]));
const contentsOf = (device) => readBytes(device, 0, device.size);

async function formatted(count = 1) {
  const images = blankImages(count, 24 * MiB);
  await mustInProcess(["mkfs", "-q", "--mixed", ...(count > 1 ? ["-d", "raid1", "-m", "raid1"] : []), ...images]);
  return images;
}

async function changed(count = 1, args = ["put", plainTree(10), "/tree"]) {
  const images = await formatted(count);
  const [originals, file] = [copyImages(images), newPath()];
  await on(images, "--undo-file", file, ...args);
  return { images, originals, file };
}

function undoFrom(path, devices) {
  const file = openDevice(path);
  try {
    undo(file, devices);
  } finally {
    file.close();
  }
}

test("an array comes back byte for byte, named in any order but completely", async () => {
  const { images, originals, file } = await changed(3);
  await refused(file, images.slice(1), /restores 3 devices; name them all/);
  await refused(file, [...images.slice(1), ...(await formatted())], /is not its device/);
  await mustInProcess(["rescue", "undo", "--dry-run", file, ...images]);
  expect(await on(images, "ls")).toContain("tree");
  for (const order of [images.toReversed(), images]) await takeBack(file, order);
  expectSame(images, originals);
});

test("a later change is refused until it is undone too, even one that ends in the same superblock", async () => {
  const { images, originals, file } = await changed(1, ["mkdir", "/one"]);
  const later = newPath();
  await on(images, "--undo-file", later, "mkdir", "/two");
  await refused(file, images, /has changed since/);
  for (const each of [later, file]) await takeBack(each, images);
  expectSame(images, originals);
  await on(images, "mkdir", "/uno");
  await refused(file, images, /has changed since/);
});

test("an undo file is never replaced, and not left where nothing changed", async () => {
  const { images, file } = await changed();
  await expectRefusal(
    [...images, file],
    [...imageOptions(images), "--undo-file", file, "mkdir", "/new"],
    /File exists/,
  );
  const unused = newPath();
  await inProcess([...imageOptions(images), "--undo-file", unused, "rm", "/absent"]);
  expect(existsSync(unused)).toBe(false);
});

test("a damaged, cut off, foreign or later file is refused", async () => {
  const { images, file } = await changed();
  const bytes = readFileSync(file);
  const middle = bytes.length >> 1;
  for (const [content, message] of [
    [Buffer.from(bytes).fill(~bytes[middle], middle, middle + 1), /is damaged at byte/],
    [Buffer.from(bytes).fill(0xff, 23, 42), /is damaged at byte 23/],
    [bytes.subarray(0, 500), /has changed since/],
    [Buffer.from(bytes).fill(2, 19, 20), /version 2; a later release reads it/],
    [noise(5000), /is not an undo file/],
    ["", /is not an undo file/],
  ]) {
    writeFileSync(file, content);
    await refused(file, images, message);
  }
});

test("a command that is killed at any write is undone, also if the file runs out into zeros", async () => {
  const images = await formatted(2);
  const [originals, file] = [copyImages(images), newPath()];
  const moments = [];
  const write = FileDevice.prototype.write;
  const spy = vi.spyOn(FileDevice.prototype, "write").mockImplementation(function (...args) {
    write.apply(this, args);
    moments.push(copyImages([file, ...images]));
  });
  await on(images, "--undo-file", file, "mkdir", "/new").finally(() => spy.mockRestore());
  expect(moments.length).toBeGreaterThan(3);
  for (const [index, [saved, ...killed]] of moments.entries()) {
    if (index % 2) truncateSync(saved, statSync(saved).size + 5000);
    await takeBack(saved, killed);
    expectSame(killed, originals);
  }
});

test("an undo that loses power leaves a sound filesystem, and is finished by running it again", async () => {
  const { images, originals, file } = await changed(2);
  const finish = async (cut) => {
    await ownCheck(cut);
    await takeBack(file, cut);
    expectSame(cut, originals);
  };
  await forEachPowerCut(await recordWrites(images, () => takeBack(file, images)), finish, { subsets: 1 });
});

test("any writes and resizes are undone", () => {
  const place = fc.nat(150_000);
  const step = fc.oneof(fc.record({ at: place, length: fc.nat(70_000), fill: fc.nat(2) }), fc.record({ size: place }));
  const directory = scratchDirectory();
  let count = 0;
  const property = fc.property(place, fc.array(step, { minLength: 1, maxLength: 8 }), (size, steps) => {
    const device = memoryDevice(size);
    const original = noise(size);
    device.write(original, 0);
    const path = join(directory, String(count++));
    const log = new UndoLog(path);
    const wrapped = log.wrap(device);
    for (const { at, length, fill, size: next } of steps) {
      if (next !== undefined) wrapped.resize(next);
      else if (at < wrapped.size) wrapped.write(Buffer.alloc(Math.min(length, wrapped.size - at), fill), at);
    }
    wrapped.flush();
    log.close();
    if (existsSync(path)) undoFrom(path, [device]);
    expect(contentsOf(device).equals(original)).toBe(true);
  });
  fc.assert(property, { seed: 1, numRuns: 80 });
});

test("version 1 is written, and read, exactly like this", () => {
  const lines = [
    "62747266732d746f6f6c626f7820756e646f0a01000000", // heading
    "5eb1f8c7 05 0000 0302000000000000 20000000", // STATE
    "ad7facb2586fc6e966c004d7d1d16b024f5805ff7cb47c7a85dabd8b48892ca7",
    "1f7c7cd3 02 0000 0000000000000000 00020000", // ZEROS
    "7590998c 06 0000 0000000000000000 00020000", // NEW_SUMS
    "ac87a709",
    "e556d9c8 04 0000 0000000000000000 00000000", // BARRIER
    "a5b29949 01 0000 0002000000000000 03000000", // BYTES
    "6f6c64",
    "ac416729 07 0000 0002000000000000 03000000", // NEW_ZEROS
    "30360083 03 0000 0302000000000000 00000000", // SIZE
    "1fdd0b67 05 0000 0002000000000000 20000000", // STATE
    "ad7facb2586fc6e966c004d7d1d16b024f5805ff7cb47c7a85dabd8b48892ca7",
  ];
  const original = Buffer.concat([Buffer.alloc(512), Buffer.from("old")]);
  const device = memoryDevice(original.length);
  device.write(original, 0);
  const path = newPath();
  const log = new UndoLog(path);
  const wrapped = log.wrap(device);
  wrapped.write(Buffer.from("new"), 7);
  wrapped.flush();
  wrapped.resize(512);
  log.close();
  expect(readFileSync(path, "hex")).toBe(lines.join("").replaceAll(" ", ""));
  undoFrom(path, [device]);
  expect(contentsOf(device)).toEqual(original);
});

describeWith(["sfdisk"], "undo in a disk image", () => {
  test("changes only its partition", async () => {
    const [image] = await formatted();
    const disk = blankImage(30 * MiB);
    mustRun("sfdisk", ["-q", disk], { input: "label: gpt\nstart=2048,size=2048\nstart=4096,size=49152\n" });
    mustRun("dd", [`if=${image}`, `of=${disk}`, "bs=1M", "seek=2", "conv=notrunc,sparse"]);
    const [original, file] = [copyImages([disk]), newPath()];
    await on([disk], "--undo-file", file, "mkdir", "/new");
    for (const each of [disk, ...original]) overwrite(each, MiB, Buffer.from("the neighbour has changed"));
    await takeBack(file, [disk]);
    expectSame([disk], original);
  });
});

describeWith(["kernel"], "undo and the kernel", () => {
  test("a filesystem that was written to since is refused", async () => {
    const { images, file } = await changed();
    whileMounted(images, (top) => writeFileSync(join(top, "later"), "text"));
    await refused(file, images, /has changed since/);
  });
});
