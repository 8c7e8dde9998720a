// The options, and the combinations of commands, that no command's own tests reach.

import { writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { debian, mounted, spareDevice, until } from "../balance/support.ts";
import { json, MiB, newImages, ours, theirs } from "../manage/support.ts";
import { ownCheck } from "../support/check.ts";
import { scratchDirectory } from "../support/cleanup.ts";
import { inProcess, mustInProcess } from "../support/in-process.ts";
import { blankImage, blankImages, kernelScrub, referenceCheck, whileMounted } from "../support/kernel.ts";
import { manifest } from "../support/manifest.ts";
import { describeWith } from "../support/needs.ts";
import { noise } from "../support/random.ts";
import { btrfs, mustRun } from "../support/run.ts";
import { plainTree } from "../support/trees.ts";

const on = (images) => images.map((image) => `--image ${image}`).join(" ");

async function built(options, count = 1) {
  const images = blankImages(count, 128 * MiB);
  await ours(`mkfs ${options} ${images.join(" ")}`);
  return images;
}

test.each(["mkfs.btrfs", "btrfs-convert", "btrfstune", "btrfs-image"])(
  "%s has --help and --version",
  async (program) => {
    expect(await mustInProcess(["--help"], { program })).toMatch(new RegExp(`^usage: ${program} `));
    expect(await mustInProcess(["--version"], { program })).toMatch(
      new RegExp(`^${program}, part of btrfs-progs v6.19`),
    );
  },
);

test("dump-tree goes by the later of --bfs and --dfs, and tree-stats takes units", async () => {
  const [image] = await built(`-n 4k -r ${plainTree(1500, 0)}`);
  const dump = (options) => ours(`inspect dump-tree -t fs ${options} ${image}`);
  const byLevel = await dump("");
  expect(await dump("--dfs --bfs")).toBe(byLevel);
  expect(await dump("--bfs --dfs")).not.toBe(byLevel);
  expect(await ours(`inspect tree-stats -t csum --raw ${image}`)).toContain("Total size: 4096\n");
  expect(await ours(`inspect tree-stats -t csum --si --kbytes ${image}`)).toContain("Total size: 4.10kB\n");
});

test("the programs that take a device take it as --image too", async () => {
  const [image] = await built("");
  await mustInProcess(["--image", image, "-S1"], { program: "btrfstune" });
  expect(await ours(`inspect dump-super ${image}`)).toContain("SEEDING");
  const [, root] = /root at (\d+)/.exec(await mustInProcess(["--image", image], { program: "btrfs-find-root" }));
  expect(await mustInProcess(["--image", image, "-l", root], { program: "btrfs-map-logical" })).toContain("mirror 2");
});

test("balance takes its filters by their long names", async () => {
  const [image] = await built("");
  const preview = (filters) => ours(`--image ${image} balance start --dry-run -vf ${filters}`);
  expect(await preview("--data=usage=7 --metadata=limit=1 --system")).toBe(await preview("-dusage=7 -mlimit=1 -s"));
});

test("fsck.btrfs passes over any option, and btrfs-select-super needs its -s", async () => {
  const [image] = await built("");
  expect(await mustInProcess(["-C0", "-az", image], { program: "fsck.btrfs" })).toBe("");
  expect(await inProcess([image], { program: "btrfs-select-super" })).toMatchObject({
    status: 1,
    stderr: "ERROR: select the copy to keep with -s\n",
  });
});

test("clear-stale is quiet under -q", async () => {
  const [image] = await built("-O quota");
  await ours(`--image ${image} qgroup create 0/999`);
  expect(await ours(`--image ${image} qgroup clear-stale -q`)).toBe("");
  expect(await ours(`--image ${image} qgroup show`)).not.toContain("0/999");
});

test("the rescue commands write to a seed only to mend its superblocks", async () => {
  const [image] = await built(`-r ${plainTree(4)}`);
  await ours(`tune -S1 ${image}`);
  const before = mustRun("cksum", [image]);
  for (const line of ["super-recover -y", "chunk-recover -y", "fix-data-checksum -v"])
    await ours(`rescue ${line} ${image}`);
  for (const line of [
    "fix-device-size",
    "clear-ino-cache",
    "clear-uuid-tree",
    "clear-space-cache v2",
    "fix-data-checksum -m1",
  ]) {
    const stderr = expect.stringMatching(/^ERROR: .* seed.*\n$/);
    expect.soft(await inProcess(`rescue ${line} ${image}`.split(" ")), line).toMatchObject({ status: 1, stderr });
  }
  expect(mustRun("cksum", [image])).toBe(before);
  mustRun("dd", [`of=${image}`, "bs=64k", "seek=1", "conv=notrunc"], { input: "rot" });
  expect((await inProcess(["rescue", "super-recover", "-y", image])).status).toBe(2);
  await ours(`rescue zero-log ${image}`);
  expect(await ours(`inspect dump-super ${image}`)).toContain("SEEDING");
  await ownCheck(image);
});

describeWith(["/sbin/mke2fs"], "convert", () => {
  test("takes --checksum for --csum", async () => {
    const image = blankImage(64 * MiB);
    mustRun("/sbin/mke2fs", ["-q", "-t", "ext4", "-b", "4096", image]);
    await ours(`convert --checksum sha256 ${image}`);
    expect(await ours(`inspect dump-super ${image}`)).toContain("(sha256)");
  });
});

describeWith(["kernel", "reference"], "with the kernel", () => {
  test("an array of images receives", async () => {
    const tree = plainTree(20);
    const [source] = await built(`-r ${tree}/.. -u ro:tree`);
    const stream = `${scratchDirectory()}/stream`;
    await ours(`--image ${source} send -f ${stream} /tree`);
    const images = newImages({ count: 3, mkfs: ["-d", "raid5", "-m", "raid1c3"] });
    await ours(`${on(images)} receive -f ${stream} /`);
    referenceCheck(images);
    whileMounted(images, (top) => {
      expect(manifest(`${top}/tree`)).toEqual(manifest(tree));
      kernelScrub(top);
    });
  });

  test("every kind of operation waits its turn under --enqueue", async () => {
    const [leaving, target, added, later] = [1, 2, 3, 4].map(() => spareDevice());
    const { path, operation } = mounted();
    writeFileSync(`${path}/file`, noise(32 * MiB), { flush: true });
    await ours(`device add ${leaving} ${path}`);
    await ours(`scrub limit -a -l 4M ${path}`);
    expect(await ours(`scrub limit --raw ${path}`)).toMatch(/^ 1 +4194304 /m);
    expect(btrfs(["replace", "start", "-K", "1", target, path]).status).toBe(0);
    const queued = [
      `balance start --enqueue -dusage=0 ${path}`,
      `device add --enqueue ${added} ${path}`,
      `device delete --enqueue --force ${leaving} ${path}`,
      `replace start --enqueue -B 1 ${later} ${path}`,
    ].map(ours);
    await ours(`scrub status ${path}`);
    expect(operation()).toBe("device replace");
    await ours(`scrub limit -a -l 0 ${path}`);
    await Promise.all(queued);
    expect(debian("filesystem", "show", path).match(/\/dev\/loop\d+/g)).toEqual([later, added]);
  });

  test("a scrub is resumed with its options, and reported in any unit", async () => {
    const { path } = mounted();
    writeFileSync(`${path}/file`, noise(24 * MiB));
    // A scrub sees only what is committed, and would otherwise end before it can be cancelled.
    debian("filesystem", "sync", path);
    for (const [options, printed] of [
      ["-BdrR -c2 -n7", /^Scrub device .* done\n[\s\S]*\tcsum_errors: 0$/m],
      ["-Bq", /^$/],
    ]) {
      const slow = inProcess(["scrub", "start", "-B", "--limit", "2M", path]);
      let cancelled = {};
      await until(async () => {
        cancelled = await inProcess(["scrub", "cancel", "-q", path]);
        return cancelled.status === 0;
      });
      expect(cancelled.stdout).toBe("");
      await slow;
      expect(await ours(`scrub resume ${options} ${path}`)).toMatch(printed);
    }
    expect(await ours(`scrub status --raw ${path}`)).toMatch(/^Total to scrub: +\d+$/m);
  });

  test("balance keeps its two forms without a command", async () => {
    const { path } = mounted();
    const stdout = expect.stringMatching(/^Done, had to relocate/);
    expect(await inProcess(["balance", path])).toMatchObject({ stdout, stderr: expect.stringContaining("deprecated") });
    expect(await inProcess(["balance", "--full-balance", path])).toMatchObject({ stdout, stderr: "" });
  });

  test("-q silences what a change says, and -v adds to it", async () => {
    const { path } = mounted();
    await ours(`quota enable ${path}`);
    await ours(`quota rescan -W ${path}`);
    await ours(`qgroup create 1/9 ${path}`);
    for (const line of [
      `subvolume create -q ${path}/a`,
      `subvolume snapshot -q -i 1/9 ${path}/a ${path}/b`,
      `subvolume create -q ${path}/c`,
      `subvolume delete -q ${path}/c`,
      `filesystem mkswapfile -q -s 1M ${path}/swap`,
      `quota rescan -q -w ${path}`,
      `balance start -q -dusage=0 ${path}`,
    ]) {
      expect(await ours(line), line).toBe("");
    }
    expect(theirs(`qgroup show -c ${path}`)).toMatch(/^1\/9 .* 0\/257/m);
    expect(await ours(`subvolume delete -v -C ${path}/a`)).toMatch(/^Transaction commit: after each\n.*\(commit\)/);
    expect(await ours(`filesystem mkswapfile -v -U clear -s 1M ${path}/more`)).toMatch(/^UUID: [0-]{36}\n/);
    expect(await ours(`inspect inode-resolve -v 257 ${path}`)).toMatch(/^inode 257 .*\n.*\/swap\n$/);
    const [{ disk_start }] = (await json(`subvolume find-new ${path} 0`)).extents;
    expect(await ours(`inspect logical-resolve -v ${disk_start} ${path}`)).toMatch(/users: 1\n.*\/swap\n$/);
    expect(await ours(`filesystem df -v --raw ${path}`)).toMatch(
      /^Data:\n {2}bg_reclaim_threshold +\d+%\n[\s\S]*^System:$/m,
    );
  });
});
