import { existsSync, linkSync, readFileSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { scratchDirectory } from "../support/cleanup.ts";
import { inProcess } from "../support/in-process.ts";
import { attachLoop, mount } from "../support/kernel.ts";
import { describeWith } from "../support/needs.ts";
import { mustRun, run } from "../support/run.ts";
import {
  asNobody,
  expectLikeReference,
  json,
  MiB,
  newImages,
  newMount,
  ours,
  refused,
  theirs,
  writeRandom,
} from "./support.ts";

const onImages = (images, line) => [...images.flatMap((image) => ["--image", image]), ...line.split(" ")];
const sortedLines = (text) => text.split("\n").sort();

describeWith(["kernel", "reference"], "the reports on space", () => {
  test.each([
    ["raid5", "raid1", 3],
    ["raid0", "raid10", 4],
  ])("agree with the reference on %s data and %s metadata", async (data, metadata, count) => {
    const { path: m } = newMount({ count, size: 400 * MiB, mkfs: ["-d", data, "-m", metadata] });
    writeRandom(`${m}/file`, 3 * MiB);
    theirs(`fi resize 2:-50M ${m}`);
    await ours(`fi sync ${m}`);
    await expectLikeReference(
      ...["", " -T", " -b", " --si -k", " -H -T"].map((options) => `fi usage${options} ${m}`),
      `fi usage ${m} ${m}`,
      `fi df -m ${m}`,
      `device usage ${m}`,
      `device stats -T ${m}`,
      `inspect min-dev-size --id 2 ${m}`,
    );
    await refused(`inspect min-dev-size --id 9 ${m}`, /no device 9/);
  });

  test("warn of mixed profiles", async () => {
    const { path: m } = newMount({ size: 1024 * MiB });
    writeRandom(`${m}/file`, 20 * MiB);
    await ours(`fi sync ${m}`);
    theirs(`balance start -dconvert=dup,limit=1 ${m}`);
    await ours(`fi sync ${m}`);
    const { stderr } = await inProcess(["fi", "df", m]);
    expect(stderr).toMatch(/^WARNING: Multiple block group profiles detected.*\nWARNING: +Data: single, dup\n$/);
    await expectLikeReference(`fi usage ${m}`);
  });

  test("measure and resolve shared data, mounted and in the image alike", async () => {
    const { path: m, images, unmount } = newMount();
    await ours(`sub create ${m}/s ${m}/s/nested`);
    writeRandom(`${m}/s/dir/file`, MiB);
    writeFileSync(`${m}/s/inline`, "small");
    linkSync(`${m}/s/dir/file`, `${m}/s/link`);
    symlinkSync("link", `${m}/s/symlink`);
    mustRun("cp", ["--reflink", `${m}/s/link`, `${m}/s/clone`]);
    mustRun("dd", ["if=/dev/urandom", `of=${m}/s/clone`, "bs=4k", "count=8", "conv=notrunc"]);
    writeFileSync(`${m}/s/packed`, "");
    await ours(`property set ${m}/s/packed compression zstd`);
    writeFileSync(`${m}/s/packed`, "text ".repeat(60_000));
    await ours(`sub snap ${m}/s ${m}/t`);
    writeRandom(`${m}/s/own`, 65536);
    mustRun("fallocate", ["-l", "128k", `${m}/s/allocated`]);
    const { extents } = await json(`sub find-new ${m}/s 0`);
    const start = extents.find(({ length }) => length === MiB).disk_start;
    const lines = (top) => [
      `fi du ${top}/s ${top}/t/clone`,
      `fi du -s --raw ${top}/s ${top}/t ${top}/s/own`,
      `sub find-new ${top}/s 0`,
      `inspect inode-resolve 258 ${top}/s`,
      ...[`-P ${start}`, `-P ${start + 65536}`, `-P -o -s 40 ${start}`].map(
        (rest) => `inspect logical-resolve ${rest} ${top}/`,
      ),
    ];
    await expectLikeReference(...lines(m).map((line) => line.replace(" -s 40", "")));
    const paths = (top) => ["", "s/dir/file", "s/link", "t/dir/file", "t/link"].map((path) => path && `${top}/${path}`);
    expect(sortedLines(await ours(`inspect logical-resolve ${start} ${m}`))).toEqual(paths(m));
    expect((await json(`fi du ${m}/s`)).at(-1)).toMatchObject({ path: `${m}/s`, exclusive: 65536 + 131072 });
    const mounted = [];
    for (const line of lines(m)) mounted.push(sortedLines((await ours(line)).replaceAll(m, "")));
    unmount();

    for (const [index, line] of lines("").entries()) {
      expect.soft(sortedLines(await ours(onImages(images, line))), line).toEqual(mounted[index]);
    }
    expect(sortedLines(await ours(onImages(images, `inspect logical-resolve ${start}`)))).toEqual(paths(""));
    await refused(onImages(images, "inspect logical-resolve 4096"), /No such file/);
    await refused(onImages(images, "inspect inode-resolve 999 /s"), /no name for inode 999/);
  });

  test("pass over what a user may not open, and what holds no data", async () => {
    const { path: m } = newMount();
    for (const name of ["open/file", "closed/file"]) writeRandom(`${m}/${name}`, 65536);
    mustRun("chmod", ["700", `${m}/closed`]);
    mustRun("mkfifo", [`${m}/fifo`]);
    await ours(`fi sync ${m}/open/file`);
    await expectLikeReference(`fi du ${m}/fifo ${m}/open`);
    expect(asNobody(`fi du -s ${m}`)).toMatchObject({
      status: 0,
      stdout: expect.stringContaining("64.00KiB"),
      stderr: `WARNING: cannot open '${m}/closed': Permission denied\n`,
    });
  });

  test("cope with a missing device", async () => {
    const images = newImages({ count: 2, mkfs: ["-d", "raid1", "-m", "raid1", "-L", "half"] });
    const { path: m, devices, unmount } = mount(images[0], { options: ["degraded"] });
    await expectLikeReference(`fi usage ${m}`, `fi usage -T ${m}`, `device usage ${m}`, `device stats ${m}`);
    const shown = await ours(`fi show ${m}`);
    expect(shown).toMatch(/Total devices 2 .*\n\tdevid +1 .*\n\tdevid +2 size 0 used 0 path {2}MISSING\n$/);
    const [{ uuid }] = await json(`fi show ${m}`);
    for (const search of [devices[0], `-m ${uuid.slice(0, 13).toUpperCase()}`])
      expect(await ours(`fi show ${search}`)).toBe(shown);
    expect(await ours(`device stats -c -z ${devices[0]}`)).not.toContain("devid:2");
    unmount();
    expect(await ours(`fi show ${images[0]}`)).toMatch(/^Label: 'half'[\s\S]*\*\*\* Some devices missing\n$/);
    expect((await json(onImages([images[0]], "fi usage")))[0].device_missing).toBe(300 * MiB);
  });

  test("count a device's errors, also offline, and reset them", async () => {
    const images = newImages();
    const first = mount(images);
    writeFileSync(`${first.path}/file`, "a needle".repeat(1024));
    await ours(`fi sync ${first.path}`);
    const [{ disk_start }] = (await json(`sub find-new ${first.path} 0`)).extents;
    const chunk = (await json(`inspect list-chunks --sort=-lstart ${first.path}`)).find(
      (one) => one.logical_start <= disk_start,
    );
    first.unmount();
    const at = chunk.physical_start + disk_start - chunk.logical_start;
    mustRun("dd", [`of=${images[0]}`, "bs=1", `seek=${at}`, "conv=notrunc"], { input: "rot" });
    const second = mount(images);
    expect(() => readFileSync(`${second.path}/file`)).toThrow(/EIO/);
    writeFileSync(`${second.path}/other`, "");
    second.unmount();
    const offline = await inProcess(["device", "stats", "--offline", "-c", images[0]]);
    expect(offline).toMatchObject({ status: 64, stdout: expect.stringMatching(/corruption_errs {2}[1-9]/) });
    const { path: m } = mount(images);
    expect((await inProcess(["device", "stats", "-c", "-z", m])).status).toBe(64);
    await ours(`device stats -c ${m}`);
    expect(await ours(`fi commit-stats ${m}`)).toMatch(/^UUID: .*\n.*\n {2}Total commits: {14} +\d+\n/);
    // Root in a container often lacks this capability.
    const hasSysResource =
      (BigInt(`0x${/CapEff:\s*(\w+)/.exec(readFileSync("/proc/self/status", "utf8"))[1]}`) >> 24n) & 1n;
    if (hasSysResource) {
      expect(await ours(`fi commit-stats -z ${m}`)).toMatch(/^NOTE: .* reset\n$/m);
      expect((await json(`fi commit-stats ${m}`)).max_commit_ms).toBe(0);
    } else await refused(`fi commit-stats -z ${m}`, /commit_stats: Operation not permitted/);
  });

  test("show the lines of a zoned filesystem", async () => {
    const {
      path: m,
      images,
      unmount,
    } = newMount({ size: 4096 * MiB, mkfs: ["-O", "zoned", "-d", "single", "-m", "single"] });
    writeRandom(`${m}/freed`, MiB);
    await ours(`fi sync ${m}`);
    writeRandom(`${m}/kept`, MiB);
    rmSync(`${m}/freed`);
    await ours(`fi sync ${m}`);
    expect(await ours(`fi usage ${m}`)).toMatch(
      / {4}Device zone unusable:\t.*B\n {4}Device zone size:\t\t 256.00MiB\n/,
    );
    expect(await ours(`device usage ${m}`)).toMatch(/Device zone size: +256.00MiB/);
    unmount();
    expect(await ours(onImages(images, "fi df"))).toContain(
      "Data, single: total=256.00MiB, used=1.00MiB, zone_unusable=1.00MiB",
    );
    expect((await json(onImages(images, "fi usage")))[0].zone_size).toBe(256 * MiB);
  });

  test("map a full device, and foresee what a balance frees", async () => {
    const { path: m } = newMount({ size: 600 * MiB, mkfs: ["-L", "<a&b>"] });
    const files = Array.from({ length: 200 }, (_, index) => `${m}/${index}`);
    run("sh", ["-c", 'for file; do fallocate -l 4M "$file" || break; done', "sh", ...files]);
    for (const [index, file] of files.entries()) if (index % 5 > 0) rmSync(file, { force: true });
    await ours(`fi sync ${m}`);
    const svg = `${scratchDirectory()}/map.svg`;
    expect(await ours(`inspect map --svg ${svg} ${m}`)).toMatch(/^[DMS.]{80}$[\s\S]*No room for a new metadata chunk/m);
    expect(readFileSync(svg, "utf8")).toMatch(/^<svg [\s\S]*&#60;a&#38;b&#62;[\s\S]*<\/svg>\n$/);
    const { balances } = await json(`inspect map ${m}`);
    const { usage, freed } = balances.at(-1);
    theirs(`balance start -dusage=${usage} ${m}`);
    const { device_unallocated } = (await json(`fi usage ${m}`))[0];
    expect(Math.abs(device_unallocated - freed)).toBeLessThan(freed / 3);
  });

  test("point someone who names an image to --image", async () => {
    const [image] = newImages();
    await refused(`fi df ${image}`, /--image/);
    await refused("fi df /proc", /^ERROR: not a btrfs filesystem: \/proc\n$/);
    await refused("fi df", /missing <path>/);
    await refused(`--image ${image} inspect map --svg ${image}`, /overwrite/);
  });
});

describeWith(["kernel", "reference", "swapon", "blkid"], "a swap file", () => {
  test("is accepted by swapon, and found on its device", async () => {
    const { path: m, images, unmount } = newMount();
    await ours(`property set ${m} compression zstd`);
    const uuid = "0cb4df42-1945-b746-9c3d-0b3c20e49ea1";
    expect(await ours(`fi mkswapfile -s 16M -U ${uuid} ${m}/swap`)).toBe(
      `create swapfile ${m}/swap size 16.00MiB (16777216)\n`,
    );
    mustRun("swapon", [`${m}/swap`]);
    const snapshot = await inProcess(["sub", "snap", m, `${m}/copy`]);
    mustRun("swapoff", [`${m}/swap`]);
    expect(snapshot).toMatchObject({ status: 1, stderr: expect.stringContaining("holds an active swap file") });
    await expectLikeReference(`inspect map-swapfile ${m}/swap`, `inspect map-swapfile -r ${m}/swap`);
    await expectLikeReference(`inspect map ${m}/swap`, `inspect map --r ${m}/swap`);
    await ours(`fi mkswapfile -s 41000 -U time ${m}/small`);
    expect(mustRun("blkid", ["-p", `${m}/small`])).toMatch(/UUID="\w{8}-\w{4}-1\w{3}-[89ab].*TYPE="swap"/);
    await refused(`fi mkswapfile ${m}/swap`, /File exists/);
    await refused(`fi mkswapfile -s 4k ${m}/tiny`, /from 40.00KiB/);
    await refused(`fi mkswapfile -s 10G ${m}/huge`, /No space left/);
    expect(existsSync(`${m}/huge`)).toBe(false);
    writeRandom(`${m}/plain`, 65536);
    await refused(`inspect map-swapfile ${m}/plain`, /copied on write/);
    unmount();
    const { physical_start } = await json(onImages(images, "inspect map-swapfile /swap"));
    expect(mustRun("blkid", ["-p", "-O", physical_start, "-S", 16 * MiB, images[0]])).toContain(uuid);
  });
});

describeWith(["kernel", "reference"], "the kernel's list of devices", () => {
  test("gains and loses the members that are named", async () => {
    const [first, second] = newImages({ count: 2 }).map((image) => attachLoop(image).path);
    const readiness = async () => (await inProcess(["device", "ready", first])).status;
    expect(await ours(`device scan ${first} ${second}`)).toBe(
      [first, second].map((path) => `Scanning for btrfs filesystems on '${path}'\n`).join(""),
    );
    expect(await readiness()).toBe(0);
    expect(await ours(`fi show -d ${second}`)).toBe(theirs(`fi show ${second}`).replace(/\n$/, ""));
    await ours(`device scan --forget ${second}`);
    expect(await readiness()).toBe(1);
    await refused("device scan /proc", /not a block device/);
  });
});
