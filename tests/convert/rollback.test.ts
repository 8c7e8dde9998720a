import { renameSync, rmSync, truncateSync } from "node:fs";
import { join } from "node:path";
import { MiB } from "@btrfs-toolbox/core";
import { expect, test } from "vitest";
import { blankImage, whileMounted } from "../support/kernel.ts";
import { manifest } from "../support/manifest.ts";
import { describeWith } from "../support/needs.ts";
import { noise } from "../support/random.ts";
import { mustRun, REFERENCE, run } from "../support/run.ts";
import { convert, expectRefusal, rememberBlocks } from "./judge.ts";
import { E2FSCK, fillExt, inExt, MKE2FS, makeExt, patch, put } from "./sources.ts";

const btrfs = (...args) => mustRun(REFERENCE.btrfs, args);

/** With a boot loader, and with its journal where btrfs has its second superblock. */
function source() {
  const image = makeExt("-J size=4,location=62M", 300 * MiB);
  patch(image, 0, noise(1024, "boot"));
  const expected = fillExt(image, (top) => {
    for (let index = 0; index < 20; index++) put(top, `files/${index}`, noise(index * 9000, index));
  });
  return { image, expected, expectOriginal: rememberBlocks(image) };
}

function useHeavily(top) {
  put(top, "files/19", "overwritten", 5000);
  for (let index = 0; index < 10; index++) rmSync(join(top, `files/${index}`));
  mustRun("sync", ["-f", top]);
  put(top, "new", noise(20 * MiB, "new"));
  mustRun("fstrim", [top]);
}

describeWith(["kernel", "reference", MKE2FS], "rolling back", () => {
  test("after the kernel has written, deleted, trimmed, renamed the subvolume and balanced metadata", async () => {
    const { image, expected, expectOriginal } = source();
    await convert(image);
    whileMounted(image, (top) => {
      useHeavily(top);
      renameSync(join(top, "ext2_saved"), join(top, "files/kept"));
      btrfs("balance", "start", "-m", top);
    });
    expect(await convert("--rollback", image)).toContain("Restoring from:  files/kept/image\n");
    expectOriginal();
    mustRun(E2FSCK, ["-fn", image]);
    expect(inExt(image, (top) => manifest(top))).toEqual(expected);
  });

  test("leaves no btrfs superblock where the original had free space", async () => {
    const image = makeExt();
    await convert(image);
    await convert("-r", image);
    expect(run(REFERENCE.btrfs, ["inspect-internal", "dump-super", "-s", "1", image]).stderr).toMatch(/bad magic/);
  });

  test.each([[[]], [["-d", "-O", "^no-holes"]]])(
    "what Debian's btrfs-convert %s made, and the reverse",
    async (options) => {
      const { image, expectOriginal } = source();
      mustRun(REFERENCE.convert, [...options, image]);
      whileMounted(image, useHeavily);
      await convert("-r", image);
      expectOriginal();
      await convert(...options, image);
      whileMounted(image, useHeavily);
      mustRun(REFERENCE.convert, ["-r", image]);
      expectOriginal();
    },
  );

  test("is refused after a balance, and once the subvolume is gone", async () => {
    const image = makeExt("", 300 * MiB);
    await convert(image);
    whileMounted(image, (top) => btrfs("balance", "start", "-d", top));
    await expectRefusal(image, ["-r"], /a balance.* has moved its data/);
    whileMounted(image, (top) => btrfs("subvolume", "delete", join(top, "ext2_saved")));
    await expectRefusal(image, ["-r"], /no ext2_saved\/image/);
  });

  test("is refused where another subvolume has a file called image", async () => {
    const image = blankImage(128 * MiB);
    mustRun(REFERENCE.mkfs, [image]);
    whileMounted(image, (top) => {
      btrfs("subvolume", "create", join(top, "ext2_saved"));
      put(top, "ext2_saved/image", noise(100_000, 1));
    });
    await expectRefusal(image, ["-r"], /never converted/);
  });

  test("is refused for a seed", async () => {
    const image = makeExt();
    await convert(image);
    mustRun(REFERENCE.tune, ["-S", "1", image]);
    await expectRefusal(image, ["-r"], /is a seed/);
  });

  test("is refused on a device that was cut short, and on the original", async () => {
    const image = makeExt();
    await expectRefusal(image, ["-r"], /not a btrfs filesystem: it holds an ext4/);
    await convert(image);
    truncateSync(image, 159 * MiB);
    await expectRefusal(image, ["-r"], /smaller than the original's 160.00MiB/);
  });
});
