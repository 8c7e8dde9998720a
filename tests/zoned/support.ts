import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { inProcess, mustInProcess } from "../support/in-process.ts";
import { noise } from "../support/random.ts";
import { plainTree } from "../support/trees.ts";

const words = (line) => line.split(" ").filter(Boolean);
const withImages = (images, line) => [...[images].flat().flatMap((image) => ["--image", image]), ...words(line)];

export const on = (images, line) => mustInProcess(withImages(images, line));
export const tryOn = (images, line) => inProcess(withImages(images, line));
export const tool = (program, line) => mustInProcess(words(line), { program });
export const tryTool = (program, line) => inProcess(words(line), { program });

/** Small files, and one of `length` bytes of which a third compresses. */
export function treeWith(length, seed = 1) {
  const top = plainTree(20, seed);
  const third = Math.floor(length / 3);
  writeFileSync(join(top, "large"), Buffer.concat([noise(2 * third, seed), Buffer.alloc(third, "text ")]));
  return top;
}

export function expectRefusal({ status, stderr }, reason) {
  expect(stderr).toMatch(new RegExp(`^ERROR: .*${reason}.*\n$`, "m"));
  expect(status).not.toBe(0);
}
