import { lstatSync, mkdirSync, readFileSync, symlinkSync, truncateSync, writeFileSync } from "node:fs";
import { buffer } from "node:stream/consumers";
import fc from "fast-check";
import { beforeAll, expect, test } from "vitest";
import { nameText } from "../../packages/btrfs/src/library/names.ts";
import { scratchDirectory } from "../support/cleanup.ts";
import { describeWith } from "../support/needs.ts";
import { noise } from "../support/random.ts";
import { mustRun } from "../support/run.ts";
import { expectCode, library, MiB, madeImage, newPath, opened } from "./support.ts";

const { formatBalanceFilter, nameBytes, parseBalanceFilter } = library;
const DATA = noise(2 * MiB + 5);
const UUID = "0f0e0d0c-0b0a-4908-8706-050403020100";
let tree = "";
let path = "";

beforeAll(async () => {
  tree = scratchDirectory();
  mkdirSync(`${tree}/sub/deep`, { recursive: true });
  writeFileSync(`${tree}/sub/deep/data`, DATA, { mode: 0o640 });
  writeFileSync(Buffer.from(`${tree}/caf\xe9`, "latin1"), "latin");
  writeFileSync(`${tree}/café`, "unicode");
  writeFileSync(`${tree}/empty`, "");
  writeFileSync(`${tree}/vast`, "");
  truncateSync(`${tree}/vast`, 2 ** 33);
  symlinkSync("sub/deep", `${tree}/link`);
  const subvolumes = [{ path: "sub", readOnly: true, isDefault: true }];
  path = await madeImage({ rootdir: tree, slack: undefined, shrink: true, uuid: UUID, label: "mine", subvolumes });
});

test("describes the filesystem, its subvolumes and its files", async () => {
  const image = await opened(path, {});
  const { size } = lstatSync(path);
  expect(await image.info()).toMatchObject({
    uuid: UUID,
    label: "mine",
    size,
    devices: [{ id: 1n, size, missing: false }],
  });
  expect(await image.subvolumes()).toEqual([
    { id: 256n, path: "/sub", readOnly: true, isDefault: true, generation: 1n, uuid: expect.any(String) },
  ]);
  const { mtimeNs } = lstatSync(`${tree}/sub/deep/data`, { bigint: true });
  expect(await image.stat("/link/data")).toMatchObject({
    name: "data",
    mode: 0o640,
    size: DATA.length,
    mtimeNs,
    subvolume: 256n,
  });
  expect(await image.stat("/link")).toMatchObject({ type: "directory" });
  expect(await image.stat("/link", { follow: false })).toMatchObject({ type: "symlink", target: "sub/deep" });
  const paths = async (...args) => (await image.list(...args)).map((file) => file.path);
  expect(await paths("/link")).toEqual(["/link/data"]);
  expect(await paths("/sub", { recursive: true })).toEqual(["/sub/deep", "/sub/deep/data"]);
  await expectCode(image.list("/empty"), "invalid-argument", "Not a directory");
  await expectCode(image.stat("/absent"), "not-found", "/absent");
});

test("reaches names that are not UTF-8, by the strings that it gives and by bytes", async () => {
  const image = await opened(path, {});
  const [unicode, latin] = await image.list("/");
  expect([unicode.name, latin.name]).toEqual(["café", "caf\udce9"]);
  expect(String(await image.readFile(unicode.path))).toBe("unicode");
  for (const name of [latin.path, Uint8Array.from(Buffer.from("/caf\xe9", "latin1"))])
    expect(String(await image.readFile(name))).toBe("latin");
  const bytes = fc.oneof(
    fc.uint8Array(),
    fc.string({ unit: "binary" }),
    fc.constantFrom("\u{10080}", [0xed, 0xb2, 0x80]),
  );
  const roundTrip = (parts) => {
    const name = Buffer.concat(parts.map((part) => Buffer.from(part)));
    expect(nameBytes(nameText(name))).toEqual(name);
  };
  fc.assert(fc.property(fc.array(bytes), roundTrip), { seed: 1 });
});

test("reads files whole, and any range as a stream", async () => {
  const image = await opened(path, {});
  expect((await image.readFile("/link/data")).equals(DATA)).toBe(true);
  for (const [start, end] of [[], [0, 0], [5, MiB + 4], [5, MiB + 5], [MiB + 5], [2 * MiB, 9 * MiB], [9 * MiB]]) {
    const read = await buffer(image.createReadStream("/link/data", { start, end }));
    expect(read.equals(DATA.subarray(start, (end ?? Infinity) + 1)), `${start} to ${end}`).toBe(true);
  }
  expect(await image.readFile("/empty")).toEqual(Buffer.alloc(0));
  expect(await buffer(image.createReadStream("/vast", { start: 2 ** 33 - 3 }))).toEqual(Buffer.alloc(3));
  await expectCode(image.readFile("/vast"), "invalid-argument", "createReadStream");
  await expectCode(image.readFile("/sub"), "invalid-argument", "Is a directory");
  await expectCode(buffer(image.createReadStream("/absent")), "not-found");
});

test("finds damage, and never hands out bad data", async () => {
  expect(await (await opened(path, {})).check({ checkData: true })).toEqual({ findingCount: 0, findings: [] });
  const [damaged, bytes] = [newPath(), readFileSync(path)];
  bytes[bytes.indexOf(DATA.subarray(MiB, MiB + 32))] ^= 1;
  writeFileSync(damaged, bytes);
  const image = await opened(damaged, {});
  expect((await image.check({ checkData: true })).findings).toMatchObject([
    { kind: "data-lost", path: "/sub/deep/data" },
  ]);
  await expectCode(image.readFile("/link/data"), "damaged", "/link/data");
  await expectCode(buffer(image.createReadStream("/link/data")), "damaged");
  await expectCode(image.get("/sub", newPath()), "damaged");
});

test("finds a filesystem at an offset of a device that cannot be written", async () => {
  const disk = Buffer.concat([Buffer.alloc(MiB), readFileSync(path)]);
  const device = { size: disk.length, read: (into, position) => disk.copy(into, 0, position) };
  expect(String(await (await opened(device, { offset: MiB })).readFile("café"))).toBe("unicode");
  await expectCode(library.open(device), "not-btrfs");
  await expectCode(library.open(device, { offset: MiB, writable: true }), "read-only");
});

describeWith(["setfattr"], "with setfattr", () => {
  test("reads extended attributes", async () => {
    const rootdir = scratchDirectory();
    mustRun("sh", ["-c", "touch file && setfattr -n user.key -v 0x00ff file"], { cwd: rootdir });
    const image = await opened(await madeImage({ rootdir }), {});
    expect((await image.xattrs("/file")).get("user.key")).toEqual(Buffer.of(0, 255));
  });
});

test("reads and writes balance filters", () => {
  const filter = parseBalanceFilter("usage=10..50,devid=2,convert=RAID1,soft");
  expect(filter).toEqual({ usage: { min: 10, max: 50 }, devid: 2n, convert: "raid1", soft: true });
  expect(parseBalanceFilter(formatBalanceFilter(filter))).toEqual(filter);
});
