import { spawnSync } from "node:child_process";
import { fileURLToPath } from "node:url";

export const PROJECT = fileURLToPath(new URL("../..", import.meta.url));
export const LAUNCHER = `${PROJECT}bin/btrfs`;

/** Debian's tools, by absolute path: ours may be first on PATH. */
export const REFERENCE = {
  btrfs: "/bin/btrfs",
  convert: "/bin/btrfs-convert",
  image: "/bin/btrfs-image",
  mkfs: "/sbin/mkfs.btrfs",
  tune: "/bin/btrfstune",
};

/** Runs a program to its end. `options` are spawnSync's; `env` adds to the environment. */
export function run(program, args = [], options = {}) {
  const result = spawnSync(program, args.map(String), {
    maxBuffer: 2 ** 30,
    timeout: 200_000,
    ...options,
    env: { ...process.env, TZ: "UTC", LC_ALL: "C", ...options.env },
  });
  if (result.error && result.error.code !== "EPIPE") throw result.error;
  return {
    status: result.status ?? result.signal,
    stdout: result.stdout?.toString() ?? "",
    stderr: result.stderr?.toString() ?? "",
    bytes: result.stdout,
  };
}

/** Gives standard output, or throws with everything that the program said. */
export function mustRun(program, args = [], options = {}) {
  const { status, stdout, stderr } = run(program, args, options);
  if (status !== 0) throw new Error(`${program} ${args.join(" ")} ended with ${status}\n${stdout}${stderr}`);
  return stdout;
}

/** Our built command. */
export const btrfs = (args, options) => run(LAUNCHER, args, options);
export const mustBtrfs = (args, options) => mustRun(LAUNCHER, args, options);
