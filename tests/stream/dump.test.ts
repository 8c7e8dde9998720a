import { join } from "node:path";
import { expect, test } from "vitest";
import { CORPUS, recordedDevices, recordedText, reserveRecorded } from "../support/corpus.ts";
import { inProcess } from "../support/in-process.ts";
import { mount, referenceCheck } from "../support/kernel.ts";
import { describeWith } from "../support/needs.ts";
import { btrfs, run } from "../support/run.ts";
import { contentsOf, debian, dumpOf, newImage, newMount, ours, streamOf, UUID } from "./support.ts";

const stream = streamOf([
  { op: "subvol", path: "s v" },
  { op: "rename", path: "a b", to: "c\nd\x1b" },
  { op: "fallocate", path: "f", mode: 3, offset: 2n ** 62n + 1n, length: 9n },
  { op: "fileattr", path: "f", flags: 0x20n },
]);

test("a dump has one line for each operation, of every stream", async () => {
  const lines = [
    `subvol          ./s\\ v                          uuid=${UUID} transid=1`,
    "rename          ./s\\ v/a\\ b                     dest=./s\\ v/c\\nd\\e",
    "fallocate       ./s\\ v/f                        mode=3 offset=4611686018427387905 len=9",
    "fileattr        ./s\\ v/f                        fileattr=0x20",
  ];
  expect(await dumpOf(Buffer.concat([stream, stream]))).toEqual([...lines, ...lines]);
});

test("a dump in JSON has exact numbers and escaped names", async () => {
  const text = (await ours(["--format", "json", "receive", "--dump"], stream)).toString();
  expect(JSON.parse(text).operations.slice(0, 2)).toEqual([
    { op: "subvol", path: "./s v", uuid: UUID, ctransid: 1 },
    { op: "rename", path: "./s v/a b", dest: "./s v/c\\nd\\e" },
  ]);
  expect(text).toContain('"offset": 4611686018427387905');
});

test.each([
  [["--dump"], "ERROR: empty stream is not considered valid\n"],
  [["--dump", "-f", "/no/such"], "ERROR: cannot open /no/such: No such file or directory\n"],
  [["--dump", "/mnt"], "ERROR: --dump takes neither a path nor --image\n"],
  [["--dry-run", "/mnt"], "ERROR: 'receive' needs --image for --dry-run\n"],
])("receive %j is refused", async (args, stderr) => {
  expect(await inProcess(["receive", ...args])).toMatchObject({ status: 1, stdout: "", stderr });
});

const recorded = (name) => run("xz", ["-dc", join(CORPUS, `compat/single-quota/${name}.stream.xz`)]).bytes;

describeWith(["corpus"], "streams that Linux wrote", () => {
  test.each(["full-v1", "full-v2", "incremental-v1", "incremental-v2"])("%s is dumped as recorded", (name) => {
    const { stdout } = btrfs(["receive", "--dump"], { input: recorded(name) });
    expect(stdout === recordedText(`compat/single-quota/${name}.dump.xz`)).toBe(true);
  });
});

describeWith(["corpus", "kernel", "reference", "getfattr"], "the recorded snapshots", () => {
  test("arrive whole from the recorded streams, and from the image", async () => {
    const [source] = recordedDevices("single-quota");
    const send = (...args) => ours(["--image", source, "send", "--compressed-data", ...args]);
    const computed = Buffer.concat([await send("/snapshots/1"), await send("-p", "/snapshots/1", "/snapshots/2")]);
    const streams = Buffer.concat([recorded("full-v2"), recorded("incremental-v1")]);
    const image = newImage();
    await ours(["--image", image, "receive", "/"], streams);
    referenceCheck(image);
    const copies = [mount(image).path, newMount().path, newMount().path];
    await ours(["receive", copies[1]], streams);
    debian(["receive", copies[2]], computed);
    reserveRecorded("single-quota");
    const original = mount(source, { options: ["ro", "subvolid=5"] }).path;
    // No stream carries the empty directory that a nested subvolume leaves.
    const expected = contentsOf(join(original, "snapshots/2"), { skip: ["nested"] });
    for (const path of copies) expect(contentsOf(join(path, "2"))).toEqual(expected);
  });
});
