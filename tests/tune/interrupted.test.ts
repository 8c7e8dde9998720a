import * as core from "@btrfs-toolbox/core";
import { expect, test } from "vitest";
import {
  bothCheckers,
  change,
  commitInSteps,
  expectRefusal,
  filesOf,
  inspect,
  on,
  referenceImages,
  superblockOf,
} from "../engine/images.ts";
import { imageOptions, inProcess } from "../support/in-process.ts";
import { attachLoop, whileMounted } from "../support/kernel.ts";
import { manifest } from "../support/manifest.ts";
import { describeWith } from "../support/needs.ts";
import { copyImages, forEachPowerCut, recordWrites } from "../support/power-cut.ts";
import { REFERENCE, run } from "../support/run.ts";
import { plainTree } from "../support/trees.ts";
import { aged, tune, tuneArguments } from "./aged.ts";

const { ItemType, ObjectId, SuperFlag, TreeId } = core;
const UUID = crypto.randomUUID();
const RAID1 = ["-n 4096 -d raid1 -m raid1", 2];
const outcome = ({ fsid, metadataUuid, flags, compatRoFlags, incompatFlags, checksumType }) => ({
  fsid,
  metadataUuid,
  flags,
  compatRoFlags,
  incompatFlags,
  checksumType,
});

async function filled(options, devices) {
  const images = referenceImages(options, { devices });
  await on(images, "put", plainTree(40), "/");
  return images;
}

/** Running it again either does the rest, or finds that there is none. Each device alone says the same. */
async function expectFinishes(images, args, files, superblock) {
  const { status, stderr } = await inProcess(tuneArguments(images, args));
  if (status !== 0) expect(stderr).toMatch(/already|has no block group tree/);
  expect(await filesOf(images)).toEqual(files);
  for (const member of await inspect(images, ({ members }) => members))
    expect(outcome(member.superblock)).toEqual(outcome(superblock));
  await bothCheckers(images);
}

describeWith(
  ["kernel", "reference", "getfattr", "strace"],
  "an interrupted btrfstune is finished by running it again",
  () => {
    test.each([
      [`-f -U ${UUID}`, "-m single", 1],
      [`-f -U ${UUID}`, ...RAID1],
      [`-M ${UUID}`, ...RAID1],
      ["-S 1", ...RAID1],
      ["--csum sha256", ...RAID1],
      ["--csum xxhash", "-n 4096 -d raid5 -m raid5", 3],
      ["--convert-to-block-group-tree", ...RAID1],
      ["--convert-from-block-group-tree", "", 1, "-b"],
      ["--convert-to-free-space-tree", "-R ^free-space-tree", 1],
      ["--enable-simple-quota", "", 1],
      ["--remove-simple-quota", "", 1, "--enable-simple-quota"],
    ])("%s (mkfs %s)", async (command, options, devices, first = undefined) => {
      const images = await filled(options, devices);
      if (first) await tune(images, first);
      await on(images, "put", plainTree(6), "/more");
      const args = command.split(" ");
      const files = await filesOf(images);
      commitInSteps(3);
      const recording = await recordWrites(images, () => tune(images, ...args));
      const superblock = await superblockOf(images);
      await forEachPowerCut(recording, (cut) => expectFinishes(cut, args, files, superblock), { subsets: 1, most: 8 });
    });

    test("when only the device that is behind is named", async () => {
      const images = await filled(...RAID1);
      const [files, fsid] = [await filesOf(images), crypto.randomUUID()];
      const recording = await recordWrites(images, () => tune(images, "-f", "-U", fsid));
      let disagreeing = 0;
      await forEachPowerCut(
        recording,
        async (cut) => {
          const [first, second] = await inspect(cut, ({ members }) => members.map(({ superblock }) => superblock.fsid));
          if (first === second) return;
          disagreeing++;
          await expectRefusal(cut, [...imageOptions(cut), "mkdir", "/d"], "unfinished change of UUID");
          const loops = cut.map((image) => attachLoop(image));
          await on([], "tune", "-f", "-u", loops[1].path);
          for (const loop of loops) loop.detach();
          expect([(await superblockOf(cut)).fsid, await filesOf(cut)]).toEqual([fsid, files]);
        },
        { subsets: 0 },
      );
      expect(disagreeing).toBeGreaterThan(0);
    });

    test.each(["-U", "-M"])("after btrfs-progs was killed during %s", async (option) => {
      const { images, expected } = aged("-n 4096");
      let unfinished = 0;
      for (const write of [2, 3, 4, 6, 9, 14, 30, 120]) {
        const copy = copyImages(images);
        const fsid = crypto.randomUUID();
        run("strace", [
          "-o",
          "/dev/null",
          `-einject=pwrite64:signal=KILL:when=${write}`,
          REFERENCE.tune,
          "-f",
          option,
          fsid,
          copy[0],
        ]);
        if (!core.isChangingUuid(await superblockOf(copy))) continue;
        await tune(copy, "-f", ...(option === "-U" ? ["-u"] : [option, fsid]));
        expect(await superblockOf(copy)).toMatchObject({ fsid, flags: 1n });
        await bothCheckers(copy);
        if (unfinished++ === 0) whileMounted(copy, (top) => expect(manifest(top)).toEqual(expected));
      }
      expect(unfinished).toBeGreaterThan(0);
    });

    // Only an experimental build of btrfs-progs changes checksums, so the states that it passes through are made here.
    test.each([
      ["half the new checksums are staged", { staged: 0.5, kept: 1, renamed: 0 }],
      ["half the old checksums are deleted", { staged: 1, kept: 0.5, renamed: 0 }],
      ["half the new checksums have their final key", { staged: 1, kept: 0, renamed: 0.5 }],
      ["all the new checksums have their final key", { staged: 1, kept: 0, renamed: 1 }],
    ])("after btrfs-progs stopped when %s", async (_, { staged, kept, renamed }) => {
      const images = await filled("-n 4096", 1);
      const files = await filesOf(images);
      const next = await core.loadChecksum(2);
      await change(images, (transaction) => {
        const { filesystem } = transaction;
        const sectors = [...core.storedChecksums(filesystem, 0, 2 ** 40)].flatMap(({ logical, length }) =>
          Array.from({ length: length / 4096 }, (_, index) => logical + index * 4096),
        );
        const at = (share) => sectors[Math.floor(sectors.length * share)] ?? 2 ** 40;
        if (kept < 1) core.removeChecksums(transaction, at(kept), 2 ** 40);
        for (const logical of sectors.filter((sector) => sector < at(staged))) {
          const data = Buffer.alloc(4096);
          filesystem.volume.read(data, logical);
          const objectid = logical >= at(1 - renamed) ? ObjectId.EXTENT_CSUM : ObjectId.CSUM_CHANGE;
          transaction.put(
            TreeId.CSUM_TREE,
            core.makeKey(objectid, ItemType.EXTENT_CSUM, logical),
            next.ofSectors(data, 4096),
          );
        }
        transaction.put(
          TreeId.ROOT_TREE,
          core.makeKey(ObjectId.CSUM_CHANGE, ItemType.TEMPORARY_ITEM, 2),
          Buffer.alloc(0),
        );
        filesystem.superblock.flags |= SuperFlag.CHANGING_DATA_CSUM;
      });
      await expectRefusal(images, tuneArguments(images, ["--csum", "xxhash"]), "half way to sha256");
      await expectFinishes(images, ["--csum", "sha256"], files, {
        ...(await superblockOf(images)),
        flags: 1n,
        checksumType: 2,
      });
    });
  },
);
