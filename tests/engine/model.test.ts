import { dropDeletedSubvolumes, enableQuotas, hasFlag, QgroupStatusFlag, readQuotaStatus } from "@btrfs-toolbox/core";
import { openImage } from "@btrfs-toolbox/host";
import fc from "fast-check";
import { expect, test } from "vitest";
import { kernelScrub, whileMounted } from "../support/kernel.ts";
import { describeWith } from "../support/needs.ts";
import { mustRun, REFERENCE, run } from "../support/run.ts";
import { bothCheckers, change, MiB, referenceImages } from "./images.ts";
import { describeWithEngine, engineDriver } from "./model/engine-driver.ts";
import { describeMounted, kernelDriver } from "./model/kernel-driver.ts";
import { choices, Model } from "./model/model.ts";

/** More runs, from other seeds, find more: MODEL_RUNS=50 MODEL_SEED=7. */
const RUNS = {
  seed: Number(process.env.MODEL_SEED ?? 1),
  numRuns: Number(process.env.MODEL_RUNS ?? 1),
  endOnFailure: true,
  unbiased: true,
};

const LAYOUTS = [
  { title: "small nodes with quotas", mkfs: "-n 4096", quota: "full" },
  { title: "old features, mixed", mkfs: "-M -O ^no-holes,^skinny-metadata,^extref -R ^free-space-tree", quota: "full" },
  { title: "raid1 with simple quotas", mkfs: "-n 4096 -d raid1 -m raid1 --csum xxhash", devices: 3, quota: "simple" },
  { title: "raid6 with sha256", mkfs: "-n 8192 -d raid6 -m raid5 --csum sha256", devices: 4 },
  { title: "raid10 and raid0", mkfs: "-n 4096 -d raid0 -m raid10", devices: 4, quota: "full" },
];

const batches = (count) =>
  fc.array(fc.array(choices, { minLength: 8, maxLength: 20 }), { minLength: count, maxLength: count });

function drive(driver, model, batch) {
  for (const choice of batch) {
    const [method, ...args] = model.apply(choice) ?? [];
    if (method) driver[method](...args);
  }
}

// So little memory that blocks are written out, and copied again, within a transaction.
const withEngine = (images, action) => change(images, action, { maxDirtyBytes: 128 * 1024 });

async function makeImages({ mkfs, devices = 1, quota }) {
  const images = referenceImages(mkfs, { devices, size: 400 * MiB });
  if (quota) await withEngine(images, (transaction) => enableQuotas(transaction, { simple: quota === "simple" }));
  return images;
}

async function expectEngineView(images, model) {
  const filesystem = await openImage(images);
  expect(describeWithEngine(filesystem)).toEqual(model.describe());
  // The checkers pass over numbers that are marked as inconsistent.
  expect(hasFlag(readQuotaStatus(filesystem)?.flags ?? 0n, QgroupStatusFlag.INCONSISTENT)).toBe(false);
  filesystem.close();
  await bothCheckers(images);
}

describeWith(["kernel", "reference", "getfattr"], "random operations against a model", () => {
  test.each(LAYOUTS)("by the engine alone: $title", async (layout) => {
    const property = fc.asyncProperty(batches(5), async (all) => {
      const images = await makeImages(layout);
      const model = new Model();
      for (const batch of all) {
        await withEngine(images, (transaction) => drive(engineDriver(transaction), model, batch));
        await expectEngineView(images, model);
      }
      whileMounted(images, (top) => {
        expect(describeMounted(top)).toEqual(model.describe());
        kernelScrub(top);
      });
    });
    await fc.assert(property, { ...RUNS, seed: RUNS.seed + 100 * LAYOUTS.indexOf(layout) });
  });

  test.each(LAYOUTS.slice(0, 4))("by the kernel and the engine in turn: $title", async (layout) => {
    const property = fc.asyncProperty(batches(6), async (all) => {
      const images = await makeImages(layout);
      const model = new Model();
      for (let round = 0; round < all.length; round += 2) {
        const byKernel = (top) => {
          expect(describeMounted(top)).toEqual(model.describe());
          drive(kernelDriver(top), model, all[round]);
          if (round === 2) mustRun(REFERENCE.btrfs, ["balance", "start", "--full-balance", top]);
          // Some of the kernel's own operations leave the numbers marked as inconsistent.
          if (layout.quota === "full") run(REFERENCE.btrfs, ["quota", "rescan", "-w", top]);
        };
        whileMounted(images, byKernel, { options: round ? ["compress=zstd"] : [] });
        await withEngine(images, (transaction) => {
          // Counting quotas, Debian's checker follows a half-dropped tree into freed space, and aborts if that is in use.
          if (layout.quota === "full") dropDeletedSubvolumes(transaction);
          drive(engineDriver(transaction), model, all[round + 1]);
        });
        await expectEngineView(images, model);
      }
      whileMounted(images, (top) => {
        expect(describeMounted(top)).toEqual(model.describe());
        kernelScrub(top);
      });
    });
    await fc.assert(property, { ...RUNS, seed: RUNS.seed + 1000 + 100 * LAYOUTS.indexOf(layout) });
  });
});
