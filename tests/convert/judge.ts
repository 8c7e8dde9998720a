// Runs btrfs-convert, and has the kernel and the reference tools judge what it leaves.
import { createHash } from "node:crypto";
import { openSource } from "@btrfs-toolbox/convert";
import { MiB, readBytes } from "@btrfs-toolbox/core";
import { expect } from "vitest";
import { inProcess, mustInProcess } from "../support/in-process.ts";
import { referenceCheck, whileMounted } from "../support/kernel.ts";
import { manifest } from "../support/manifest.ts";
import { mustRun } from "../support/run.ts";
import { E2FSCK, openForReading } from "./sources.ts";

const program = "btrfs-convert";
export const tryConvert = (...args) => inProcess(args, { program });
export const convert = (...args) => mustInProcess(args, { program });

export const SAVED = { skip: ["ext2_saved", "reiserfs_saved"] };

export function digestOf(image, ranges) {
  const device = openForReading(image);
  const hash = createHash("sha1");
  for (const [start, end] of ranges ?? [[0, device.size]]) {
    for (let at = start; at < end; at += MiB) hash.update(readBytes(device, at, Math.min(MiB, end - at)));
  }
  return hash.digest("hex");
}

/** Notes the blocks that are in use now, and gives a function that expects an image to have the same in them. */
export function rememberBlocks(image) {
  const { used } = openSource(openForReading(image));
  const digest = digestOf(image, used);
  return (later = image) => expect(digestOf(later, used), "the original's blocks").toBe(digest);
}

export function expectBtrfs(image, expected, more = undefined) {
  referenceCheck(image);
  whileMounted(image, (top) => {
    expect(manifest(top, SAVED)).toEqual(expected);
    more?.(top);
  });
}

/** Converts an ext filesystem whose manifest is `expected`, and rolls it back. */
export async function roundTrip(image, expected, options = [], more = undefined) {
  const expectOriginal = rememberBlocks(image);
  await convert(...options, image);
  expectBtrfs(image, expected, more);
  await convert("-r", image);
  expectOriginal();
  mustRun(E2FSCK, ["-fn", image]);
}

/** Expects one line of error, status 1 and not a byte changed. Gives the line. */
export async function expectRefusal(image, options, message) {
  const sum = () => mustRun("cksum", [image]);
  const before = sum();
  const { status, stderr } = await tryConvert(...options, image);
  expect(stderr).toMatch(/^ERROR: .*\n$/);
  expect(stderr).toMatch(message);
  expect(status).toBe(1);
  expect(sum()).toBe(before);
  return stderr;
}
