import { Incompat, Transaction, transact } from "@btrfs-toolbox/core";
import { openImage } from "@btrfs-toolbox/host";
import { expect, vi } from "vitest";
import { ownCheck } from "../support/check.ts";
import { defer } from "../support/cleanup.ts";
import { imageOptions, inProcess, mustInProcess } from "../support/in-process.ts";
import { blankImages, referenceCheck } from "../support/kernel.ts";
import { mustRun, REFERENCE } from "../support/run.ts";
import { describeWithEngine } from "./model/engine-driver.ts";

export const MiB = 2 ** 20;

/** Made by Debian's mkfs, so that the engine is not tried only on its own work. */
export function referenceImages(options = "", { devices = 1, size = 300 * MiB } = {}) {
  const images = blankImages(devices, size);
  mustRun(REFERENCE.mkfs, ["-q", ...options.split(" ").filter(Boolean), ...images]);
  return images;
}

export const on = (images, ...args) => mustInProcess([...imageOptions(images), ...args]);

export async function inspect(images, look) {
  const filesystem = await openImage(images);
  try {
    return look(filesystem);
  } finally {
    filesystem.close();
  }
}

export async function change(images, action, options) {
  const filesystem = await openImage(images, { writable: true });
  try {
    return await transact(filesystem, action, options);
  } finally {
    filesystem.close();
  }
}

/** Until the test ends, a job that may commit does so at every `interval`th chance, as if room were short. */
export function commitInSteps(interval) {
  let chances = 0;
  const spy = vi
    .spyOn(Transaction.prototype, "wantsCommit", "get")
    .mockImplementation(() => ++chances % interval === 0);
  defer(() => spy.mockRestore());
}

/** Ours, and Debian's unless the filesystem has simple quotas, which it does not know. */
export async function bothCheckers(images) {
  await ownCheck(images);
  if (!(await inspect(images, (filesystem) => filesystem.hasIncompat(Incompat.SIMPLE_QUOTA)))) referenceCheck(images);
}

export const filesOf = (images) => inspect(images, describeWithEngine);
export const superblockOf = (images) => inspect(images, ({ superblock }) => superblock);

/** Of the bytes, holes skipped. */
export const fingerprint = (images) =>
  mustRun("sh", ["-c", 'tar -cS --mtime=@0 -- "$@" 2>/dev/null | cksum', "sh", ...images]);

/** One line of error, status 1, and not a byte changed. */
export async function expectRefusal(images, args, message) {
  const before = fingerprint(images);
  const { status, stderr } = await inProcess(args);
  expect(stderr).toMatch(/^ERROR: [^\n]*\n$/);
  expect(stderr).toMatch(message);
  expect(status).toBe(1);
  expect(fingerprint(images)).toBe(before);
}
