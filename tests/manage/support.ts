import { randomBytes } from "node:crypto";
import { mkdirSync, writeFileSync } from "node:fs";
import { constants } from "node:os";
import { dirname } from "node:path";
import { expect } from "vitest";
import { inProcess, mustInProcess } from "../support/in-process.ts";
import { blankImages, mount } from "../support/kernel.ts";
import { LAUNCHER, mustRun, REFERENCE, run } from "../support/run.ts";

export const MiB = 2 ** 20;

/** A command line, as words or as one string. */
const wordsOf = (line) => (Array.isArray(line) ? line : line.split(/ +/));

export const ours = (line) => mustInProcess(wordsOf(line));
export const theirs = (line) => mustRun(REFERENCE.btrfs, wordsOf(line));
export const json = async (line) => Object.values(JSON.parse(await ours(["--format", "json", ...wordsOf(line)])))[1];

/** The command fails with one line of error. */
export async function refused(line, message) {
  const { status, stderr } = await inProcess(wordsOf(line));
  expect(stderr, String(line)).toMatch(/^(ERROR|WARNING): .*\n$/);
  expect(stderr, String(line)).toMatch(message);
  expect(status, String(line)).toBe(1);
}

/** Debian's release lacks this line of 6.19's. */
export const asInReference = (text) => text.replace("\tQuota group:\t\tn/a\n", "");

export async function expectLikeReference(...lines) {
  for (const line of lines) expect.soft(asInReference(await ours(line)), line).toBe(theirs(line));
}

export const OVER_QUOTA = expect.objectContaining({ errno: -constants.errno.EDQUOT });

export const NOBODY = 65534;
export const asNobody = (line) => run(LAUNCHER, wordsOf(line), { uid: NOBODY, gid: NOBODY, cwd: "/" });

export function newImages({ count = 1, size = 300 * MiB, mkfs = [] } = {}) {
  const images = blankImages(count, size);
  mustRun(REFERENCE.mkfs, ["-q", ...mkfs, ...images]);
  return images;
}

export function newMount({ options = [], ...shape } = {}) {
  const images = newImages(shape);
  return { images, ...mount(images, { options: ["noatime", ...options] }) };
}

export function writeRandom(path, size) {
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, randomBytes(size));
}
