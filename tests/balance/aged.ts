// Filesystems that the kernel has aged, and the judges of what we make of them.

import { closeSync, fsyncSync, mkdirSync, openSync, rmSync, writeFileSync, writeSync } from "node:fs";
import { KiB, MiB } from "@btrfs-toolbox/core";
import { expect } from "vitest";
import { ownCheck } from "../support/check.ts";
import { inProcess, mustInProcess } from "../support/in-process.ts";
import { kernelScrub, referenceCheck, whileMounted } from "../support/kernel.ts";
import { manifest } from "../support/manifest.ts";
import { noise } from "../support/random.ts";
import { mustRun } from "../support/run.ts";
import { debian, formatted } from "./support.ts";

const naming = (images) => images.flatMap((image) => ["--image", image]);
export const on = (images, ...args) => inProcess([...naming(images), ...args]);
export const mustOn = (images, ...args) => mustInProcess([...naming(images), ...args]);

function overwrite(path, positions, seed) {
  const fd = openSync(path, "r+");
  for (const position of positions) writeSync(fd, noise(8 * KiB, seed), 0, 8 * KiB, position);
  fsyncSync(fd);
  closeSync(fd);
}

function age(top, { files, bulk }) {
  const home = `${top}/home`;
  debian("subvolume", "create", home);
  for (const name of ["small", "packed", "nocow"]) mkdirSync(`${home}/${name}`);
  debian("property", "set", `${home}/packed`, "compression", "zstd");
  mustRun("chattr", ["+C", `${home}/nocow`]);
  for (let index = 0; index < files; index++) writeFileSync(`${home}/small/${index}`, noise(700 * (index % 17), index));
  for (let index = 0; index < bulk; index++) writeFileSync(`${home}/bulk${index}`, noise(3 * MiB, 100 + index));
  writeFileSync(`${home}/large`, noise(2 * MiB, 201));
  writeFileSync(`${home}/packed/text`, noise(200 * KiB, 202).toString("hex"));
  writeFileSync(`${home}/nocow/disk`, noise(300 * KiB, 203));
  mustRun("fallocate", ["-l", "1M", `${home}/reserved`]);
  mustRun("sync", ["-f", top]);
  // Enough references for some to need items of their own.
  mustRun(
    "sh",
    ["-c", "for n in $(seq 12); do cp --reflink=always packed/text clone$n; done; cp --reflink large twin"],
    { cwd: home },
  );
  for (const round of [1, 2, 3]) {
    debian("subvolume", "snapshot", ...(round === 1 ? ["-r"] : []), home, `${top}/snapshot${round}`);
    for (const name of ["large", "reserved", "nocow/disk"]) overwrite(`${home}/${name}`, [round * 64 * KiB], round);
    for (let index = round; index < files; index += 41) writeFileSync(`${home}/small/${index}`, noise(5000, round));
  }
  writeFileSync(`${top}/snapshot3/small/7`, "changed in a snapshot");
  debian("subvolume", "delete", `${top}/snapshot2`);
  do debian("filesystem", "sync", top);
  while (debian("subvolume", "list", "-d", top) !== "");
}

/** With small nodes, so that trees are deep. `bulk` files, of which every other is deleted, leave groups half used. */
export function aged(count, size, mkfs = [], { files = 150, bulk = 0, options = [] } = {}) {
  const images = formatted(count, size, ["-n", "4096", ...mkfs]);
  const contents = whileMounted(
    images,
    (top) => {
      age(top, { files, bulk });
      for (let index = 0; index < bulk; index += 2) {
        for (const tree of ["home", "snapshot1", "snapshot3"]) {
          if (tree === "snapshot1") debian("property", "set", `${top}/${tree}`, "ro", "false");
          rmSync(`${top}/${tree}/bulk${index}`);
        }
      }
      // Last, since the kernel gives up counting when a subvolume is dropped meanwhile.
      debian("filesystem", "sync", top);
      debian("quota", "enable", top);
      debian("quota", "rescan", "-w", top);
      return manifest(top);
    },
    { options: ["noatime", ...options] },
  );
  expect(referenceCheck(images), "as the kernel left it").not.toMatch(/are different/);
  return { images, contents };
}

/** Debian's checker also counts the qgroups again. */
export async function check(images) {
  expect(referenceCheck(images)).not.toMatch(/are different|ERROR|WARNING/);
  await ownCheck(images);
}

/** The checkers are clean, and the kernel reads `contents`, scrubs, and writes. Gives `filesystem df`. */
export async function judge(images, contents, probeSize = 64 * KiB) {
  await check(images);
  return whileMounted(
    images,
    (top) => {
      expect(manifest(top)).toEqual(contents);
      kernelScrub(top);
      writeFileSync(`${top}/probe`, noise(probeSize), { flush: true });
      rmSync(`${top}/probe`);
      return debian("filesystem", "df", top);
    },
    { options: ["noatime"] },
  );
}

export function judgeDegraded(images, contents) {
  whileMounted(images, (top) => expect(manifest(top)).toEqual(contents), { options: ["ro", "degraded"] });
}
