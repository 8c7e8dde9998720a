import { dirname } from "node:path";
import { expect, test } from "vitest";
import { newPath } from "../support/cleanup.ts";
import { CORPUS, RECORDED_FILESYSTEMS, recordedDevices, recordedText, transcript } from "../support/corpus.ts";
import { imageOptions, inProcess, mustInProcess } from "../support/in-process.ts";
import { describeWith } from "../support/needs.ts";
import { mustRun } from "../support/run.ts";

const LOSABLE = { "raid1-xxhash": 1, "raid10-blake2-squota": 1, "raid6-sha256": 2 };
const afterVersion = (text) => text.slice(text.indexOf("\n"));
const untimed = (text) => text.replace(/read time: .*/g, "");

describeWith(["corpus", "root", "python3"], "what btrfs-progs 6.19 printed for filesystems that Linux wrote", () => {
  test.each(RECORDED_FILESYSTEMS)("%s", async (name) => {
    const devices = recordedDevices(name);
    const recorded = (file) => recordedText(`compat/${name}/${file}`);
    const superblock = await mustInProcess(["ins", "dump-super", "-f", devices[0]]);
    expect(superblock.replace(`${dirname(devices[0])}/`, "")).toBe(recorded("dump-super.txt"));
    expect(afterVersion(await mustInProcess(["ins", "dump-tree", ...devices]))).toBe(
      afterVersion(recorded("dump-tree.txt.xz")),
    );

    const runs = transcript(`compat/${name}/unmounted.txt`).filter(({ command }) => !command.startsWith("btrfs check"));
    expect(runs).toHaveLength(3);
    for (const { command, stdout, stderr, status } of runs) {
      const [program, ...args] = command.split(" ").slice(0, -1);
      const ours = await inProcess([...args, devices[0], ...imageOptions(devices.slice(1))], { program });
      expect([untimed(ours.stdout), ours.stderr, ours.status]).toEqual([untimed(stdout), stderr, status]);
    }

    for (const present of [devices, ...(name in LOSABLE ? [devices.slice(LOSABLE[name])] : [])]) {
      const copy = newPath();
      await mustInProcess([...imageOptions(present), "get", "/home", copy]);
      expect(mustRun("python3", [`${CORPUS}/tools/manifest`, copy])).toBe(recorded("home.manifest.xz"));
    }
  });
});
