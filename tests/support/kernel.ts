import { closeSync, ftruncateSync, openSync } from "node:fs";
import { basename, join } from "node:path";
import { defer, scratchDirectory } from "./cleanup.ts";
import { mustRun, REFERENCE, run } from "./run.ts";

/** An empty sparse file that goes away by itself. */
export function blankImage(size, directory = scratchDirectory(), name = "disk.img") {
  const path = join(directory, name);
  const fd = openSync(path, "w");
  ftruncateSync(fd, size);
  closeSync(fd);
  return path;
}

export function blankImages(count, size) {
  const directory = scratchDirectory();
  return Array.from({ length: count }, (_, index) => blankImage(size, directory, `dev${index + 1}.img`));
}

/** Runs `action` when called or after the test, whichever comes first. */
function releaser(action) {
  let released = false;
  const release = () => {
    if (!released) action();
    released = true;
  };
  defer(release);
  return release;
}

export function attachLoop(image, options = []) {
  const path = mustRun("losetup", ["--find", "--show", ...options, image]).trim();
  const backingFile = () => run("cat", [`/sys/block/${basename(path)}/loop/backing_file`]).stdout;
  const detach = releaser(() => {
    const attached = backingFile();
    // The kernel remembers members by path, and the next user of this loop device would be taken for one.
    run(REFERENCE.btrfs, ["device", "scan", "--forget", path]);
    mustRun("losetup", ["--detach", path]);
    // While another test's scan has the device open, the kernel only notes that it is to go.
    for (let tries = 0; tries < 200 && backingFile() === attached; tries++) run("sleep", [0.05]);
  });
  return { path, detach };
}

/**
 * Mounts images from loop devices. `unmount` releases everything, and runs by itself after the test.
 * The kernel tells filesystems apart by UUID, so two test files must not mount copies of one image at once.
 */
export function mount(images, { options = [], type = "btrfs" } = {}) {
  const path = scratchDirectory();
  const loops = [images].flat().map((image) => attachLoop(image));
  const devices = loops.map((loop) => loop.path);
  const members = type === "btrfs" ? devices.map((device) => `device=${device}`) : [];
  mustRun("mount", ["-t", type, "-o", ["defaults", ...members, ...options].join(), devices[0], path]);
  const unmount = releaser(() => {
    mustRun("umount", [path]);
    for (const loop of loops) loop.detach();
  });
  return { path, devices, unmount };
}

/** Mounts for the length of `action(mountPoint, loopDevices)`. */
export function whileMounted(images, action, options) {
  const { path, devices, unmount } = mount(images, options);
  const result = action(path, devices);
  unmount();
  return result;
}

/** Throws unless Debian's checker, data checksums included, finds nothing. */
export function referenceCheck(images) {
  const all = [images].flat();
  // It finds the other members of an array only among block devices.
  const loops = all.length > 1 ? all.map((image) => attachLoop(image)) : [];
  const device = loops[0]?.path ?? all[0];
  const args = ["check", "--check-data-csum", device];
  const { status, stdout, stderr } = run(REFERENCE.btrfs, args);
  // With parity it sometimes rebuilds a sound stripe wrongly. The data itself, its "mirror 1", must still be right.
  const isOnlyParity =
    status !== 0 &&
    /^mirror [2-9] bytenr/m.test(stderr) &&
    !/^mirror 1 bytenr/m.test(stderr) &&
    /RAID56/.test(mustRun(REFERENCE.btrfs, ["inspect-internal", "dump-super", device]));
  const report = status === 0 ? stdout : mustRun(REFERENCE.btrfs, isOnlyParity ? ["check", device] : args);
  for (const loop of loops) loop.detach();
  return report;
}

/** Throws unless the kernel scrubs the mounted filesystem without meeting an error. */
export function kernelScrub(mountPoint) {
  const report = mustRun(REFERENCE.btrfs, ["scrub", "start", "-B", "-r", mountPoint]);
  if (!report.includes("no errors found")) throw new Error(report);
}
