import fs from "node:fs";
import { join } from "node:path";
import { gzipSync } from "node:zlib";
import { beforeAll, expect, test } from "vitest";
import { ownCheck } from "../support/check.ts";
import { scratchDirectory } from "../support/cleanup.ts";
import { blankImage, referenceCheck, whileMounted } from "../support/kernel.ts";
import { manifest } from "../support/manifest.ts";
import { describeWith } from "../support/needs.ts";
import { noise, seededRandom } from "../support/random.ts";
import { LAUNCHER, mustRun, REFERENCE, run } from "../support/run.ts";
import {
  digestOf,
  expectContents,
  expectRefusal,
  extentsOf,
  imageOf,
  MiB,
  mkfs,
  mustMkfs,
  newImage,
  prose,
  put,
  summaryOf,
  treeOf,
  usedBy,
  variedTree,
} from "./support.ts";

function archiveOf(top, options = "", names = ["."], program = "tar") {
  const path = join(scratchDirectory(), "files.tar");
  mustRun(program, ["-cf", path, ...options.split(" ").filter(Boolean), "-C", top, ...names]);
  return path;
}

const EVERYTHING = "--format=pax --acls --xattrs --xattrs-include=* --sparse";

describeWith(["kernel", "reference", "bsdtar", "zstd"], "--tar, as the kernel reads it", () => {
  let source = "";
  beforeAll(() => {
    source = variedTree();
  });

  test.each([
    ["tar", EVERYTHING],
    ["tar", `${EVERYTHING} --sparse-version=0.0 --gzip`],
    ["tar", `${EVERYTHING} --sparse-version=0.1 --zstd`],
    ["bsdtar", "--format=pax --acls --xattrs"],
  ])("from %s %s", async (program, options) => {
    const image = await imageOf(["--tar", archiveOf(source, options, ["."], program)]);
    expectContents(image, manifest(source));
    expect(await extentsOf(image, "sparse/comb")).toHaveLength(30);
  });

  test.each([
    ["--format=gnu --sparse --label=volume", ["."]],
    ["--format=ustar", ["sizes", "deep", "special"]],
    ["--format=pax --acls", ["attributes"]],
  ])("from tar %s, as tar unpacks it", async (options, names) => {
    const [archive, unpacked] = [archiveOf(source, options, names), scratchDirectory()];
    mustRun("tar", ["-xpf", archive, "--acls", "-C", unpacked]);
    const image = await imageOf(["--tar", archive]);
    referenceCheck(image);
    expect(whileMounted(image, (path) => manifest(path)).slice(1)).toEqual(manifest(unpacked).slice(1));
  });

  test("from a pipe, with subvolumes, flags and compression", () => {
    const image = newImage();
    const options = "-u ro:links --inode-flags nodatacow:sparse --compress zstd --dedupe --shrink";
    mustRun("sh", [
      "-fc",
      `tar -cz ${EVERYTHING} -C "$0" . | "$1" mkfs --tar - ${options} "$2"`,
      source,
      LAUNCHER,
      image,
    ]);
    referenceCheck(image);
    whileMounted(image, (path) => {
      const withoutLinks = (lines) => lines.filter((line) => !/first|second|third/.test(line));
      expect(withoutLinks(manifest(path))).toEqual(withoutLinks(manifest(source)));
      expect(fs.readFileSync(join(path, "wide/third"))).toEqual(prose(9000));
      expect(mustRun(REFERENCE.btrfs, ["subvolume", "list", "-r", path])).toMatch(/path links\n$/);
      expect(mustRun("lsattr", [join(path, "sparse/comb")])).toMatch(/^-*C/);
    });
  });

  test("parents may be absent or late, and a later entry replaces an earlier one", async () => {
    const early = treeOf({ "late/file": "1", "absent/in/file": "2", replaced: noise(MiB), "was/dir": "", kept: "old" });
    fs.linkSync(join(early, "kept"), join(early, "link"));
    fs.chmodSync(join(early, "late"), 0o710);
    const archive = archiveOf(early, "--no-recursion", [
      "late/file",
      "absent/in/file",
      "replaced",
      "was/dir",
      "kept",
      "link",
      "late",
    ]);
    mustRun("tar", [
      "-rf",
      archive,
      "-C",
      treeOf({ replaced: "new", was: "file", kept: "new" }),
      "replaced",
      "was",
      "kept",
    ]);
    const image = newImage();
    expect(usedBy(await summaryOf(["--tar", archive, image]), "Data")).toBe(0);
    referenceCheck(image);
    const script = "stat -c %a late absent/in; stat -c %h link; cat late/file absent/in/file replaced was kept link";
    expect(whileMounted(image, (cwd) => mustRun("sh", ["-c", script], { cwd }))).toBe("710\n755\n1\n12newfilenewold");
  });
});

describeWith(["zstd"], "archives that are refused", () => {
  const small = (options) => fs.readFileSync(archiveOf(treeOf({ a: noise(20_000), b: "b" }), options, ["a", "b"]));
  const zstd = (input) => run("zstd", [], { input }).bytes;
  const flipped = (bytes, at) => Buffer.from(bytes).fill(bytes[at] ^ 1, at, at + 1);

  test.each([
    ["nothing", () => "", /truncated/],
    ["text", () => prose(2000), /not a tar archive/],
    ["a cut in data", () => small().subarray(0, 9000), /truncated/],
    ["a cut between entries", () => small().subarray(0, 20992), /truncated/],
    ["a damaged header", () => flipped(small(), 20995), /damaged header/],
    ["cut gzip", () => gzipSync(small()).subarray(0, -3), /does not decompress/],
    ["damaged gzip", () => flipped(gzipSync(small()), 5000), /does not decompress/],
    ["cut zstd", () => zstd(small()).subarray(0, -3), /does not decompress/],
    ["damaged zstd", () => flipped(zstd(small()), 5000), /does not decompress/],
    ["xz", () => small("--xz"), /in the xz format/],
    ["a path that climbs", () => small("-P --transform=s,^b,x/../../b,"), /x\/..\/..\/b climbs/],
    ["a file as a parent", () => small("--transform=s,^b,a/b,"), /a is not a directory/],
    ["a long name", () => small(`--transform=s,^b,${"n".repeat(256)},`), /no valid name/],
  ])("%s", async (_, input, message) => {
    const image = newImage();
    await expectRefusal(["--tar", "-", image], message, { input: input() });
    expect(fs.existsSync(image)).toBe(false);
  });

  test("a truncated file, and a pipe that fails at once, leave the old filesystem", async () => {
    const image = blankImage(40 * MiB);
    await mustMkfs([image]);
    const before = digestOf(image);
    await expectRefusal(
      ["-f", "--tar", put(scratchDirectory(), "cut.tar", small().subarray(0, 9000)), image],
      /cut.tar is truncated/,
    );
    await expectRefusal(["-f", "--tar", "-", image], /truncated/);
    expect(digestOf(image)).toBe(before);
  });

  test("damaged pax records give an error or a sound filesystem", async () => {
    const top = scratchDirectory();
    put(top, "sparse", "x", { at: MiB });
    const archive = fs.readFileSync(archiveOf(top, "--format=pax --sparse --acls", ["sparse"]));
    const random = seededRandom(1);
    for (let round = 0; round < 40; round++) {
      const input = Buffer.from(archive);
      const [start, length] = round % 2 ? [512, 200] : [1536, 24];
      input[start + Math.floor(random() * length)] = "0919\n=-. "[round % 9].charCodeAt(0);
      const image = newImage();
      const { status, stderr } = await mkfs(["--tar", "-", "--shrink", image], { input });
      if (status === 0) await ownCheck([image]);
      else expect(stderr).toMatch(/^ERROR: (?!internal).*\n$/);
    }
  });
});
