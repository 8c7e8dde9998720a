import { spawn } from "node:child_process";
import { closeSync, fstatSync, openSync, readFileSync, readSync, rmSync, writeSync } from "node:fs";
import { setTimeout as pause } from "node:timers/promises";
import { MiB } from "@btrfs-toolbox/core";
import { defer } from "../support/cleanup.ts";
import { attachLoop, blankImage, blankImages, mount } from "../support/kernel.ts";
import { LAUNCHER, mustRun, REFERENCE } from "../support/run.ts";

export const debian = (...args) => mustRun(REFERENCE.btrfs, args);

/** Changes with any byte of the images. */
export const digests = (images) => mustRun("cksum", images);

export function formatted(count, size, options = []) {
  const images = blankImages(count, size);
  mustRun(REFERENCE.mkfs, ["-q", "-K", ...options, ...images]);
  return images;
}

/** A new filesystem, mounted. The status file of its scrubs goes away with it. */
export function mounted(count = 1, options = [], size = 512 * MiB) {
  const images = formatted(count, size, options);
  const found = mount(images);
  const fsid = /uuid: (\S+)/.exec(debian("filesystem", "show", found.path))[1];
  const statusFile = `/var/lib/btrfs/scrub.status.${fsid}`;
  defer(() => rmSync(statusFile, { force: true }));
  const operation = () => readFileSync(`/sys/fs/btrfs/${fsid}/exclusive_operation`, "utf8").trim();
  return { ...found, images, fsid, statusFile, operation };
}

export const spareDevice = (size = 512 * MiB) => attachLoop(blankImage(size)).path;

export async function until(condition) {
  for (const deadline = Date.now() + 30_000; !(await condition()); await pause(5)) {
    if (Date.now() > deadline) throw new Error(`never came true: ${condition}`);
  }
}

/** Our built command, while it runs. */
export function started(args, program = LAUNCHER) {
  const child = spawn(program, args.map(String));
  const result = { stdout: "", stderr: "" };
  for (const name of ["stdout", "stderr"]) child[name].on("data", (bytes) => (result[name] += bytes));
  const ended = new Promise((resolve) =>
    child.on("close", (code, signal) => resolve({ ...result, status: code ?? signal })),
  );
  defer(() => child.kill());
  const send = (signal) => () => {
    child.kill(signal);
    return ended;
  };
  return { ended, interrupt: send("SIGINT"), kill: send("SIGKILL") };
}

/** Where an image holds these bytes. */
export function positionsOf(image, bytes) {
  const fd = openSync(image, "r");
  const window = Buffer.alloc(8 * MiB + bytes.length - 1);
  const found = [];
  for (let at = 0; at < fstatSync(fd).size; at += 8 * MiB) {
    const part = window.subarray(0, readSync(fd, window, 0, window.length, at));
    for (let index = part.indexOf(bytes); index >= 0; index = part.indexOf(bytes, index + 1)) found.push(at + index);
  }
  closeSync(fd);
  return found;
}

export function flipByte(image, position) {
  const fd = openSync(image, "r+");
  const byte = Buffer.alloc(1);
  readSync(fd, byte, 0, 1, position);
  writeSync(fd, Buffer.from([byte[0] ^ 0x10]), 0, 1, position);
  closeSync(fd);
}
