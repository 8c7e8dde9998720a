// Replays what btrfs-progs 6.19 printed for commands that change things.

import { mkdirSync, rmSync, writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { defer, scratchDirectory } from "../support/cleanup.ts";
import { transcript } from "../support/corpus.ts";
import { inProcess } from "../support/in-process.ts";
import { attachLoop, blankImage, blankImages } from "../support/kernel.ts";
import { describeWith } from "../support/needs.ts";
import { noise } from "../support/random.ts";
import { mustRun, run } from "../support/run.ts";

const GiB = 2 ** 30;
const UUID = /[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}/g;

/** What differs from run to run, and what depends on where mkfs puts things. */
const VARYING = [
  [UUID, "UUID"],
  [/ compatible \(btrfs-toolbox .*\)/g, ""],
  [/\d{4}-\d\d-\d\d [\d:]{8} \+0000|\w{3} \w{3} [ \d]\d [\d:]{8} \d{4}|[ \d]\d\.\w{3} [\d:]{8}/g, "TIME"],
  [/(?<=SSD detected: +)\w+$/gm, "SSD"],
  [
    /(?<=[Gg]en\b[^\d\n]*|Generation:\s+|transid:\s+|Free (space|inodes): |Physical start:|Resume offset:) *\d.*?(?= top|$)/gm,
    "N",
  ],
];

/** Where every figure depends on the files, on the clock or on the size of a shrunk image. */
const FIGURES_VARY = /--shrink|resize --offline|commit-stats|scrub (status|start)|scrub\.status/;

/** What Documentation/differences.md lists: how our output is had from the recorded one. */
const DELIBERATE = {
  "btrfs --version": (text) => text.replace("+UDEV +FSVERITY", "-UDEV -FSVERITY"),
  // A shrunk image ends before the second superblock.
  "btrfs rescue super-recover": (text) => text.replace(/.*\n.*67108864\n\n/, ""),
  "btrfs rescue fix-device-size": () => "No device size related problem found\n",
  "btrfs balance start -v -dusage": (text) => text.replace("0x447", "0x445").replace(/ usage=\d+,/, ""),
  "btrfs nonsense": () => "",
};

function comparable(command, text) {
  const steady = VARYING.reduce((rest, [pattern, word]) => rest.replace(pattern, word), text);
  return FIGURES_VARY.test(command) ? steady.replace(/ *\d[\d.]*([KM]i)?/g, "N") : steady;
}

describeWith(["corpus", "kernel", "/sbin/mke2fs"], "the recorded changes", () => {
  test("print the same, and end with the same status", async () => {
    const [work, mountPoint, before] = [scratchDirectory(), scratchDirectory(), process.cwd()];
    process.chdir(work);
    defer(() => process.chdir(before));
    mkdirSync("src/sub", { recursive: true });
    writeFileSync("src/sub/file", noise(90_112));
    mustRun("/sbin/mke2fs", ["-q", "-t", "ext4", "-L", "old", blankImage(GiB, work, "e.img")]);
    const loops = blankImages(3, 8 * GiB).map((image) => attachLoop(image).path);
    defer(() => run("umount", [mountPoint]));
    const ownNames = (text) =>
      text.replace(/\/dev\/loop(\d)/g, (_, number) => loops[number - 1]).replaceAll("/mnt", mountPoint);
    const recordedNames = (text) =>
      text
        .replace(/\/dev\/loop\d+/g, (path) => `/dev/loop${loops.indexOf(path) + 1}`)
        .replaceAll(mountPoint, "/mnt")
        .replaceAll(work, "/example");

    let fsid = "";
    for (const { command, stdout, status } of transcript("compat/changing-commands.txt")) {
      const [program, ...words] = ownNames(command).replace(UUID, fsid).split(" ");
      const ours = program.includes("btrfs") ? await inProcess(words, { program }) : run(program, words);
      if (program === "mkfs.btrfs") fsid = ours.stdout.match(UUID)?.[0];
      if (program === "cat") rmSync(words[0]);
      const [, adapt = String] = Object.entries(DELIBERATE).find(([start]) => command.startsWith(start)) ?? [];
      expect.soft(comparable(command, recordedNames(ours.stdout)), command).toBe(comparable(command, adapt(stdout)));
      // The recording has fix-device-size mistaking the filesystem for one on a seed.
      expect.soft(ours.status, command).toBe(command.includes("fix-device-size") ? 0 : status);
    }
  });
});
