import { expect, test } from "vitest";
import { runDefinition } from "../../../tests/support/in-process.ts";
import * as c from "./index.ts";

let seen = {};
const define = (definition) =>
  c.command({
    name: "try",
    summary: "Try",
    run(values, context) {
      seen = { ...values, context };
    },
    ...definition,
  });

const sample = define({
  supports: ["json", "quiet", "verbose", "image"],
  operands: { rest: c.zeroOrMore(c.text) },
  options: {
    bytes: c.option("b|byte-count", c.size, "").default(7),
    label: c.option("L|label", c.text, ""),
    force: c.flag("f|force", ""),
    features: c.option("O|features", c.text, "").repeated(),
    data: c.attachedOption("d|data", c.text, ""),
    checksum: c.option("csum|checksum", c.choice(["crc32c", "xxhash"]), ""),
    background: c.flag("bg|background", ""),
    depth: c.counted("x", ""),
    rescan: c.lastOf({ on: c.flag("rescan", ""), off: c.flag("no-rescan", "") }),
    lazy: c.flag("lazy", "").added(),
    id: c.option("id", c.unsigned64, ""),
    huge: c.option("huge", c.bigSize, ""),
    level: c.option("n", c.integer(-5, 5), ""),
    uuid: c.option("U", c.uuidValue, ""),
  },
});

async function parse(line, definition = sample) {
  expect(await runDefinition(definition, line.split(" "))).toMatchObject({ status: 0, stderr: "" });
  return seen;
}

test.each([
  ["a", { bytes: 7, force: false, features: [], data: undefined, rescan: undefined }],
  ["-b1G -Lfoo", { bytes: 2 ** 30, label: "foo" }],
  ["-qfb 2k -b 3MiB", { force: true, bytes: 3 * 2 ** 20, context: { verbosity: -1 } }],
  ["-L 007", { label: "007" }],
  ["-L -f", { label: "-f", force: false }],
  ["-L --", { label: "--" }],
  ["--label= a", { label: "", rest: ["a"] }],
  ["--label=a=b", { label: "a=b" }],
  ["-d /mnt", { data: true, rest: ["/mnt"] }],
  ["--data /mnt", { data: true, rest: ["/mnt"] }],
  ["-fdusage=50", { force: true, data: "usage=50" }],
  ["a -f - b -- -L --force", { force: true, rest: ["a", "-", "b", "-L", "--force"] }],
  ["--by 1 --c XXHash", { bytes: 1, checksum: "xxhash" }],
  ["--for --la x --laz --form JSON", { force: true, label: "x", lazy: true, context: { format: "json" } }],
  [
    "-O a -xx -O b",
    { features: ["a", "b"], depth: 2, context: { optionOrder: ["features", "depth", "depth", "features"] } },
  ],
  ["--rescan --no-rescan", { rescan: "off" }],
  ["-q -vv", { context: { verbosity: 2 } }],
  ["--image a --image b --offset 1M", { context: { images: [Buffer.from("a"), Buffer.from("b")], offset: 2 ** 20 } }],
  ["--id 0xFFFFFFFFFFFFFFFF --huge 15e -n -5", { id: 2n ** 64n - 1n, huge: 15n << 60n, level: -5 }],
  ["--id 010", { id: 8n }],
  ["-U 6B2D5481-1F4A-42BC-BEFE-C8CEEA3DB9D8", { uuid: "6b2d5481-1f4a-42bc-befe-c8ceea3db9d8" }],
])("reads %s", async (line, values) => {
  expect(await parse(line)).toMatchObject(values);
});

test.each([
  ["--forse", "unknown option '--forse'; did you mean --force?"],
  ["-fz", "unknown option '-z'; see 'btrfs --help'"],
  ["-100M", "unknown option"],
  ["--\x1b[2J", "unknown option '--\\e[2J'"],
  ["--b", "option '--b' is ambiguous: --byte-count, --bg, --background"],
  ["--force=yes", "option --force takes no value"],
  ["-L", "option -L needs a value"],
  ["-b 1.5G", "invalid value '1.5G' for -b"],
  ["-b -1", "invalid value"],
  ["-b 8P", "below 8P"],
  ["--huge 16E", "below 16E"],
  ["--id 18446744073709551616", "below 2^64"],
  ["-n 6", "from -5 to 5"],
  ["--csum md5", "one of crc32c, xxhash"],
  ["--dry-run", "unknown option"],
  ["--partition 1", "--partition needs --image"],
  ["--image a --partition 1 --offset 0", "not both"],
])("refuses %s", async (line, message) => {
  const { status, stdout, stderr } = await runDefinition(sample, line.split(" "));
  expect({ status, stdout }).toEqual({ status: 1, stdout: "" });
  expect(stderr).toMatch(/^ERROR: .*\n$/);
  expect(stderr).toContain(message);
});

test("spare operands go to those that have room", async () => {
  const limit = define({ operands: { size: c.text, id: c.optional(c.text), path: c.text }, negativeOperands: true });
  expect(await parse("-100M /mnt", limit)).toMatchObject({ size: "-100M", id: undefined, path: "/mnt" });
  expect(await parse("1 2 /mnt", limit)).toMatchObject({ size: "1", id: "2", path: "/mnt" });
  expect((await runDefinition(limit, [1, 2, 3, 4])).stderr).toContain("unexpected argument '4'");
  const add = define({ operands: { devices: c.oneOrMore(c.text, "device"), path: c.text } });
  expect(await parse("a b /mnt", add)).toMatchObject({ devices: ["a", "b"], path: "/mnt" });
  expect((await runDefinition(add, ["a"])).stderr).toBe("ERROR: missing <path>; usage: btrfs <device>... <path>\n");
});

test("attached values keep their bytes", async () => {
  const labelled = define({ options: { labels: c.option("L|label", c.name, "").repeated() } });
  await runDefinition(labelled, [Buffer.from("-L\xff", "latin1"), Buffer.from("--label=\xfe", "latin1")]);
  expect(seen.labels).toEqual([Buffer.of(0xff), Buffer.of(0xfe)]);
});

test.each([
  ["--", "1.50MiB"],
  ["-b", "1572864"],
  ["-H", "1.57MB"],
  ["-k --si", "1572.86kB"],
  ["--si -k", "1572.86kB"],
  ["-b -k", "1536.00KiB"],
  ["-k -b", "1572864"],
  ["-H -g --h", "1.50MiB"],
])("units under %s", async (line, shown) => {
  const { units } = await parse(line, define({ options: { units: c.shortAndLongUnits } }));
  expect(units(1572864)).toBe(shown);
});
