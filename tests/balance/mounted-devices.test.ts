import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { GiB, MiB } from "@btrfs-toolbox/core";
import { expect, test } from "vitest";
import { inProcess, mustInProcess } from "../support/in-process.ts";
import { attachLoop, blankImage, kernelScrub, mount, referenceCheck, whileMounted } from "../support/kernel.ts";
import { describeWith } from "../support/needs.ts";
import { noise } from "../support/random.ts";
import { btrfs, mustBtrfs, mustRun, REFERENCE, run } from "../support/run.ts";
import { debian, formatted, mounted, spareDevice, started, until } from "./support.ts";

const profiles = (path) =>
  debian("filesystem", "df", path)
    .match(/^(Data|Metadata|System), \w+/gm)
    .join("; ");
const refusal = (message, status = 1) => ({ status, stderr: expect.stringContaining(message) });

/** Enough chunks for a relocation to be caught at work. */
function slowToMove() {
  const found = mounted(1, [], 2 * GiB);
  mustRun("fallocate", ["-l", "900M", `${found.path}/large`]);
  mustRun("sync", ["-f", found.path]);
  return found;
}

describeWith(["kernel", "reference"], "balance, devices and sizes of a mounted filesystem", () => {
  test("one device to raid1 and back", async () => {
    const second = spareDevice();
    const { path, images, unmount } = mounted();
    writeFileSync(`${path}/file`, noise(3 * MiB));
    expect(await mustInProcess(["device", "add", second, path])).toBe(
      `Performing full device TRIM ${second} (512.00MiB) ...\n`,
    );
    expect(await mustInProcess(["balance", "start", "-v", "-dconvert=raid1,soft", "-mconvert=raid1", path])).toBe(
      `Dumping filters: flags 0x7, state 0x0, force is off
  DATA (flags 0x300): converting, target=16, soft is on
  METADATA (flags 0x100): converting, target=16, soft is off
  SYSTEM (flags 0x100): converting, target=16, soft is off
Done, had to relocate 3 out of 3 chunks\n`,
    );
    expect(profiles(path)).toBe("Data, RAID1; System, RAID1; Metadata, RAID1");
    expect(await inProcess(["device", "remove", second, path])).toMatchObject({
      status: 1,
      stderr: `ERROR: error removing device '${second}': unable to go below two devices on raid1\n`,
    });
    expect(await inProcess(["balance", "start", "-mconvert=single", path])).toMatchObject(refusal("--force"));
    expect(await inProcess(["balance", "start", "-dconvert=raid1c3", path])).toMatchObject(refusal("needs 3"));
    await mustInProcess(["fi", "balance", "start", "-dconvert=single", "-mconvert=dup", path]);
    await mustInProcess(["device", "delete", "2", path]);
    expect(profiles(path)).toBe("Data, single; System, DUP; Metadata, DUP");
    expect(readFileSync(`${path}/file`).equals(noise(3 * MiB))).toBe(true);
    unmount();
    referenceCheck(images);
  });

  test("a seed sprouts, and is then removed", async () => {
    const [seed] = formatted(1, 256 * MiB);
    whileMounted(seed, (path) => writeFileSync(`${path}/file`, noise(MiB)));
    mustRun(REFERENCE.tune, ["-S", "1", seed]);
    const image = blankImage(512 * MiB);
    const sprout = attachLoop(image);
    const { path, devices, unmount } = mount(seed);
    await mustInProcess(["device", "add", "-K", sprout.path, path]);
    mustRun("mount", ["-o", "remount,rw", path]);
    await mustInProcess(["device", "remove", devices[0], path]);
    expect(await mustInProcess(["filesystem", "resize", "max", path])).toContain(`Resize device id 2 (${sprout.path})`);
    unmount();
    sprout.detach();
    whileMounted(image, (top) => expect(readFileSync(`${top}/file`).equals(noise(MiB))).toBe(true));
  });

  test("a dry run selects what the kernel moves", async () => {
    const { path } = mounted(2, ["-d", "single"], GiB);
    for (const [index, size] of [100, 100, 100, 100, 30].entries())
      mustRun("fallocate", ["-l", `${size}M`, `${path}/${index}`]);
    mustRun("sync", ["-f", path]);
    for (const filter of [
      "-dusage=0",
      "-dusage=1..60",
      "-ddevid=2,limit=1",
      "-dlimit=9..",
      "-mstripes=3..",
      "-mprofiles=raid1",
      "-ddevid=1,drange=0..1048577",
    ]) {
      const [, count] = /Would relocate (\d+) .* the work fits/.exec(
        await mustInProcess(["balance", "start", "--dry-run", filter, path]),
      );
      expect(debian("balance", "start", filter, path), filter).toContain(`relocate ${count} out`);
    }
  });

  test("what is refused leaves a device as it was", async () => {
    const [other] = formatted(1, 256 * MiB);
    const taken = attachLoop(other);
    const { path, devices } = mounted();
    expect(await inProcess(["device", "add", taken.path, path])).toMatchObject(refusal("a btrfs filesystem"));
    expect(await inProcess(["device", "add", "-f", devices[0], path])).toMatchObject(refusal("is mounted"));
    expect(await inProcess(["replace", "start", "-Bf", "1", taken.path, path])).toMatchObject(
      refusal("required 536870912"),
    );
    taken.detach();
    expect(await inProcess(["device", "add", "-f", other, path])).toMatchObject(refusal("not a block device"));
    referenceCheck(other);
    expect(await inProcess(["device", "remove", "missing", path])).toMatchObject(refusal("no missing devices"));
    expect(await inProcess(["balance", "start", "-sconvert=single", path])).toMatchObject(refusal("system chunks"));
    expect(await inProcess(["filesystem", "resize", "-1G", path])).toMatchObject(refusal("smaller than 1.00GiB"));
    expect(await inProcess(["filesystem", "resize", "7:max", path])).toMatchObject(refusal("cannot find devid: 7"));
    for (const words of [
      ["balance", "pause"],
      ["balance", "cancel"],
      ["balance", "resume"],
      ["balance", "status"],
      ["scrub", "cancel"],
      ["replace", "cancel"],
      ["replace", "status"],
    ]) {
      const { status, stdout, stderr } = run(REFERENCE.btrfs, [...words, path]);
      expect(await inProcess([...words, path])).toMatchObject({ status, stdout, stderr });
    }
  });

  test("resize", async () => {
    const { path, devices } = mounted();
    const lead = `Resize device id 1 (${devices[0]}) from`;
    expect(await mustInProcess(["fi", "resize", "-100M", path])).toBe(`${lead} 512.00MiB to 412.00MiB\n`);
    expect(await mustInProcess(["fi", "resize", "1:+1m", path])).toBe(`${lead} 412.00MiB to 413.00MiB\n`);
    expect(await mustInProcess(["fi", "resize", "1:MAX", path])).toBe(`${lead} 413.00MiB to max\n`);
    expect(debian("filesystem", "show", path)).toContain("size 512.00MiB");
  });

  test("a balance in the background is paused, resumed and cancelled; Ctrl-C cancels one", async () => {
    const { path, operation } = slowToMove();
    expect(mustBtrfs(["balance", "start", "--bg", "-dvrange=1..,limit=1..50", path])).toBe("");
    expect(await inProcess(["balance", "status", path])).toMatchObject({
      status: 1,
      stdout: expect.stringContaining("is running"),
    });
    expect(await inProcess(["balance", "resume", path])).toMatchObject(refusal("Already running"));
    await mustInProcess(["balance", "pause", path]);
    const { status, stdout } = run(REFERENCE.btrfs, ["balance", "status", "-v", path]);
    expect(stdout).toContain("is paused");
    expect(await inProcess(["balance", "status", "-v", path])).toMatchObject({
      status,
      stdout: stdout.replace("-nan", "100"),
    });
    const json = JSON.parse((await inProcess(["--format", "json", "balance", "status", path])).stdout);
    expect(json["balance-status"]).toMatchObject({
      state: "paused",
      filters: { data: expect.stringContaining("vrange=1..") },
    });
    expect(await inProcess(["balance", "start", "-d", path])).toMatchObject(refusal("'balance paused' in progress"));
    await mustInProcess(["balance", "cancel", path]);

    const paused = inProcess(["balance", "start", "-d", path]);
    await until(() => operation() === "balance");
    await until(async () => (await inProcess(["balance", "pause", path])).status === 0);
    expect(await paused).toMatchObject({ status: 0, stdout: "", stderr: "balance paused by user\n" });
    expect(await mustInProcess(["balance", "resume", path])).toMatch(/^Done, had to relocate/);

    const running = started(["balance", "start", "--full-balance", path]);
    await until(() => operation() === "balance");
    expect(await running.interrupt()).toMatchObject({ status: "SIGINT", stdout: "" });
    expect(await mustInProcess(["balance", "status", path])).toBe(`No balance found on '${path}'\n`);
  });

  test("a removal is cancelled by Ctrl-C, and by 'cancel'", async () => {
    const second = spareDevice(2 * GiB);
    const { path, operation } = slowToMove();
    await mustInProcess(["device", "add", second, path]);
    const interrupted = started(["device", "remove", "1", path]);
    await until(() => operation() === "device remove");
    await interrupted.interrupt();
    expect(operation()).toBe("none");
    const cancelled = inProcess(["device", "remove", "1", path]);
    await until(async () => (await inProcess(["device", "remove", "cancel", path])).status === 0);
    expect(await cancelled).toMatchObject(refusal("Operation canceled"));
    expect(debian("filesystem", "show", path)).toContain("Total devices 2");
  });

  test("replace: in the background, cancelled, interrupted, and waited for", async () => {
    const target = spareDevice();
    const { path, devices, operation } = mounted();
    writeFileSync(`${path}/file`, noise(30 * MiB));
    mustRun("sync", ["-f", path]);
    await mustInProcess(["scrub", "limit", "-a", "-l", "4M", path]);
    expect(btrfs(["replace", "start", "-K", devices[0], target, path])).toMatchObject({
      status: 0,
      stdout: "",
      stderr: "",
    });
    expect(await mustInProcess(["replace", "status", "-1", path])).toMatch(
      /^\d+\.\d% done, 0 write errs, 0 uncorr. read errs\n$/,
    );
    expect(await inProcess(["fi", "resize", "-1M", path])).toMatchObject(refusal("'device replace' in progress"));
    const queued = inProcess(["fi", "resize", "--enqueue", "-1M", path]);
    const followed = inProcess(["replace", "status", path]);
    await mustInProcess(["replace", "cancel", path]);
    expect(await queued).toMatchObject({ status: 0 });
    expect((await followed).stdout).toMatch(/done.*\rStarted on .*, canceled on .* at \d/);

    const running = started(["replace", "start", "-Bf", "1", target, path]);
    await until(() => debian("replace", "status", "-1", path).includes("done"));
    expect(await running.interrupt()).toMatchObject(refusal("Operation canceled"));
    expect(operation()).toBe("none");

    await mustInProcess(["scrub", "limit", "-a", "-l", "0", path]);
    await mustInProcess(["replace", "start", "-Brf", "1", target, path]);
    expect(mustBtrfs(["replace", "status", path])).toBe(debian("replace", "status", path));
    expect(debian("filesystem", "show", path)).toContain(`path ${target}`);
    kernelScrub(path);
  });

  test("a missing device is replaced by its id", async () => {
    const images = formatted(2, 256 * MiB, ["-d", "raid1"]);
    const target = spareDevice(256 * MiB);
    const { path } = mount(images[0], { options: ["degraded"] });
    await mustInProcess(["replace", "start", "-B", "2", target, path]);
    expect(debian("filesystem", "show", path)).not.toMatch(/missing/i);
  });

  test("defragment", async () => {
    const { path } = mounted();
    const text = Buffer.alloc(MiB, "some words ");
    const extents = (name) => mustRun("filefrag", ["-sv", `${path}/${name}`]);
    mkdirSync(`${path}/directory`);
    debian("subvolume", "create", `${path}/directory/inner`);
    for (const name of ["directory/a", "directory/inner/b"]) writeFileSync(`${path}/${name}`, text, { flush: true });
    expect(await mustInProcess(["fi", "defrag", "-rvf", "-czstd", "-L", "5", `${path}/directory`])).toBe(
      `${path}/directory/a\n`,
    );
    expect(extents("directory/a").match(/encoded/g)).toHaveLength(8);
    expect(extents("directory/inner/b")).not.toContain("encoded");
    await mustInProcess([
      "fi",
      "defrag",
      "--nocomp",
      "--step",
      "256K",
      "-s",
      "256K",
      "-l",
      "512K",
      `${path}/directory/a`,
    ]);
    expect(extents("directory/a").match(/encoded/g)).toHaveLength(4);
    expect(readFileSync(`${path}/directory/a`).equals(text)).toBe(true);
    expect(await inProcess(["fi", "defrag", `${path}/absent`, path])).toMatchObject(refusal("No such file"));
  });
});
