import { statSync } from "node:fs";
import { dirname } from "node:path";
import { MiB } from "@btrfs-toolbox/core";
import { openImage } from "@btrfs-toolbox/host";
import { expect, test } from "vitest";
import { ownCheck } from "../support/check.ts";
import { blankImage, whileMounted } from "../support/kernel.ts";
import { manifest } from "../support/manifest.ts";
import { describeWith } from "../support/needs.ts";
import { forEachPowerCut, recordWrites } from "../support/power-cut.ts";
import { noise } from "../support/random.ts";
import { mustRun, REFERENCE } from "../support/run.ts";
import { aged, check, mustOn } from "./aged.ts";
import { flipByte, positionsOf } from "./support.ts";

/** `BTRFS_EVERY_CUT=1` tries every flush, and not a sample. */
const SAMPLE = process.env.BTRFS_EVERY_CUT ? {} : { most: 4, subsets: 1 };

async function isWhole(images) {
  const filesystem = await openImage(images).catch(() => undefined);
  filesystem?.close();
  return filesystem?.missingDevices.length === 0;
}

/**
 * After each cut, the members before or the members after are a whole filesystem with `contents`. If they are those
 * from before, the same command finishes the job. The command and both sets are made from all of the images.
 */
async function survives({ images, contents }, command, { before = (all) => all, after = before, isDone } = {}) {
  const run = (all) => mustOn(before(all), ...command(all));
  let count = 0;
  const judge = async (all, isComplete) => {
    // A device that joins has done so once the filesystem lists it, whatever the others say.
    const hasJoined = after(all).length > before(all).length && (await isWhole(after(all)));
    const isBefore = !isComplete && !hasJoined && (await isWhole(before(all)));
    const members = isBefore ? before(all) : after(all);
    expect(await isWhole(members)).toBe(true);
    if (count++ % 3 === 0 || isComplete) {
      await check(members);
      whileMounted(members, (top) => expect(manifest(top)).toEqual(contents), { options: ["ro"] });
    } else await ownCheck(members);
    if (isBefore) await run(all);
    await ownCheck(after(all));
    await isDone?.(after(all));
  };
  expect(await forEachPowerCut(await recordWrites(images, () => run(images)), judge, SAMPLE)).toBeGreaterThan(2);
}

function small(count, mkfs = [], spares = 0, options = {}) {
  const found = aged(count, 130 * MiB, mkfs, { files: 40, ...options });
  for (let index = 0; index < spares; index++)
    found.images.push(blankImage(130 * MiB, dirname(found.images[0]), `spare${index}`));
  return found;
}

describeWith(["kernel", "reference"], "a power cut during", () => {
  test("a conversion", async () => {
    const isDone = async (images) =>
      expect(await mustOn(images, "filesystem", "df", "/")).not.toMatch(/^(Data|Metadata), (single|RAID1)/m);
    await survives(
      small(3, ["-d", "single"]),
      () => ["balance", "start", "-f", "-dconvert=raid5,soft", "-mconvert=raid6,soft"],
      { isDone },
    );
  });

  test("shrinking, which also compacts", async () => {
    const isDone = ([image]) => expect(statSync(image).size).toBe(56 * MiB);
    await survives(small(1, [], 0, { bulk: 4 }), () => ["filesystem", "resize", "56M"], { isDone });
  });

  test("adding a device", async () => {
    await survives(small(1, [], 1), (all) => ["device", "add", all[1]], {
      before: ([first]) => [first],
      after: (all) => all,
    });
  });

  test("sprouting", async () => {
    const found = small(1, [], 1);
    mustRun(REFERENCE.tune, ["-S", "1", found.images[0]]);
    await survives(found, (all) => ["device", "add", all[1]], {
      before: ([seed]) => [seed],
      after: (all) => all.toReversed(),
    });
  });

  test("removing a device", async () => {
    await survives(small(3, ["-d", "raid1"]), () => ["device", "remove", "3"], { after: (all) => all.slice(0, 2) });
  });

  test("replacing a device", async () => {
    const members = { before: (all) => all.slice(0, 2), after: (all) => all.slice(1) };
    await survives(small(2, ["-d", "raid0"], 1), (all) => ["replace", "start", "1", all[2]], members);
  });

  test("defragmenting", async () => {
    await survives(small(1), () => ["filesystem", "defragment", "-r", "-czstd", "/home"]);
  });

  test("a scrub's repairs", async () => {
    const { images } = small(2, ["-d", "raid1"]);
    const marker = noise(MiB + 64, 201).subarray(MiB);
    for (const [index, image] of images.entries()) flipByte(image, positionsOf(image, marker)[0] + 4096 * index);
    await forEachPowerCut(
      await recordWrites(images, () => mustOn(images, "scrub", "start")),
      async (all) => {
        await mustOn(all, "scrub", "start");
        expect(await mustOn(all, "scrub", "start")).toContain("no errors found");
      },
      SAMPLE,
    );
  });
});
