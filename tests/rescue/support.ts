import { closeSync, mkdirSync, openSync, readSync, writeFileSync, writeSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { referenceImages } from "../engine/images.ts";
import { ownCheck } from "../support/check.ts";
import { referenceCheck, whileMounted } from "../support/kernel.ts";
import { manifest } from "../support/manifest.ts";
import { noise } from "../support/random.ts";
import { mustRun, REFERENCE } from "../support/run.ts";

export const MiB = 2 ** 20;
/** The kernel writes the old free space cache only for block groups of 100 MiB and more. */
export const WITH_OLD_CACHE = { options: ["space_cache=v1"], size: 2048 * MiB };
export const SECRET = "confidential";

export function overwrite(image, position, bytes) {
  const fd = openSync(image, "r+");
  writeSync(fd, bytes, 0, bytes.length, position);
  closeSync(fd);
}

export function bytesAt(image, position, length) {
  const fd = openSync(image, "r");
  const bytes = Buffer.alloc(length);
  readSync(fd, bytes, 0, length, position);
  closeSync(fd);
  return bytes;
}

/** A filesystem that the kernel has filled, and its manifest. No name is shorter than five bytes. */
export function filled(mkfsOptions = "", { devices = 1, options = [], size = 128 * MiB, more = () => {} } = {}) {
  const images = referenceImages(mkfsOptions, { devices, size });
  const fill = (top) => {
    const home = join(top, `${SECRET}-volume`);
    mustRun(REFERENCE.btrfs, ["subvolume", "create", home]);
    mkdirSync(join(home, "notes"));
    for (let index = 0; index < 150; index++)
      writeFileSync(join(home, "notes", `${SECRET}-${index}`), `${SECRET} ${index}`);
    writeFileSync(join(home, "large"), noise(2 * MiB));
    mustRun("setfattr", ["-n", "user.note", "-v", SECRET, join(home, "large")]);
    mustRun(REFERENCE.btrfs, ["subvolume", "snapshot", "-r", home, join(top, "snapshot")]);
    more(top);
    return manifest(top);
  };
  return { images, files: whileMounted(images, fill, { options }) };
}

/** Both checkers are content, and the kernel reads the same files and can write. */
export async function expectWhole(images, files, options = []) {
  await ownCheck(images);
  referenceCheck(images);
  const use = (top) => {
    expect(manifest(top)).toEqual(files);
    writeFileSync(join(top, "afterwards"), noise(100_000));
  };
  whileMounted(images, use, { options });
}
