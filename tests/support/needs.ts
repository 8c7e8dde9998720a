import { existsSync, readFileSync } from "node:fs";
import { beforeEach, describe } from "vitest";
import { CORPUS } from "./corpus.ts";
import { REFERENCE, run } from "./run.ts";

const isRoot = () => process.getuid() === 0;
const hasBtrfs = () => readFileSync("/proc/filesystems", "utf8").includes("btrfs") || existsSync("/dev/btrfs-control");

const NEEDS = {
  root: ["root", isRoot],
  kernel: [
    "root, loop devices and btrfs in the kernel",
    () => isRoot() && existsSync("/dev/loop-control") && hasBtrfs(),
  ],
  reference: ["Debian's btrfs-progs", () => existsSync(REFERENCE.btrfs)],
  corpus: ["BTRFS_CORPUS to name the recorded images", () => CORPUS !== undefined],
};

const isInstalled = (need) =>
  need.startsWith("/") ? existsSync(need) : run("sh", ["-c", 'command -v "$0"', need]).status === 0;

/**
 * A `describe` for tests that need more than Node. A need is "root", "kernel", "reference", "corpus", a program's
 * name or an absolute path. Where one is lacking, the tests skip with the reason; under CI they fail.
 */
export function describeWith(needs, title, body) {
  const lacking = needs
    .map((need) => NEEDS[need] ?? [need, () => isInstalled(need)])
    .filter(([, isMet]) => !isMet())
    .map(([description]) => description);
  if (lacking.length === 0) return describe(title, body);
  const reason = `needs ${lacking.join("; ")}`;
  if (!process.env.CI) return describe.skip(`${title} (${reason})`, body);
  return describe(title, () => {
    beforeEach(() => {
      throw new Error(reason);
    });
    body();
  });
}
