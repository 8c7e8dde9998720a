// Records what a command writes and flushes, and replays it up to every point where the power could have failed.
import { closeSync, ftruncateSync, openSync, rmSync, statSync, writeSync } from "node:fs";
import { basename, join } from "node:path";
import { FileDevice } from "@btrfs-toolbox/core";
import { vi } from "vitest";
import { scratchDirectory } from "./cleanup.ts";
import { seededRandom } from "./random.ts";
import { mustRun } from "./run.ts";

/** A disk writes one sector whole or not at all. Longer writes are torn into pieces of random length. */
const SECTOR = 4096;

export function copyImages(images, directory = scratchDirectory()) {
  mustRun("cp", ["--sparse=always", ...images, directory]);
  return images.map((image) => join(directory, basename(image)));
}

/** Runs `action` in this process (see `inProcess`), and notes what it does to `images`, whose names must differ. */
export async function recordWrites(images, action) {
  const before = copyImages(images);
  const events = [];
  const spies = ["write", "flush"].map((method) => {
    const original = FileDevice.prototype[method];
    return vi.spyOn(FileDevice.prototype, method).mockImplementation(function (data, position) {
      const image = images.indexOf(this.name);
      if (image >= 0) events.push({ image, size: this.size, data: data && Buffer.from(data), position });
      // Nothing here outlives a real power cut, so the time of a real flush is saved.
      if (method === "write" || image < 0) original.call(this, data, position);
    });
  });
  try {
    await action();
  } finally {
    for (const spy of spies) spy.mockRestore();
  }
  if (events.length === 0) throw new Error("nothing was written to the images");
  return { before, events };
}

function apply(images, events) {
  const fds = images.map((image) => openSync(image, "r+"));
  const sizes = images.map((image) => statSync(image).size);
  for (const { image, size, data, position } of events) {
    if (size !== sizes[image]) ftruncateSync(fds[image], size);
    sizes[image] = size;
    if (data) writeSync(fds[image], data, 0, data.length, position);
  }
  for (const fd of fds) closeSync(fd);
}

function* someOf(writes, random) {
  const share = 0.2 + 0.7 * random();
  for (const write of writes) {
    for (let at = 0; at < write.data.length; ) {
      const length = SECTOR * 2 ** Math.floor(random() * 9) - ((write.position + at) % SECTOR);
      if (random() < share)
        yield { ...write, data: write.data.subarray(at, at + length), position: write.position + at };
      at += length;
    }
  }
}

/**
 * Calls `judge(images, isComplete)` with copies of the images as a power cut could leave them: just before each flush
 * with `subsets` seeded selections of the writes that were not yet flushed, just after it, and at the end.
 * `judge` may change its copies. With `most`, an even sample of that many flushes is taken. Gives the number of cuts.
 */
export async function forEachPowerCut({ before, events }, judge, { subsets = 2, seed = 1, most = Infinity } = {}) {
  const random = seededRandom(seed);
  const durable = copyImages(before);
  const directory = scratchDirectory();
  let cuts = 0;
  const cut = async (survivors, where, isComplete = false) => {
    const images = copyImages(durable, directory);
    apply(images, survivors);
    cuts++;
    try {
      await judge(images, isComplete);
    } catch (error) {
      error.message = `after a power cut ${where}: ${error.message}`;
      throw error;
    }
    for (const image of images) rmSync(image);
  };

  const stride = Math.max(1, events.filter(({ data }) => !data).length / most);
  let pending = [];
  let flushes = 0;
  for (const [index, event] of events.entries()) {
    if (event.data) {
      pending.push(event);
      continue;
    }
    const flushed = pending.filter(({ image }) => image === event.image);
    const isSampled = flushes++ % stride < 1;
    if (flushed.length > 0 && isSampled) {
      const where = `before event ${index} of ${events.length}`;
      for (let subset = 0; subset < subsets; subset++)
        await cut([...someOf(pending, random)], `${where}, subset ${subset}`);
      await cut(flushed, `${where}, with that device's writes`);
    }
    apply(durable, [...flushed, event]);
    pending = pending.filter(({ image }) => image !== event.image);
  }
  if (pending.length > 0) throw new Error(`the command ended with ${pending.length} writes that were never flushed`);
  await cut([], "at the end", true);
  return cuts;
}
