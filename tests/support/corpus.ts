import { closeSync, openSync, readdirSync, readFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { defer, scratchDirectory } from "./cleanup.ts";
import { mustRun } from "./run.ts";

/** Filesystems that Linux wrote, with what btrfs-progs 6.19 prints for them. They are not part of the project. */
export const CORPUS = process.env.BTRFS_CORPUS || undefined;

export const RECORDED_FILESYSTEMS = [
  "mixed-old-features",
  "raid1-xxhash",
  "raid10-blake2-squota",
  "raid6-sha256",
  "single-quota",
];

/** Unpacks an archive of the corpus, and gives the paths of its files in order. */
export function unpack(archive) {
  const directory = scratchDirectory();
  mustRun("tar", ["-xSf", join(CORPUS, archive), "-C", directory, "--no-same-owner"]);
  mustRun("chmod", ["-R", "u+w", directory]);
  return readdirSync(directory)
    .sort()
    .map((name) => join(directory, name));
}

export const recordedDevices = (filesystem) => unpack(`compat/${filesystem}/devices.tar.xz`);

const locksHeld = new Set();

/**
 * The kernel and Debian's tools tell filesystems apart by UUID. Call this before putting a recorded one on a loop
 * device: it waits until no other test process has, and keeps them out until this test ends.
 */
export function reserveRecorded(filesystem) {
  if (locksHeld.has(filesystem)) return;
  const fd = openSync(join(tmpdir(), `btrfs-test-${filesystem}.lock`), "w");
  // The lock belongs to the open file, so it outlives the child that takes it.
  mustRun("flock", ["3"], { stdio: ["ignore", "pipe", "pipe", fd] });
  locksHeld.add(filesystem);
  defer(() => {
    locksHeld.delete(filesystem);
    closeSync(fd);
  });
}

/** A text file of the corpus, unpacked if its name ends in .xz. */
export function recordedText(file) {
  const path = join(CORPUS, file);
  return file.endsWith(".xz") ? mustRun("xz", ["-dc", path]) : readFileSync(path, "utf8");
}

/** The commands of a transcript, each with what it printed and its exit status. */
export function transcript(file) {
  return [...recordedText(file).matchAll(/^\$ (.*)\n([\s\S]*?)^exit (\d+)$/gm)].map(([, command, output, status]) => ({
    command,
    stdout: output.replace(/stderr\| .*\n/g, ""),
    stderr: [...output.matchAll(/stderr\| (.*\n)/g)].map(([, line]) => line).join(""),
    status: Number(status),
  }));
}
