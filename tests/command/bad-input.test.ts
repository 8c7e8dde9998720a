// Whatever is named in place of a filesystem, each command says so in one line and leaves it alone.

import { copyFileSync, mkdirSync, readdirSync, readFileSync, statSync, truncateSync, writeFileSync } from "node:fs";
import { beforeAll, expect, test } from "vitest";
import { scratchDirectory } from "../support/cleanup.ts";
import { inProcess, mustInProcess } from "../support/in-process.ts";
import { copyImages } from "../support/power-cut.ts";
import { noise } from "../support/random.ts";
import { plainTree } from "../support/trees.ts";

/** `@` stands for the device, and `%` for a directory to work in. */
const ON_DEVICE = [
  "btrfs check @",
  "btrfs check --repair --force @",
  "btrfs check --clear-space-cache v2 @",
  "btrfs restore @ %/restored",
  "btrfs restore -l @",
  "btrfs filesystem label @",
  "btrfs filesystem label @ new",
  "btrfs filesystem show @",
  "btrfs filesystem resize --offline +1G @",
  "btrfs device stats --offline @",
  "btrfs property get -t device @",
  ...["dump-tree", "dump-super", "tree-stats"].map((name) => `btrfs inspect-internal ${name} @`),
  ...["chunk-recover -y", "super-recover -y", "zero-log", "fix-device-size", "fix-data-checksum -m1"]
    .concat(["clear-ino-cache", "clear-space-cache v1", "clear-uuid-tree", "undo @"])
    .map((name) => `btrfs rescue ${name} @`),
  "btrfs receive --dump -f @",
  "btrfs-convert @",
  "btrfs-convert -r @",
  "btrfs-find-root @",
  "btrfs-image @ %/dump",
  "btrfs-image -r @ %/from-dump",
  "btrfs-map-logical -l 1048576 @",
  "btrfs-select-super -s 0 @",
  ...["-S 1", "-fu", "-m", "--csum xxhash", "--enable-simple-quota"].map((options) => `btrfstune ${options} @`),
  "mkfs.btrfs --tar @ %/new.img",
];
const ON_IMAGE = [
  ...["ls -R", "cat /file-1", "get / %/got", "get --tar /", "put %/small /", "mkdir /new", "rm /file-1"],
  ...["subvolume list", "subvolume create /new", "subvolume snapshot / /new", "filesystem usage", "filesystem du"],
  ...["quota enable", "filesystem defragment -r /", "balance start --full-balance", "scrub start"],
  ...["device add %/spare", "replace start 1 %/spare", "send /", "receive -f %/small /", "inspect-internal map"],
].map((line) => `btrfs --image @ ${line}`);
const ON_MOUNT = [
  ...["balance start -d", "balance status", "balance pause", "device usage", "device stats", "filesystem df"],
  ...["filesystem du", "filesystem sync", "filesystem commit-stats", "filesystem defragment", "filesystem resize max"],
  ...["qgroup show", "quota rescan", "replace status", "scrub start", "scrub status", "scrub limit", "send"],
  ...["subvolume list", "subvolume show", "subvolume delete", "subvolume sync", "inspect-internal rootid"],
].map((line) => `btrfs ${line} @`);

let work = "";
let sound = "";
beforeAll(async () => {
  work = scratchDirectory();
  sound = `${work}/sound.img`;
  writeFileSync(`${work}/small`, "small");
  writeFileSync(`${work}/spare`, "");
  truncateSync(`${work}/spare`, 2 ** 28);
  await mustInProcess(["mkfs", "-r", plainTree(), "--shrink", sound]);
});

function runOn(device, line) {
  const [program, ...words] = line.split(" ").map((word) => (word === "@" ? device : word.replace("%", work)));
  return inProcess(words, { program });
}

const WRONG_THINGS = {
  "a missing file": () => {},
  "a directory": (path) => mkdirSync(path),
  "an empty file": (path) => writeFileSync(path, ""),
  "random bytes": (path) => writeFileSync(path, noise(200_000)),
};

test.each(Object.keys(WRONG_THINGS))("%s is refused in one line, and left alone", async (kind) => {
  const path = `${scratchDirectory()}/odd\\\n\x1b.img`;
  WRONG_THINGS[kind](path);
  const changed = () => statSync(path, { throwIfNoEntry: false })?.mtimeMs;
  const before = changed();
  for (const line of [...ON_DEVICE, ...ON_IMAGE, ...ON_MOUNT]) {
    const { status, stderr } = await runOn(path, line);
    expect
      .soft(stderr, line)
      .toMatch(/^(WARNING: .*\n)?ERROR: (.*odd\\\\\\n\\e\.img|empty stream|invalid stream).*\n$/);
    expect.soft(status, line).toBe(line.includes("balance status") ? 2 : 1);
  }
  expect(changed()).toBe(before);
  expect(readdirSync(work).sort()).toEqual(["small", "sound.img", "spare"]);
});

test("an image that is cut short is never written, and its end is named", async () => {
  const [path] = copyImages([sound]);
  truncateSync(path, 2 ** 20);
  const before = readFileSync(path);
  for (const line of [...ON_IMAGE, "btrfstune -fu @", "btrfs rescue fix-device-size @"]) {
    const stderr = expect.stringMatching(/^ERROR: .* ends at byte 1048576, .*\n$/);
    expect.soft(await runOn(path, line), line).toMatchObject({ status: 1, stderr });
  }
  expect(readFileSync(path).equals(before)).toBe(true);
});

test.each(["rescue zero-log", "rescue clear-uuid-tree", "inspect-internal dump-tree", "restore -l", "tune -S1"])(
  "%s asks for a device",
  async (line) => {
    expect(await runOn("", `btrfs ${line}`)).toMatchObject({
      status: 1,
      stderr: expect.stringContaining("missing <device>"),
    });
  },
);

test("no output takes the place of the image that it comes from", async () => {
  const directory = scratchDirectory();
  const image = `${directory}/file-1`;
  copyFileSync(sound, image);
  await mustInProcess(["--image", image, "subvolume", "snapshot", "-r", "/", "/frozen"]);
  const before = readFileSync(image);
  for (const line of [
    "btrfs --image @ get /file-2 @",
    `btrfs --image @ get /. ${directory}`,
    `btrfs restore -o @ ${directory}`,
    "btrfs --image @ send -f @ /frozen",
    "btrfs --image @ put @ /copy",
    "btrfs-map-logical -l 2097152 -o @ @",
    "mkfs.btrfs -f --tar @ @",
  ]) {
    const stderr = expect.stringMatching(/^ERROR: .*(is the image|is the source too|into itself|given twice)/);
    expect.soft(await runOn(image, line), line).toMatchObject({ status: 1, stderr });
    expect(readFileSync(image).equals(before), line).toBe(true);
  }
});

test("put leaves the image out of itself", async () => {
  const top = plainTree(2);
  mkdirSync(`${top}/out`);
  const [image] = copyImages([sound], `${top}/out`);
  expect(await inProcess(["--image", image, "put", top, "/"])).toMatchObject({
    status: 0,
    stderr: `WARNING: ${image} lies in the source, and is left out of itself\n`,
  });
  expect(await mustInProcess(["--image", image, "ls", "-R", "/tree"])).toBe(
    "/tree:\nfile-0\nfile-1\nout\n\n/tree/out:\n",
  );
});

test("a disk image is not taken for an empty archive", async () => {
  const made = `${scratchDirectory()}/new.img`;
  expect((await inProcess(["mkfs", "--tar", sound, made])).stderr).toBe(`ERROR: ${sound} is not a tar archive\n`);
  await mustInProcess(["mkfs", "--tar", "-", made], { input: Buffer.alloc(10_240) });
});

test("an image with an odd name is escaped once in every report", async () => {
  const directory = scratchDirectory();
  const path = Buffer.concat([Buffer.from(`${directory}/a\\\n`), Buffer.of(0xff)]);
  copyFileSync(sound, path);
  const shown = String.raw`${directory}/a\\\n\377`;
  for (const line of ["filesystem show", "filesystem usage", "device usage", "device stats", "scrub start -d"]) {
    expect.soft((await runOn(path, `btrfs --image @ ${line}`)).stdout, line).toContain(shown);
    expect
      .soft((await runOn(path, `btrfs --format json --image @ ${line}`)).stdout, line)
      .toContain(JSON.stringify(shown));
  }
});

test("an operand that means nothing in the image is refused", async () => {
  expect((await runOn(sound, "btrfs --image @ filesystem label new")).stderr).toContain("give / and then the label");
  expect((await runOn(sound, "btrfs --image @ filesystem show other")).stderr).toContain(
    "not a valid btrfs filesystem",
  );
});
