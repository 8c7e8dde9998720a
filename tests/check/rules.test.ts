import { rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { repairFilesystem } from "@btrfs-toolbox/check";
import { openImage } from "@btrfs-toolbox/host";
import { beforeAll, describe, expect, test } from "vitest";
import { findingsIn } from "../support/check.ts";
import { damage, damageOf } from "../support/damage.ts";
import { openForTest } from "../support/engine.ts";
import { referenceCheck, whileMounted } from "../support/kernel.ts";
import { describeWith } from "../support/needs.ts";
import { copyImages } from "../support/power-cut.ts";
import { CASES } from "./cases.ts";
import { keysFor, makeSpecimen, mountedFiles, openScratch, readableFiles, reopen } from "./specimen.ts";

let specimen = [];
let original = {};

beforeAll(async () => {
  specimen = await makeSpecimen();
  original = readableFiles(await openForTest(specimen));
});

async function damaged({ cause }) {
  const images = copyImages(specimen);
  await damage(images, (editor) => cause(editor, (path) => keysFor(editor.filesystem, path)));
  return images;
}

const OPTIONS = {
  checkData: true,
  mayDropLog: () => true,
  onWarning: (message) => expect(message).not.toMatch("given up"),
};

async function repair(images) {
  const filesystem = await openImage(images, { writable: true, onChunkDamage() {} });
  try {
    return await repairFilesystem(filesystem, OPTIONS);
  } finally {
    filesystem.close();
  }
}

const apartFrom = (changes, files) =>
  Object.fromEntries(Object.entries(files).filter(([path]) => !changes?.test(path)));

test("the specimen is sound, and deep enough to share nodes", async () => {
  expect(await findingsIn(specimen, { strict: true })).toEqual([]);
  expect((await openForTest(specimen)).tree(5n).root.level).toBe(2);
  expect(Object.keys(original).length).toBeGreaterThan(400);
});

describe("each rule finds its damage, and repair mends it", () => {
  test.each(CASES)("$kind: $words", async (one) => {
    const filesystem = await openScratch(specimen);
    one.cause(damageOf(filesystem), (path) => keysFor(filesystem, path));
    const { before, changes, after } = await repairFilesystem(await reopen(filesystem), OPTIONS);
    const said = before.findings.map(({ kind, message, path }) => `${kind}: ${message} (${path})`);
    expect(said.join("\n")).toMatch(new RegExp(`^${one.kind}: .*${one.words.source}`, "m"));
    expect(after.findings).toEqual(one.stays ? before.findings : []);
    expect(changes.length === 0).toBe(one.stays === true);
    if (one.stays) return;
    const files = readableFiles(await reopen(filesystem));
    expect(apartFrom(one.changes, files)).toEqual(apartFrom(one.changes, original));
  });
});

/** Mounting takes time, so the first case of each kind stands for the others. BTRFS_RUNS asks for them all. */
const SAMPLE = CASES.filter(({ stays }) => !stays).filter(
  ({ kind }, index, all) => process.env.BTRFS_RUNS || kind === "block-lost" || all[index - 1]?.kind !== kind,
);

describeWith(["kernel", "reference"], "the kernel finds the files as they were, and can go on", () => {
  test.each(SAMPLE)("$kind: $words", async (one) => {
    const images = await damaged(one);
    expect((await repair(images)).after.findings).toEqual([]);
    referenceCheck(images);
    whileMounted(images, (top) => {
      const files = mountedFiles(top);
      expect(apartFrom(one.changes, files)).toEqual(apartFrom(one.changes, original));
      expect(Object.keys(files).length).toBeGreaterThan(Object.keys(original).length - 20);
      rmSync(join(top, "many"), { recursive: true });
      writeFileSync(join(top, "new"), Buffer.alloc(50_000, "new"));
    });
    expect(await findingsIn(images, { strict: true })).toEqual([]);
  });
});
