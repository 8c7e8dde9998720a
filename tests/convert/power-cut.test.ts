import { openSource } from "@btrfs-toolbox/convert";
import { FileDevice, findSignatures, MiB } from "@btrfs-toolbox/core";
import { describe, expect, test, vi } from "vitest";
import { referenceCheck } from "../support/kernel.ts";
import { describeWith } from "../support/needs.ts";
import { copyImages, forEachPowerCut, recordWrites } from "../support/power-cut.ts";
import { noise } from "../support/random.ts";
import { mustRun } from "../support/run.ts";
import { convert, digestOf, expectBtrfs, rememberBlocks, tryConvert } from "./judge.ts";
import { E2FSCK, fillExt, MKE2FS, makeExt, openForReading, patch, put, recordedReiserfs } from "./sources.ts";

const [RECORD, FLIP] = [512, 1024];

function ext() {
  const image = makeExt("-J size=4,location=62M -N 200", 80 * MiB);
  patch(image, 0, noise(1024, "boot"));
  fillExt(image, (top) => put(top, "file", noise(100_000, 1)));
  return image;
}

const typesOn = (image) =>
  findSignatures(openForReading(image))
    .map(({ type }) => type)
    .join();
const writesOf = ({ events }) => events.filter(({ data }) => data);
const isFlip = ({ position, data }) => position === FLIP && data.length > 64 * 1024;

/** The image as it was before the write with this index. */
function killedAt(recording, index) {
  const [image] = copyImages(recording.before);
  for (const { position, data } of writesOf(recording).slice(0, index)) patch(image, position, data);
  return image;
}

describeWith(["kernel", "reference", MKE2FS], "interruptions", () => {
  describe.each([
    ["ext4", ext],
    ["reiserfs", recordedReiserfs],
  ])("of %s", (type, make) => {
    async function record() {
      const image = make();
      const { used } = openSource(openForReading(image));
      const expectOriginal = rememberBlocks(image);
      const forward = await recordWrites([image], () => convert(image));
      const backward = await recordWrites([image], () => convert("-r", image));
      async function finish(cut, isRollback) {
        const { status, stderr } = await tryConvert(...(isRollback ? ["-r"] : []), cut);
        if (status !== 0) expect(stderr).toMatch(isRollback ? /not a btrfs filesystem: it holds/ : /already a btrfs/);
        if (!isRollback) {
          expect(typesOn(cut)).toBe("btrfs");
          referenceCheck(cut);
          await convert("-r", cut);
        }
        expectOriginal(cut);
      }
      return { used, forward, backward, finish };
    }

    test("only free space is written before the switch, and a kill in it leaves one filesystem whole", async () => {
      const { used, forward, backward } = await record();
      const writes = writesOf(forward);
      const start = writes.findIndex(({ position }) => position === RECORD);
      expect(start).toBeGreaterThan(0);
      for (const { position, data } of writes.slice(0, start))
        expect(used.overlaps(position, position + data.length)).toBe(false);
      used.remove(RECORD, FLIP);
      const original = digestOf(forward.before[0], used);
      for (const [recording, first] of [
        [forward, start],
        [backward, 0],
      ]) {
        for (let index = first; index <= writesOf(recording).length; index++) {
          const image = killedAt(recording, index);
          if (typesOn(image) === "btrfs") referenceCheck(image);
          else expect([typesOn(image), digestOf(image, used)]).toEqual([type, original]);
        }
      }
    });

    test("after a power cut at any point, running the command again completes it", async () => {
      const { forward, backward, finish } = await record();
      await forEachPowerCut(forward, ([cut]) => finish(cut, false), { subsets: 1 });
      await forEachPowerCut(backward, ([cut]) => finish(cut, true), { subsets: 1 });
    });

    test("so it does when the switch is torn between sectors of 512 bytes", async () => {
      const { forward, backward, finish } = await record();
      for (const recording of [forward, backward]) {
        const index = writesOf(recording).findIndex(isFlip);
        const { data } = writesOf(recording)[index];
        for (const [start, end] of [
          [FLIP, 2048],
          [65536, 66048],
          [66048, 69632],
          [65536, 69632],
        ]) {
          const image = killedAt(recording, index);
          patch(image, start, data.subarray(start - FLIP, end - FLIP));
          await finish(image, recording === backward);
        }
      }
    });
  });

  test("an original that was used after an interruption keeps what it has gained", async () => {
    const image = ext();
    const recording = await recordWrites([image], () => convert(image));
    const cut = killedAt(recording, writesOf(recording).findIndex(isFlip));
    const expected = fillExt(cut, (top) => put(top, "later", noise(30 * MiB, 2)));
    await convert(cut);
    expectBtrfs(cut, expected);
    await convert("-r", cut);
    mustRun(E2FSCK, ["-fn", cut]);
  });

  test("a new filesystem that fails its check leaves the original", async () => {
    const image = ext();
    const expectOriginal = rememberBlocks(image);
    const { write } = FileDevice.prototype;
    const faulty = vi.spyOn(FileDevice.prototype, "write").mockImplementation(function (data, position) {
      // The last of the tree blocks, which are the only writes that name the filesystem's UUID.
      const isTrees = data.length > 65536 && Buffer.from(data).toString("hex", 32, 36) === "c0ffee00";
      write.call(this, isTrees ? data.subarray(0, -16384) : data, position);
    });
    const { status, stderr } = await tryConvert("--uuid", `c0ffee00${crypto.randomUUID().slice(8)}`, image);
    faulty.mockRestore();
    expect([status, stderr]).toEqual([1, expect.stringMatching(/^ERROR: .*failed its check.* is intact\n$/)]);
    expectOriginal();
  });
});
