import { ItemType, layoutFlaw, scanForBlocks, TreeId } from "@btrfs-toolbox/core";
import { expect, test } from "vitest";
import { expectRefusal, fingerprint, inspect } from "../engine/images.ts";
import { ownCheck } from "../support/check.ts";
import { damage } from "../support/damage.ts";
import { inProcess, mustInProcess } from "../support/in-process.ts";
import { describeWith } from "../support/needs.ts";
import { copyImages, forEachPowerCut, recordWrites } from "../support/power-cut.ts";
import { noise } from "../support/random.ts";
import { expectWhole, filled, MiB, overwrite } from "./support.ts";

const recover = (args, input) => inProcess(["rescue", "chunk-recover", ...args], { input });
const chunksOf = (images) => inspect(images, ({ volume }) => volume.chunks);

/** Zeroes every block that the chunk tree ever had, so that no old chunk item is left to go by. */
function loseChunkTree(images) {
  return damage(images, ({ filesystem: { members, blocks, nodeSize } }) => {
    for (const { device } of members) {
      for (const { position, block } of scanForBlocks(device, blocks)) {
        // The parity of three blocks has a good checksum too.
        if (block.owner === TreeId.CHUNK_TREE && !layoutFlaw(block)) device.write(Buffer.alloc(nodeSize), position);
      }
    }
  });
}

describeWith(["kernel", "reference"], "chunk-recover", () => {
  test.each([
    ["-m raid0 -d raid0 -n 4k", 3],
    ["-m raid10 -d raid10 --csum sha256", 4],
    ["-m raid1 -d raid5", 3],
    ["-m raid6 -d raid6", 5],
  ])("orders the stripes of %s from their contents", async (options, devices) => {
    const { images, files } = filled(options, { devices });
    await loseChunkTree(images);
    expect(await recover(["-y", ...images.toReversed()])).toMatchObject({ status: 0, stderr: "" });
    await expectWhole(images, files);
  });

  test("leaves a sound filesystem alone, asks before writing, and survives a power cut", async () => {
    const { images, files } = filled();
    const sound = fingerprint(images);
    expect((await recover(images)).stdout).toBe(
      "Check chunks successfully with no orphans\nChunk tree recovered successfully\n",
    );
    expect(fingerprint(images)).toBe(sound);

    const chunks = await chunksOf(images);
    await damage(images, (editor) => {
      editor.removeItem(TreeId.EXTENT_TREE, editor.find(TreeId.EXTENT_TREE, ItemType.BLOCK_GROUP_ITEM));
      editor.flip(editor.filesystem.superblock.chunkRoot + 500);
    });
    const broken = fingerprint(images);
    expect((await recover(images, "no\n")).stdout).toMatch(/Chunk tree recovery aborted\n$/);
    expect((await recover(["-v", "--dry-run", ...images])).stdout).toContain(`Total Chunks:\t\t${chunks.length}\n`);
    expect(fingerprint(images)).toBe(broken);
    const finish = async (cut) => {
      await mustInProcess(["rescue", "chunk-recover", "-y", ...cut]);
      await ownCheck(cut);
    };
    await forEachPowerCut(await recordWrites(images, () => recover(images, "y\n")), finish, { subsets: 1 });
    expect(await chunksOf(images)).toEqual(chunks);
    await expectWhole(images, files);
  });

  test("recovers when the first megabytes were overwritten, and refuses when too much is gone", async () => {
    const { images, files } = filled("-m single");
    const [ruined] = copyImages(images);
    overwrite(images[0], 0, noise(5 * MiB));
    await mustInProcess(["rescue", "chunk-recover", "-y", ...images]);
    await expectWhole(images, files);
    overwrite(ruined, 0, Buffer.alloc(13 * MiB));
    await expectRefusal(
      [ruined],
      ["rescue", "chunk-recover", "-y", ruined],
      /cannot rebuild the chunk tree: .* found no copy/,
    );
  });

  test("needs every device, and says when an order is a guess", async () => {
    const { images } = filled("-m raid1 -d raid0", { devices: 2, options: ["nodatasum"] });
    await damage(images, (editor) => editor.flip(editor.filesystem.superblock.chunkRoot + 500));
    expect(await recover(["--dry-run", ...images])).toMatchObject({ status: 0, stderr: "" });
    await expectRefusal(images, ["rescue", "chunk-recover", "-y", images[0]], /has 2 devices, and only 1 are here/);
    await mustInProcess(["rescue", "chunk-recover", "-y", ...images]);
    await loseChunkTree(images);
    expect((await recover(["-y", ...images])).stderr).toMatch(/^WARNING: the order of the stripes .* is a guess/);
  });
});

test("chunk-recover -h is help", async () => {
  expect(await recover(["-h"])).toEqual(await recover(["--help"]));
});
