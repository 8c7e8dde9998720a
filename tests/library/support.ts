import { createHash } from "node:crypto";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished } from "vitest";
import { scratchDirectory } from "../support/cleanup.ts";
import { PROJECT } from "../support/run.ts";
import { plainTree } from "../support/trees.ts";

export const LIBRARY = `${PROJECT}dist/index.js`;

/** The bundle, since its thread is an entry of that. */
export const library = await import(LIBRARY);

export const MiB = 2 ** 20;
export const newPath = (name = "disk.img") => join(scratchDirectory(), name);
export const digest = (path) => createHash("sha1").update(readFileSync(path)).digest("hex");

export async function opened(storage, options = { writable: true }) {
  const image = await library.open(storage, options);
  onTestFinished(() => image.close());
  return image;
}

export async function madeImage(options = {}) {
  const path = newPath();
  await library.makeFilesystem(path, { rootdir: plainTree(3), slack: 30 * MiB, ...options });
  return path;
}

/** Gives the error. `action` is a promise, or a function that may throw. */
export async function expectCode(action, code, message = "") {
  const error = await (async () => (typeof action === "function" ? action() : action))().then(
    () => "no error",
    (thrown) => thrown,
  );
  expect(error).toBeInstanceOf(library.BtrfsError);
  expect({ code: error.code, message: error.message }).toEqual({ code, message: expect.stringContaining(message) });
  return error;
}

/** A device that answers on a later turn of the event loop, and tells `before` of each call. */
export function slowDevice(inner, before = () => {}) {
  const later =
    (method) =>
    async (...args) => {
      await new Promise(setImmediate);
      before(method, ...args);
      return inner[method](...args);
    };
  return { name: "slow", size: inner.size, read: later("read"), write: later("write"), flush: later("flush") };
}

/** All that the library shows of an image. */
export async function stateOf(image) {
  return [await image.info(), await image.subvolumes(), await image.list("/", { recursive: true })];
}
