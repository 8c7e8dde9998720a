import { chmodSync, statSync } from "node:fs";
import { MiB } from "@btrfs-toolbox/core";
import { expect, test } from "vitest";
import { scratchDirectory } from "../support/cleanup.ts";
import { mustInProcess } from "../support/in-process.ts";
import { blankImage, whileMounted } from "../support/kernel.ts";
import { manifest } from "../support/manifest.ts";
import { describeWith } from "../support/needs.ts";
import { noise } from "../support/random.ts";
import { mustRun, REFERENCE } from "../support/run.ts";
import { aged, check, judge, judgeDegraded, mustOn, on } from "./aged.ts";
import { debian, digests, flipByte, formatted, positionsOf } from "./support.ts";

const spare = (size, name = "new.img") => blankImage(size, scratchDirectory(), name);
const refusal = (message) => ({ status: 1, stderr: expect.stringMatching(message) });

describeWith(["kernel", "reference"], "devices of an image", () => {
  test("a filesystem moves to another device, after a dry run that changes nothing", async () => {
    const { images, contents } = aged(1, 200 * MiB, [], { bulk: 10 });
    const [first] = images;
    const second = spare(150 * MiB);
    const before = digests([first, second]);
    await mustOn(images, "--dry-run", "device", "add", second);
    expect(await on(images, "device", "add", "-f", first)).toMatchObject(refusal("a device of this filesystem"));
    expect(await on(images, "device", "add", formatted(1, 120 * MiB)[0])).toMatchObject(refusal("a btrfs filesystem"));
    expect(await on(images, "device", "remove", "1")).toMatchObject(refusal("only writeable device"));
    expect(digests([first, second])).toBe(before);
    await mustOn(images, "device", "add", second, "/");
    await judge([first, second], contents);
    const added = digests([first, second]);
    await mustOn([first, second], "--dry-run", "device", "remove", first);
    expect(digests([first, second])).toBe(added);
    await mustOn([first, second], "device", "remove", first);
    await judge([second], contents);
    expect(await on([first], "scrub", "start")).toMatchObject(refusal("not a btrfs filesystem"));
  });

  test("a seed sprouts and stays as it is, and its data moves when it is removed", async () => {
    const {
      images: [seed],
      contents,
    } = aged(1, 160 * MiB);
    mustRun(REFERENCE.tune, ["-S", "1", seed]);
    chmodSync(seed, 0o444);
    const before = digests([seed]);
    const sprout = spare(200 * MiB);
    await mustOn([seed], "device", "add", sprout);
    // The kernel's scrub takes a seed's blocks for foreign ones, also in a sprout of its own making.
    await check([sprout, seed]);
    whileMounted([sprout, seed], (top) => expect(manifest(top)).toEqual(contents));
    await mustOn([seed, sprout], "scrub", "start");
    await mustOn([seed, sprout], "device", "remove", seed);
    await judge([sprout], contents);
    expect(digests([seed])).toBe(before);
  });

  test.each([
    ["raid1", 2],
    ["raid5", 3],
    ["raid6", 4],
  ])("a member of %s is replaced, and a lost one rebuilt and removed", async (profile, count) => {
    const { images, contents } = aged(count, 160 * MiB, ["-d", profile, "-m", profile], { files: 60 });
    const [a, b, c] = ["a", "b", "c"].map((name) => spare(160 * MiB, name));
    const rest = images.slice(2);
    await mustOn(images, "replace", "start", ...(count > 3 ? ["-r"] : []), images[0], a);
    await mustOn([a, ...rest], "replace", "start", "2", b);
    // Both new members are needed now, and the parity on them.
    judgeDegraded(count > 2 ? [a, b, ...rest.slice(1)] : [b], contents);
    await judge([a, b, ...rest], contents);
    await mustOn([b, ...rest], "device", "add", c);
    await mustOn([b, c, ...rest], "device", "remove", "missing");
    judgeDegraded([c, ...rest], contents);
    expect((await judge([b, c, ...rest], contents)).toLowerCase().match(/(?<=^(data|metadata|system), )\w+/gm)).toEqual(
      [profile, profile, profile],
    );
  });

  test("what cannot work is refused first, and damage does not stop a replacement", async () => {
    const { images } = aged(2, 160 * MiB, ["-d", "raid0"], { files: 20 });
    const target = spare(160 * MiB);
    const before = digests([...images, target]);
    expect(await on(images, "device", "remove", "2")).toMatchObject(
      refusal("devid 2: unable to go below two devices on raid1"),
    );
    expect(await on([images[0]], "replace", "start", "2", target)).toMatchObject(
      refusal("cannot be read without device 2"),
    );
    expect(await on(images, "replace", "start", "2", spare(100 * MiB))).toMatchObject(refusal("required 167772160"));
    expect(await on(images, "replace", "start", "-f", "2", images[1])).toMatchObject(
      refusal("a device of this filesystem"),
    );
    expect(digests([...images, target])).toBe(before);
    for (const image of images)
      for (const at of positionsOf(image, noise(MiB + 64, 201).subarray(MiB))) flipByte(image, at);
    expect(await on(images, "replace", "start", "2", target)).toMatchObject({
      status: 0,
      stderr: expect.stringContaining("no good copy"),
    });
    expect(await on([images[0], target], "scrub", "start")).toMatchObject({ status: 3 });
  });
});

describeWith(["kernel", "reference", "sfdisk"], "resize of an image", () => {
  test("it grows, shrinks and packs, and the file follows", async () => {
    const { images, contents } = aged(1, 400 * MiB, [], { bulk: 40 });
    const [image] = images;
    expect(await mustInProcess(["filesystem", "resize", "--offline", "+100M", image])).toBe(
      "Resize from 400.00MiB to 500.00MiB\n",
    );
    expect(await mustOn(images, "filesystem", "resize", "-240M")).toBe(
      `Resize device id 1 (${image}) from 500.00MiB to 260.00MiB\n`,
    );
    expect(statSync(image).size).toBe(260 * MiB);
    await judge(images, contents);
    const before = digests(images);
    expect(await on(images, "filesystem", "resize", "60M")).toMatchObject(
      refusal(/not enough room; \d+\.00MiB is missing/),
    );
    const dry = await mustOn(images, "--dry-run", "filesystem", "resize", "min");
    expect(digests(images)).toBe(before);
    expect(await mustOn(images, "filesystem", "resize", "min")).toBe(dry);
    // 64 MiB of data, and two copies of the trees with their reserve.
    expect(statSync(image).size).toBeLessThan(120 * MiB);
    await judge(images, contents, 0);
    mustRun("truncate", ["-s", "300M", image]);
    await mustOn(images, "filesystem", "resize", "max");
    expect(debian("inspect-internal", "dump-super", image)).toMatch(/^total_bytes\s+314572800$/m);
    await judge(images, contents);
  });

  test("in a partition, the table and the file stay", async () => {
    const {
      images: [image],
      contents,
    } = aged(1, 200 * MiB, [], { files: 20 });
    const disk = spare(202 * MiB);
    mustRun("sfdisk", ["-q", disk], { input: "label: gpt\nstart=2048,size=409600\n" });
    mustRun("dd", [`if=${image}`, `of=${disk}`, "bs=1M", "seek=1", "conv=notrunc,sparse"]);
    const table = mustRun("sfdisk", ["-d", disk]);
    expect(await on([disk], "filesystem", "resize", "+1M")).toMatchObject(refusal("1.00MiB is missing"));
    await mustOn([disk], "filesystem", "resize", "min");
    expect([mustRun("sfdisk", ["-d", disk]), statSync(disk).size]).toEqual([table, 202 * MiB]);
    mustRun("dd", [`if=${disk}`, `of=${image}`, "bs=1M", "skip=1", "count=200", "conv=sparse"]);
    await judge([image], contents, 0);
  });
});
