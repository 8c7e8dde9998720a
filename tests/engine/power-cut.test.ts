import * as core from "@btrfs-toolbox/core";
import { expect, test } from "vitest";
import { whileMounted } from "../support/kernel.ts";
import { describeWith } from "../support/needs.ts";
import { forEachPowerCut, recordWrites } from "../support/power-cut.ts";
import { mustRun, REFERENCE } from "../support/run.ts";
import { plainTree } from "../support/trees.ts";
import { bothCheckers, change, commitInSteps, filesOf, inspect, on, referenceImages, superblockOf } from "./images.ts";
import { engineDriver } from "./model/engine-driver.ts";
import { describeMounted } from "./model/kernel-driver.ts";

async function populated(options, devices = 1, files = 60) {
  const images = referenceImages(options, { devices });
  await change(images, (transaction) => {
    core.enableQuotas(transaction);
    engineDriver(transaction).subvolume("/s");
  });
  await on(images, "put", plainTree(files), "/s/old");
  await change(images, (transaction) => engineDriver(transaction).snapshot("/s", "/snapshot"));
  await on(images, "put", plainTree(files, 2), "/s/own");
  return images;
}

const operations = {
  put: (images) => on(images, "put", `${plainTree(30, 3)}/.`, "/s/old"),
  rm: (images) => on(images, "rm", "-r", "/s/old"),
  mkdir: (images) => on(images, "mkdir", "-p", "/s/a/b"),
  snapshot: (images) => change(images, (transaction) => engineDriver(transaction).snapshot("/s", "/s/again")),
  delete: (images) => change(images, (transaction) => engineDriver(transaction).deleteSubvolume("/s")),
};

describeWith(["kernel", "reference", "getfattr"], "a power cut", () => {
  test.each([
    ...Object.keys(operations).map((name) => [name, "-n 4096", 1]),
    ["put", "-d raid1 -m raid1", 2],
    ["put", "-n 4096 -d raid5 -m raid5", 3],
  ])("during %s leaves the old state or the new (mkfs %s)", async (name, options, devices) => {
    const images = await populated(options, devices);
    const before = await filesOf(images);
    const recording = await recordWrites(images, () => operations[name](images));
    const after = await filesOf(images);
    const seen = new Set();
    await forEachPowerCut(
      recording,
      async (cut, isComplete) => {
        const files = await filesOf(cut);
        const isNew = files.join() === after.join();
        expect(files).toEqual(isNew || isComplete ? after : before);
        await bothCheckers(cut);
        // No write hole: what was committed can be rebuilt from parity that the cut did not reach.
        if (devices > 1 && !isNew) expect(await filesOf(cut.slice(1))).toEqual(before);
        if (!seen.has(isNew)) whileMounted(cut, (top) => expect(describeMounted(top)).toEqual(files));
        seen.add(isNew);
      },
      { subsets: devices > 1 ? 1 : 2, most: 5 },
    );
    expect(seen.size).toBe(2);
  });

  test("while a subvolume is dropped in steps leaves what either we or the kernel finish", async () => {
    const images = await populated("-n 4096", 1, 700);
    commitInSteps(60);
    const recording = await recordWrites(images, () => operations.delete(images));
    const [after, { bytesUsed }] = [await filesOf(images), await superblockOf(images)];
    let halfDropped = 0;
    await forEachPowerCut(
      recording,
      async (cut) => {
        await bothCheckers(cut);
        if (!(await inspect(cut, (filesystem) => filesystem.findRoot(256n)?.item.dropLevel))) return;
        if (halfDropped++ % 2)
          whileMounted(cut, (top) =>
            mustRun("sh", ["-c", '"$0" filesystem sync "$1" && "$0" subvolume sync "$1"', REFERENCE.btrfs, top]),
          );
        else await change(cut, core.dropDeletedSubvolumes);
        await bothCheckers(cut);
        expect(await filesOf(cut)).toEqual(after);
        expect(await inspect(cut, (filesystem) => filesystem.findRoot(256n))).toBeUndefined();
        expect(Math.abs((await superblockOf(cut)).bytesUsed - bytesUsed)).toBeLessThan(100_000);
      },
      { subsets: 0, most: 6 },
    );
    expect(halfDropped).toBeGreaterThan(3);
  });

  test("while rm commits in steps leaves what running it again finishes", async () => {
    const images = await populated("-n 4096");
    commitInSteps(25);
    const recording = await recordWrites(images, () => operations.rm(images));
    const after = await filesOf(images);
    await forEachPowerCut(
      recording,
      async (cut) => {
        await bothCheckers(cut);
        await on(cut, "rm", "-rf", "/s/old");
        expect(await filesOf(cut)).toEqual(after);
      },
      { subsets: 1, most: 5 },
    );
  });
});
