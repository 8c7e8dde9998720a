// Metadata is altered at random and its checksum made right again, so that nothing stops it at the door.
import { rmSync } from "node:fs";
import { join } from "node:path";
import { repairFilesystem } from "@btrfs-toolbox/check";
import { BlockHeader, BtrfsError, CHECKSUM_FIELD_SIZE } from "@btrfs-toolbox/core";
import fc from "fast-check";
import { beforeAll, expect, test } from "vitest";
import { scratchDirectory } from "../support/cleanup.ts";
import { damage, damageOf } from "../support/damage.ts";
import { inProcess } from "../support/in-process.ts";
import { copyImages } from "../support/power-cut.ts";
import { makeSpecimen, openScratch, readableFiles, reopen } from "./specimen.ts";

/** BTRFS_RUNS and BTRFS_SEED make a longer or another search. */
const runs = (usual) => ({
  numRuns: Number(process.env.BTRFS_RUNS ?? usual),
  seed: Number(process.env.BTRFS_SEED ?? 1),
  endOnFailure: true,
});

let specimen = [];
let original = {};
/** The addresses of the blocks of each tree. */
let trees = [];

beforeAll(async () => {
  specimen = await makeSpecimen(undefined, { fillers: 12 });
  const filesystem = await openScratch(specimen);
  original = readableFiles(filesystem);
  const below = (tree, block) => [
    block.bytenr,
    ...Array.from({ length: block.level > 0 ? block.count : 0 }, (_, slot) =>
      below(tree, tree.child(block, slot)),
    ).flat(),
  ];
  // Files get a larger share of the damage than one tree's.
  const ids = [1n, 3n, 5n, 5n, 5n, 2n, ...Array.from(filesystem.roots(), ({ key }) => key.objectid)];
  trees = ids.map((id) => below(filesystem.tree(id), filesystem.tree(id).rootBlock()));
});

const choice = fc.noBias(fc.nat());
const alteration = fc.record({
  tree: choice,
  block: choice,
  part: fc.constantFrom("header", "slot", "slot", "data", "data", "data", "data"),
  slot: choice,
  byte: choice,
  how: fc.constantFrom("bit", "bit", "bit", "ones", "zeros", "add"),
  bit: fc.noBias(fc.nat(7)),
});

function alter(editor, { tree, block, part, slot, byte, how, bit }) {
  const blocks = trees[tree % trees.length];
  editor.editBlock(blocks[block % blocks.length], (target) => {
    const index = slot % Math.max(1, Math.min(target.count, 100));
    let [start, length] = [target.slotStart(index), target.slotSize];
    if (part === "header") [start, length] = [CHECKSUM_FIELD_SIZE, BlockHeader.size - CHECKSUM_FIELD_SIZE];
    // The fields that mean something come first.
    if (part === "data" && target.level === 0)
      [start, length] = [target.dataStart(index), Math.min(target.dataSize(index), 240)];
    const at = Math.min(start + (byte % Math.max(1, length)), target.bytes.length - 1);
    if (how === "bit") target.bytes[at] ^= 1 << bit;
    else if (how === "add") target.bytes[at] += bit + 1;
    else target.bytes.fill(how === "ones" ? 0xff : 0, at, Math.min(at + bit + 1, target.bytes.length));
  });
}

const readingCommands = (image, out) => [
  ["check", "--check-data-csum", image],
  ["check", "-Q", image],
  ["check", "-E", "5", image],
  ["restore", "-i", "-x", "-m", "-S", "-s", image, out],
  ["inspect-internal", "dump-tree", image],
  ["inspect-internal", "dump-super", "-f", image],
  ["inspect-internal", "tree-stats", image],
  ...[
    ["ls", "-lR", "/"],
    ["cat", "/text", "/data", "/link"],
    ["get", "/", join(out, "copy")],
    ["send", "-f", join(out, "stream"), "/snap"],
    ["subvolume", "list", "-a", "/"],
    ["subvolume", "show", "/snap"],
    ["subvolume", "find-new", "/", "1"],
    ["qgroup", "show", "-pc", "/"],
    ["filesystem", "usage", "/"],
    ["filesystem", "du", "/"],
    ["device", "stats", "/"],
    ["inspect-internal", "list-chunks", "/"],
    ["inspect-internal", "inode-resolve", "260", "/"],
    ["scrub", "start", "-B", "-r", "/"],
  ].map((words) => ["--image", image, ...words]),
];

test("every reading command works on the specimen", async () => {
  for (const words of readingCommands(specimen[0], scratchDirectory())) {
    expect(await inProcess(words), words.join(" ")).toMatchObject({ status: 0 });
  }
});

test("every reading command ends well, or with a message of its own", async () => {
  const property = fc.asyncProperty(fc.array(alteration, { minLength: 2, maxLength: 6 }), async (alterations) => {
    const out = scratchDirectory();
    const [image] = copyImages(specimen, out);
    await damage(image, (editor) => alterations.map((one) => alter(editor, one)));
    for (const words of readingCommands(image, out)) {
      const { status, stderr } = await inProcess(words);
      expect(stderr, words.join(" ")).not.toMatch(/internal error|\n\s+at /);
      if (status !== 0 && words[1] !== "-Q") expect(stderr, words.join(" ")).toMatch(/ERROR: /);
    }
    rmSync(image);
  });
  await fc.assert(property, runs(25));
});

test("repair ends, loses no file that could be read, and leaves only what it is known to", async () => {
  const property = fc.asyncProperty(alteration, async (one) => {
    const scratch = await openScratch(specimen);
    alter(damageOf(scratch), one);
    const warnings = [];
    const filesystem = await reopen(scratch).catch((error) => expect(error).toBeInstanceOf(BtrfsError) && undefined);
    if (!filesystem) return;
    const intact = Object.entries(readableFiles(filesystem)).filter(([path, digest]) => original[path] === digest);
    const { before, after } = await repairFilesystem(filesystem, { onWarning: (message) => warnings.push(message) });
    const story = [...before.findings.slice(0, 5).map(({ message }) => message), ...warnings].join("\n");
    const left = Object.values(readableFiles(filesystem));
    expect(
      intact.filter(([, digest]) => !left.includes(digest)),
      story,
    ).toEqual([]);
    if (warnings.some((message) => message.startsWith("nothing more is mended"))) return;
    const unmended = after.findings.filter(({ kind }) => kind !== "file-checksums");
    expect(unmended.map(({ message }) => message).join("\n"), story).toBe("");
  });
  await fc.assert(property, runs(200));
});
