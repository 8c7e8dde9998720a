import { linkSync, readFileSync, statSync, symlinkSync, unlinkSync } from "node:fs";
import { join } from "node:path";
import { simulateAbsence } from "@btrfs-toolbox/linux";
import { expect, test } from "vitest";
import { defer, scratchDirectory } from "../../../tests/support/cleanup.ts";
import { attachLoop, blankImage, blankImages, mount } from "../../../tests/support/kernel.ts";
import { describeWith } from "../../../tests/support/needs.ts";
import { mustRun, REFERENCE } from "../../../tests/support/run.ts";
import { findMount, isRotational, listCandidateDevices, openDevice } from "./index.ts";

const MiB = 2 ** 20;

function open(path, options = { writable: true }) {
  const device = openDevice(path, options);
  defer(() => device.close());
  return device;
}

function expectBusy(path, message) {
  expect(() => open(path)).toThrow(expect.objectContaining({ code: "busy", message: `${path} is ${message}` }));
}

function expectDiscard(device, image) {
  device.write(Buffer.alloc(MiB, 1), 0);
  device.flush();
  device.discard(4096, MiB - 8192);
  expect(statSync(image).blocks * 512).toBeLessThan(MiB / 2);
  expect([4095, 4096, MiB - 4097, MiB - 4096].map((at) => readFileSync(image)[at])).toEqual([1, 0, 0, 1]);
}

function withoutKoffi() {
  simulateAbsence(true);
  defer(() => simulateAbsence(false));
}

test.each([false, true])("refuses what is no image (writable: %s)", (writable) => {
  const directory = scratchDirectory();
  mustRun("mkfifo", [join(directory, "pipe")]);
  expect(() => open(directory, { writable })).toThrow("is a directory, not an image file or a block device");
  expect(() => open(join(directory, "pipe"), { writable })).toThrow("is a pipe");
  expect(() => open(join(directory, "a\nb"), { writable })).toThrow("a\\nb: No such file or directory");
});

test("creates an image, and never empties one", () => {
  const path = Buffer.concat([Buffer.from(`${scratchDirectory()}/`), Buffer.from([0xff])]);
  const device = open(path, { writable: true, create: true });
  device.resize(MiB);
  device.close();
  expect(open(path, { writable: true, create: true }).size).toBe(MiB);
});

test("admits one writer at a time, by any name, and any reader", () => {
  const image = blankImage(MiB);
  symlinkSync(image, `${image}.link`);
  const first = open(image);
  expectBusy(`${image}.link`, "busy: another command has it open for writing");
  expect(open(image, {}).size).toBe(MiB);
  first.close();
  expect(open(image).size).toBe(MiB);
});

test("discarding punches a hole in an image", () => {
  const image = blankImage(MiB);
  expectDiscard(open(image), image);
});

test("works without koffi, and warns once", () => {
  withoutKoffi();
  const warnings = [];
  const options = { writable: true, onWarning: (message) => warnings.push(message) };
  for (const image of blankImages(2, MiB)) expect(open(image, options).discard).toBeUndefined();
  expect(warnings).toEqual([expect.stringContaining("cannot be locked without koffi")]);
});

describeWith(["kernel", "reference", "/sbin/mkfs.ext4", "/sbin/sfdisk"], "with the kernel", () => {
  test("a block device is listed, measured, held exclusively and discarded", () => {
    const image = blankImage(MiB);
    const { path } = attachLoop(image);
    const device = open(path);
    expect(listCandidateDevices()).toContain(path);
    expect(device.size).toBe(MiB);
    expect(isRotational(device)).toBe(mustRun("lsblk", ["-ndo", "ROTA", path]).trim() === "1");
    expectBusy(path, "busy: something else is using it; release it first");
    expectBusy(image, `busy: something else is using it through ${path}; release it first`);
    expectDiscard(device, image);
  });

  test("a loop device is refused while its image is being written", () => {
    const image = blankImage(MiB);
    const { path } = attachLoop(image);
    open(image);
    expectBusy(path, "busy: another command has it open for writing");
  });

  test("a read-only device is refused", () => {
    const { path } = attachLoop(blankImage(MiB), ["--read-only"]);
    expect(() => open(path)).toThrow(/read-only/i);
  });

  test("every member of a mounted btrfs is refused, with or without koffi, until it is unmounted", () => {
    const images = blankImages(2, 128 * MiB);
    mustRun(REFERENCE.mkfs, ["-q", ...images]);
    const { path, devices, unmount } = mount(images);
    withoutKoffi();
    for (const absent of [true, false]) {
      simulateAbsence(absent);
      for (const [index, device] of devices.entries()) {
        expectBusy(device, `mounted on ${path}; unmount it first`);
        expectBusy(images[index], `mounted on ${path} through ${device}; unmount it first`);
      }
    }
    expect(findMount(images[1])).toEqual({ kind: "mounted", mountPoint: Buffer.from(path), through: devices[1] });
    expect(open(images[0], {}).size).toBe(128 * MiB);
    unmount();
    expect(findMount(images[1])).toBeUndefined();
    expect(open(images[1]).size).toBe(128 * MiB);
  });

  test("a mounted image is known under another name, and through another loop device", () => {
    const image = blankImage(8 * MiB);
    mustRun("/sbin/mkfs.ext4", ["-q", image]);
    const { path, devices } = mount(image, { type: "ext4" });
    linkSync(image, `${image}.link`);
    unlinkSync(image);
    for (const alias of [`${image}.link`, attachLoop(`${image}.link`).path]) {
      expectBusy(alias, `mounted on ${path} through ${devices[0]}; unmount it first`);
    }
  });

  test("a mounted partition takes its disk and image, and leaves its neighbour", () => {
    const image = blankImage(20 * MiB);
    mustRun("/sbin/sfdisk", ["-q", image], { input: ",8M\n,8M\n" });
    const disk = attachLoop(image, ["--partscan"]).path;
    mustRun("partx", ["--update", disk]);
    mustRun("/sbin/mkfs.ext4", ["-q", `${disk}p1`]);
    const path = join(scratchDirectory(), "a b");
    mustRun("mount", ["--mkdir", `${disk}p1`, path]);
    defer(() => mustRun("umount", [path]));
    for (const whole of [image, disk]) expectBusy(whole, `mounted on ${path} through ${disk}p1; unmount it first`);
    expect(open(`${disk}p2`).size).toBe(8 * MiB);
  });

  test("swap is refused", () => {
    const image = blankImage(MiB);
    const { path } = attachLoop(image);
    mustRun("/sbin/mkswap", [path]);
    mustRun("/sbin/swapon", [path]);
    defer(() => mustRun("/sbin/swapoff", [path]));
    expectBusy(path, "in use as swap; run swapoff first");
    expectBusy(image, `in use as swap through ${path}; run swapoff first`);
  });
});
