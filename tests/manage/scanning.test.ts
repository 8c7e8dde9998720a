import { expect, test, vi } from "vitest";
import { inProcess } from "../support/in-process.ts";
import { attachLoop, blankImage } from "../support/kernel.ts";
import { describeWith } from "../support/needs.ts";
import { json, MiB, newImages, newMount, ours } from "./support.ts";

// The kernel has one list of devices, which the tests that run beside this one rely on.
const visible = vi.hoisted(() => []);
vi.mock("../../packages/host/src/block-devices.ts", async (original) => {
  const real = await original();
  return { ...real, listCandidateDevices: () => real.listCandidateDevices().filter((path) => visible.includes(path)) };
});

describeWith(["kernel", "reference"], "without an operand", () => {
  test("device scan registers every member, and filesystem show lists every filesystem", async () => {
    const members = newImages({ count: 2, mkfs: ["-L", "scanned"] }).map((image) => attachLoop(image).path);
    const { path, devices } = newMount({ mkfs: ["-L", "in-use"] });
    visible.push(...members, ...devices, attachLoop(blankImage(MiB)).path);
    const isReady = async () => (await inProcess(["device", "ready", members[0]])).status === 0;
    await ours(`device scan -q ${members[1]}`);
    for (const options of ["", " -d"]) {
      await ours(`device scan --forget ${members[1]}`);
      expect(await isReady()).toBe(false);
      expect(await ours(`device scan${options}`)).toBe("Scanning for Btrfs filesystems\n");
      expect(await isReady()).toBe(true);
    }
    expect((await ours("device scan -v")).match(/(?<=^registered: ).*/gm).sort()).toEqual(
      [...members, ...devices].sort(),
    );
    expect(await ours("device scan -q")).toBe("");

    const labels = async (options) =>
      (await json(`filesystem show${options}`))
        .map(({ label }) => label)
        .filter((one) => /^(scanned|in-use)$/.test(one));
    expect(await labels("")).toEqual(["in-use", "scanned"]);
    expect(await labels(" -m")).toEqual(["in-use"]);
    expect((await labels(" -d")).sort()).toEqual(["in-use", "scanned"]);
    expect(await ours("filesystem show --raw")).toContain(await ours(`filesystem show --raw ${path}`));
  });
});
