import { expect, test } from "vitest";
import { RECORDED_FILESYSTEMS, recordedDevices, reserveRecorded, transcript } from "../support/corpus.ts";
import { inProcess } from "../support/in-process.ts";
import { mount } from "../support/kernel.ts";
import { describeWith } from "../support/needs.ts";

const reportsOf = (name) =>
  transcript(`compat/${name}/mounted.txt`).filter(({ command }) => !/^btrfs (balance|replace|scrub)/.test(command));

/** Leaves out the usage of chunks, which 6.19 fails to find in a block group tree. */
const comparable = (command, text) => (command.includes("list-chunks") ? text.replace(/ +[\d.]+$/gm, "") : text);

/** Only a mount has these. */
const withoutKernelLines = (text) => text.replace(/^ +(Free \(statfs|Override limits|Drop subtree).*\n/gm, "");

/** Gives devices the names that they had in the recording, and squeezes the columns that their lengths widen. */
function renamed(text, devices) {
  const named = devices.reduce(
    (result, path, index) => result.replace(new RegExp(`${path}\\b`, "g"), `@${index + 1}`),
    text,
  );
  const loops = named.replaceAll("@", "/dev/loop");
  return /^Id Path/m.test(loops) ? loops.replace(/ +/g, " ").replace(/-+/g, "-") : loops;
}

describeWith(["corpus"], "the recorded reports", () => {
  test.each(RECORDED_FILESYSTEMS)("come from the image of %s", async (name) => {
    const images = recordedDevices(name);
    for (const { command, stdout, status } of reportsOf(name)) {
      const words = command
        .replace(/ \/mnt\/?/g, " /")
        .split(" ")
        .slice(1);
      const ours = await inProcess([...images.flatMap((image) => ["--image", image]), ...words]);
      const expected = withoutKernelLines(renamed(stdout.replace(/\/mnt\/?/g, "/"), []));
      expect.soft(comparable(command, renamed(ours.stdout, images)), command).toBe(comparable(command, expected));
      expect.soft(ours.status, command).toBe(status);
    }
  });
});

describeWith(["corpus", "kernel"], "the recorded reports", () => {
  test.each(RECORDED_FILESYSTEMS)("come from a mount of %s", async (name) => {
    reserveRecorded(name);
    const { path, devices } = mount(recordedDevices(name), { options: ["noatime"] });
    for (const { command, stdout, status } of reportsOf(name)) {
      const ours = await inProcess(command.replaceAll("/mnt", path).split(" ").slice(1));
      const text = renamed(ours.stdout.replaceAll(path, "/mnt"), devices);
      expect.soft(comparable(command, text), command).toBe(comparable(command, renamed(stdout, [])));
      expect.soft(ours.status, command).toBe(status);
    }
  });
});
