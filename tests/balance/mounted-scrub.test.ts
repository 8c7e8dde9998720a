import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { MiB } from "@btrfs-toolbox/core";
import { expect, test } from "vitest";
import { inProcess, mustInProcess } from "../support/in-process.ts";
import { kernelScrub, mount } from "../support/kernel.ts";
import { describeWith } from "../support/needs.ts";
import { noise } from "../support/random.ts";
import { btrfs, mustBtrfs, mustRun, REFERENCE } from "../support/run.ts";
import { debian, flipByte, mounted, positionsOf, started, until } from "./support.ts";

function filled(count, size, options = ["-d", "raid1"]) {
  const found = mounted(count, options);
  writeFileSync(`${found.path}/file`, noise(size));
  mustRun("sync", ["-f", found.path]);
  return found;
}

const statusOf = async (path) =>
  JSON.parse(await mustInProcess(["scrub", "status", "--format=json", path]))["scrub-status"];

describeWith(["kernel", "reference"], "scrub of a mounted filesystem", () => {
  test("either tool reports on the other's finished run", async () => {
    const { path, fsid, devices } = filled(2, MiB);
    expect(await mustInProcess(["scrub", "status", path])).toBe(debian("scrub", "status", path));
    expect(await inProcess(["scrub", "resume", path])).toMatchObject({ status: 2 });
    expect(await mustInProcess(["scrub", "start", "-B", path])).toMatch(
      new RegExp(`^Starting scrub on devid 1\nStarting scrub on devid 2\nscrub done for ${fsid}
Scrub started:    .*\nStatus:           finished\nDuration:         0:00:0\\d
Total to scrub:   2.\\d\\dMiB\nRate:             .*/s\nError summary:    no errors found\n$`),
    );
    for (const _ of ["ours", "Debian's"]) {
      for (const words of [
        ["-R", path],
        ["-dR", path],
        ["-R", devices[1]],
      ]) {
        expect(mustBtrfs(["scrub", "status", ...words])).toBe(debian("scrub", "status", ...words));
      }
      debian("scrub", "start", "-B", path);
    }
  });

  test("a corrupted mirror is healed, and two are status 3", async () => {
    const { images, unmount } = filled(2, MiB);
    unmount();
    const [first, second] = images.map((image) => positionsOf(image, noise(64))[0]);
    flipByte(images[0], first);
    let again = mount(images);
    const found = await inProcess(["scrub", "start", "-Br", again.path]);
    expect(found.stdout).toContain("Error summary:    csum=1\n");
    const healed = await inProcess(["scrub", "start", "-B", again.path]);
    expect(healed.stdout).toContain("csum=1\n  Corrected:      1\n  Uncorrectable:  0\n  Unverified:     0\n");
    expect(healed.status).toBe(0);
    kernelScrub(again.path);
    again.unmount();
    flipByte(images[0], first);
    flipByte(images[1], second);
    again = mount(images);
    expect(await inProcess(["scrub", "start", "-B", again.path])).toMatchObject({ status: 3 });
  });

  test("a run in the background is seen live, cancelled, and resumed where it stopped", async () => {
    const { path, fsid } = filled(2, 40 * MiB);
    const said = mustBtrfs(["scrub", "start", "--limit", "4M", "-c2", "-n5", path]);
    const [, pid] = new RegExp(
      `^scrub started on ${path}, fsid ${fsid} \\(pid=(\\d+)\\)\n.*1 \\(limit 4.00MiB/s\\)`,
    ).exec(said);
    await until(() => /data_bytes_scrubbed: [1-9]/.test(debian("scrub", "status", "-R", path)));
    expect(mustRun("ionice", ["-p", ...readdirSync(`/proc/${pid}/task`)])).toContain("best-effort: prio 5");
    expect(await mustInProcess(["scrub", "status", path])).toMatch(
      /running\n.*\nTime left: .*\nETA: .*\nTotal.*\nBytes scrubbed/,
    );
    expect(await inProcess(["scrub", "start", "-B", path])).toMatchObject({ status: 1 });
    await until(async () => (await statusOf(path)).devices.every((one) => one.data_bytes_scrubbed > 9 * MiB));
    expect(await mustInProcess(["scrub", "cancel", path])).toBe("scrub cancelled\n");
    const aborted = await statusOf(path);
    expect(aborted.status).toBe("aborted");
    expect(aborted.data_bytes_scrubbed).toBeLessThan(80 * MiB);
    expect(debian("scrub", "status", path)).toContain("aborted");
    expect(await mustInProcess(["scrub", "limit", path])).toMatch(
      /\nId {2}Limit +Path\n-- {2}----- {2}-+\n 1 {6}- {2}\/dev/,
    );
    expect(await mustInProcess(["scrub", "resume", "-B", path])).toContain("Scrub resumed:");
    const finished = await statusOf(path);
    expect(finished.status).toBe("finished");
    expect(finished.data_bytes_scrubbed).toBeGreaterThanOrEqual(80 * MiB);
    // The kernel starts again at the beginning of a chunk. The metadata lies before it, and is not counted twice.
    expect(finished.tree_bytes_scrubbed).toBe(aborted.tree_bytes_scrubbed);
  });

  test("Debian's run is seen live; ours is cancelled by Ctrl-C, and interrupted by a kill", async () => {
    const { path } = filled(1, 40 * MiB, []);
    await mustInProcess(["scrub", "limit", "-d", "1", "-l", "4M", path]);
    for (const [program, end, state] of [
      [REFERENCE.btrfs, "interrupt", "aborted"],
      [undefined, "interrupt", "aborted"],
      [undefined, "kill", "interrupted"],
    ]) {
      const running = started(["scrub", "start", "-B", path], program);
      await until(
        async () => (await statusOf(path)).status === "running" && (await statusOf(path)).tree_bytes_scrubbed > 0,
      );
      await running[end]();
      expect((await statusOf(path)).status).toBe(state);
    }
    await mustInProcess(["scrub", "limit", "-a", "-l", "0", path]);
    await mustInProcess(["scrub", "resume", "-B", path]);
  });

  test("a terminal shows a bar with an estimate, and an ordinary user is told that root is needed", async () => {
    const { path } = filled(1, 12 * MiB, []);
    const { stderr } = await inProcess(["scrub", "start", "-B", "--limit", "5M", path], { columns: 100 });
    expect(stderr).toMatch(/scrubbing .*░.* \d+% of .* left/);
    for (const words of [
      ["scrub", "start"],
      ["scrub", "status"],
      ["balance", "start", "-dusage=0"],
      ["filesystem", "resize", "max"],
    ]) {
      expect(btrfs([...words, path], { uid: 65534 })).toMatchObject({
        status: 1,
        stderr: expect.stringContaining("root is needed"),
      });
    }
  });

  test("a scrub of one device keeps the records of the others, and is reported alone", async () => {
    const { path, devices, statusFile } = filled(5, MiB, ["-d", "raid10"]);
    await mustInProcess(["scrub", "start", "-B", path]);
    writeFileSync(statusFile, readFileSync(statusFile, "utf8").replace(/t_start:\d+/g, "t_start:1000"));
    await mustInProcess(["scrub", "start", "-B", devices[1]]);
    expect(await mustInProcess(["scrub", "status", path])).toContain("Devices scrubbed: 2\n");
    const { total_bytes, devices: each } = await statusOf(path);
    expect(each.map(({ started }) => started === 1000)).toEqual([true, false, true, true, true]);
    expect(total_bytes).toBe(each[1].data_bytes_scrubbed + each[1].tree_bytes_scrubbed);
  });
});
