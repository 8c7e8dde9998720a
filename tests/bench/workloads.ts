// The inputs of the benchmark. Each is made when it is first asked for, from a fixed seed.
import { createCipheriv } from "node:crypto";
import { closeSync, existsSync, mkdirSync, openSync, readdirSync, writeFileSync, writeSync } from "node:fs";
import { join } from "node:path";
import { scratchDirectory } from "../support/cleanup.ts";
import { blankImage } from "../support/kernel.ts";
import { seededRandom } from "../support/random.ts";
import { mustRun } from "../support/run.ts";

export const MiB = 2 ** 20;
export const GiB = 2 ** 30;

const top = scratchDirectory();
export const at = (name) => join(top, name);
export const remove = (...paths) => mustRun("rm", ["-rf", "--one-file-system", ...paths]);

/** The path of an input, which `make` creates unless it is there. */
export function input(name, make) {
  if (!existsSync(at(name))) make(at(name));
  return at(name);
}

/** The largest inputs do not fit in memory together. */
export function forgetInputs() {
  remove(...readdirSync(top).map(at));
}

export function blank(name, size) {
  remove(at(name));
  return blankImage(size, top, name);
}

const choose = seededRandom(1);
const below = (limit, random = choose) => Math.floor(random() * limit);
const letter = () => "etaoinshrdlucmfw"[below(16)];
const words = Array.from({ length: 4000 }, () => Array.from({ length: 2 + below(9) }, letter).join(""));
const prose = Buffer.from(Array.from({ length: 700_000 }, () => words[below(words.length)]).join(" "));

function text(length, random) {
  const start = below(prose.length - length, random);
  return prose.subarray(start, start + length);
}

/** Files of 0 to 16 KiB, most of them short. */
export function smallFiles(count = 100_000, perDirectory = 100) {
  return input(`small-${count}-${perDirectory}`, (path) => {
    const random = seededRandom(2);
    for (let index = 0; index < count; index++) {
      const group = Math.floor(index / perDirectory);
      const directory = join(path, `d${Math.floor(group / 100)}`, `d${group}`);
      if (index % perDirectory === 0) mkdirSync(directory, { recursive: true });
      const name = `${words[below(words.length, random)]}-${index}`;
      writeFileSync(join(directory, name), text(Math.floor(16384 * random() ** 3), random));
    }
  });
}

/** Eight files, by turns like text and random. */
export function largeFiles(total = GiB) {
  return input(`large-${total}`, (path) => {
    mkdirSync(path);
    const random = seededRandom(3);
    const noise = createCipheriv("aes-128-ctr", Buffer.alloc(16), Buffer.alloc(16));
    const zeros = Buffer.alloc(2 ** 16);
    for (let index = 0; index < 8; index++) {
      const fd = openSync(join(path, `blob${index}`), "w");
      for (let done = 0; done < total / 8; done += zeros.length)
        writeSync(fd, index % 2 ? noise.update(zeros) : text(zeros.length, random));
      closeSync(fd);
    }
  });
}

/** One file in which sectors of data and holes alternate. */
export function comb(extents) {
  return input(`comb-${extents}`, (path) => {
    mkdirSync(path);
    const random = seededRandom(4);
    const fd = openSync(join(path, "comb"), "w");
    for (let index = 0; index < extents; index++) writeSync(fd, text(4096, random), 0, 4096, index * 8192);
    closeSync(fd);
  });
}
