import { cpSync, rmSync } from "node:fs";
import { referenceImages } from "../engine/images.ts";
import { imageOptions, mustInProcess } from "../support/in-process.ts";
import { whileMounted } from "../support/kernel.ts";
import { manifest } from "../support/manifest.ts";
import { mustRun, REFERENCE } from "../support/run.ts";
import { plainTree } from "../support/trees.ts";

export const tuneArguments = ([first, ...others], args) => ["tune", ...imageOptions(others), ...args, first];
export const tune = (images, ...args) => mustInProcess(tuneArguments(images, args));

/** A filesystem that the kernel has filled, snapshotted and balanced, with its manifest. */
export function aged(mkfsOptions, { devices = 1, mountOptions = [] } = {}) {
  const images = referenceImages(mkfsOptions, { devices, size: 2 ** 31 });
  const fill = (top) => {
    mustRun(REFERENCE.btrfs, ["subvolume", "create", `${top}/s`]);
    cpSync(plainTree(120), `${top}/s/tree`, { recursive: true });
    mustRun(REFERENCE.btrfs, ["subvolume", "snapshot", `${top}/s`, `${top}/snapshot`]);
    for (const index of [3, 50, 51]) rmSync(`${top}/s/tree/file-${index}`);
    mustRun(REFERENCE.btrfs, ["balance", "start", "-d", top]);
    mustRun("cp", ["--reflink", `${top}/s/tree/file-5`, top]);
    return manifest(top);
  };
  return { images, expected: whileMounted(images, fill, { options: mountOptions }) };
}
