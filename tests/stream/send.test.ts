import { randomBytes } from "node:crypto";
import * as fs from "node:fs";
import { dirname, join } from "node:path";
import { sendFromImage } from "@btrfs-toolbox/stream";
import { expect, test, vi } from "vitest";
import { scratchDirectory } from "../support/cleanup.ts";
import { openForTest } from "../support/engine.ts";
import { inProcess } from "../support/in-process.ts";
import { mount } from "../support/kernel.ts";
import { describeWith } from "../support/needs.ts";
import { LAUNCHER, mustRun, REFERENCE, run } from "../support/run.ts";
import { contentsOf, debian, dumpOf, newImage, newMount, ours } from "./support.ts";

/** Runs a script at the top of a new filesystem. `live` is a subvolume, and `take NAME` snapshots it. */
function prepared(script, image = newImage()) {
  const { path, unmount } = mount(image);
  const start = `btrfs() { ${REFERENCE.btrfs} "$@"; }; take() { btrfs subvolume snapshot -r live $1; }`;
  mustRun("sh", ["-ec", `${start}; btrfs subvolume create live; ${script}`], { cwd: path });
  unmount();
  return image;
}

/** Receives with Debian's tools, and compares the subvolumes with those of the image. Gives where they arrived. */
function expectArrival(image, streams, names) {
  const [source, target] = [mount(image).path, newMount().path];
  debian(["receive", target], Buffer.concat(streams));
  for (const name of names) expect(contentsOf(join(target, name))).toEqual(contentsOf(join(source, name)));
  return target;
}

const count = (lines, op) => lines.filter((line) => line.startsWith(`${op} `)).length;

describeWith(["kernel", "reference", "getfattr"], "send", () => {
  const THREE = `head -c 300000 /dev/urandom >live/f; take 1; echo more >>live/f; take 2; rm live/f; take 3
    btrfs subvolume create stranger; cp --reflink 1/f stranger/g; btrfs subvolume snapshot -r stranger 4; mkdir dir`;
  const CHOICES = [
    "1 2",
    "-e 1 2 3",
    "-c 1 2 3",
    "-p 3 -c 1 4",
    "--no-data -p 1 2",
    "--proto 0 1",
    "--proto 2 -e -p 1 2 3",
  ];

  test("takes every option as Debian's does, mounted and from an image", async () => {
    const image = prepared(THREE);
    const words = (choice, top) =>
      choice
        .split(" ")
        .map((word, index, all) => (word[0] === "-" || all[index - 1] === "--proto" ? word : join(top, word)));
    const computed = [];
    for (const choice of CHOICES) computed.push(await ours(["--image", image, "send", ...words(choice, "/")]));
    const { path } = mount(image);
    const outline = async (stream) => [
      stream[13],
      stream.toString("latin1").split("btrfs-stream").length,
      ...(await dumpOf(stream)).filter((line) => /^(subvol|snapshot|clone|update_extent) /.test(line)),
    ];
    for (const [index, choice] of CHOICES.entries()) {
      const expected = debian(["send", ...words(choice, path)]);
      expect((await ours(["send", ...words(choice, path)])).equals(expected), choice).toBe(true);
      expect(await outline(computed[index]), choice).toEqual(await outline(expected));
    }
  });

  test("refuses what is wrong before it touches its output, and ends quietly at a closed pipe", async () => {
    const image = prepared(`${THREE}; head -c 5000000 /dev/urandom >live/big; take 5`);
    const output = join(scratchDirectory(), "stream");
    const check = async (global, top) => {
      fs.writeFileSync(output, "earlier");
      const refusals = [
        [[join(top, "1"), join(top, "live")], "live is not read-only"],
        [["-p", join(top, "dir"), join(top, "1")], "not a subvolume"],
        [[join(top, "absent")], "No such file or directory"],
        [["-c", join(top, "4"), join(top, "1")], "parent determination failed"],
        [["--proto", "1", "--compressed-data", join(top, "1")], "requires protocol version 2"],
        [["--proto", "7", join(top, "1")], "past the newest"],
      ];
      for (const [args, problem] of refusals) {
        const { status, stderr } = await inProcess([...global, "send", "-f", output, ...args]);
        expect([status, stderr]).toEqual([1, expect.stringMatching(`^ERROR: .*${problem}.*\n$`)]);
      }
      expect(fs.readFileSync(output, "utf8")).toBe("earlier");
      const args = [...global, "send", join(top, "5")];
      expect((await inProcess(args, { columns: 80 })).stderr).toContain("into a terminal");
      expect((await inProcess([...args, "-q", "-f", "/dev/full"])).stderr).toMatch(/^ERROR: .*No space left.*\n$/);
      const piped = run("bash", ["-o", "pipefail", "-c", '"$@" | head -c 12', "-", LAUNCHER, ...args]);
      expect(piped).toMatchObject({ status: 141, stdout: "btrfs-stream", stderr: `At subvol ${join(top, "5")}\n` });
    };
    await check(["--image", image], "/");
    expect((await inProcess(["--image", image, "send", "-f", image, "1"])).stderr).toContain("is the source too");
    await check([], mount(image).path);
  });

  test.each(["1", "2"])("keeps shared extents shared and holes holes, in protocol %s", async (protocol) => {
    const image = prepared(`head -c 1000000 /dev/urandom >live/a; cp --reflink live/a live/b; truncate -s 9M live/a
      take 1; mv live/b live/moved; cp --reflink live/moved live/c; fallocate -p -o 4096 -l 819200 live/a; take 2`);
    const send = (...args) => ours(["--image", image, "send", "--proto", protocol, ...args]);
    const streams = [await send("1"), await send("-p", "1", "2")];
    expect(streams[0].length).toBeLessThan(1_020_000);
    expect(count(await dumpOf(streams[1]), "write")).toBe(0);
    const target = expectArrival(image, streams, ["1", "2"]);
    expect(fs.statSync(join(target, "2/a")).blocks * 512).toBe(245 * 4096 - 819_200);
  });

  test("reads of an incremental follow the change, not the subvolume", async () => {
    const script = "cd live; seq 6000 | xargs touch; cd ..; take 1; echo x >live/3000; take 2";
    const filesystem = await openForTest(prepared(script, newImage(["-n", "4096"])));
    const reads = vi.spyOn(filesystem.volume, "readVerified");
    sendFromImage(filesystem, [Buffer.from("2")], () => {}, { parent: Buffer.from("1") });
    expect(reads.mock.calls.length).toBeLessThan(30);
    sendFromImage(filesystem, [Buffer.from("2")], () => {});
    expect(reads.mock.calls.length).toBeGreaterThan(500);
  });

  test("tells apart inodes that share a number and a generation", async () => {
    const image = prepared(`btrfs subvolume create other; sync -f .
      (cd live; touch kept; mkdir d; mv kept d; ln -s one l; mkfifo x; mkdir e; touch e/f o260-0-0)
      (cd other; touch kept d; ln -s two l; mkdir x e; mv kept x; touch e/f; mv e x)
      take 1; btrfs subvolume snapshot -r other 2`);
    const send = (...args) => ours(["--image", image, "send", ...args]);
    expectArrival(image, [await send("1"), await send("-p", "1", "2")], ["1", "2"]);
  });

  test("gives a new inode the number of a deleted one", async () => {
    const image = prepared(
      "touch live/kept; mkdir live/d; mv live/kept live/d; take 1; mv live/d/kept live; rmdir live/d",
    );
    const { path, unmount } = mount(image);
    fs.renameSync(join(path, "live/kept"), join(fs.mkdirSync(join(path, "live/d"), { recursive: true }), "kept"));
    debian(["subvolume", "snapshot", "-r", join(path, "live"), join(path, "2")]);
    expect(fs.statSync(join(path, "2/d")).ino).toBe(fs.statSync(join(path, "1/d")).ino);
    unmount();
    const send = (...args) => ours(["--image", image, "send", ...args]);
    expectArrival(image, [await send("1"), await send("-p", "1", "2")], ["2"]);
  });
});

describeWith(["kernel", "reference", "getfattr", "btrbk"], "btrbk", () => {
  test("takes snapshots, and makes a full and an incremental backup", () => {
    const [source, target] = [newMount().path, newMount().path];
    const scratch = scratchDirectory();
    const [config, calls] = [join(scratch, "btrbk.conf"), join(scratch, "calls")];
    const settings = ["timestamp_format long-iso", `volume ${source}`, "subvolume live"];
    fs.writeFileSync(config, [...settings, `target ${target}`].join("\n"));
    fs.writeFileSync(join(scratch, "btrfs"), `#!/bin/sh\necho "$*" >>${calls}\nexec ${LAUNCHER} "$@"\n`, {
      mode: 0o755,
    });
    debian(["subvolume", "create", join(source, "live")]);
    for (const name of ["first", "second"]) {
      fs.writeFileSync(join(source, "live", name), randomBytes(100_000));
      const env = { PATH: `${scratch}:${dirname(process.execPath)}:${process.env.PATH}` };
      expect(run("btrbk", ["-c", config, "run"], { env })).toMatchObject({ status: 0, stderr: "" });
    }
    const backups = fs.readdirSync(target);
    expect(backups).toHaveLength(2);
    expect(contentsOf(join(target, backups[1]))).toEqual(contentsOf(join(source, "live")));
    expect(fs.readFileSync(calls, "utf8")).toMatch(/^subvolume snapshot .*^receive .*^send .*-p /ms);
  });
});
