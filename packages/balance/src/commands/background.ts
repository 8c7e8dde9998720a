// Node cannot fork, so a run in the background is the same program, started again to work in the foreground.
import { spawn } from "node:child_process";
import { setTimeout as pause } from "node:timers/promises";
import type { Context } from "@btrfs-toolbox/command";
import { BtrfsError } from "@btrfs-toolbox/core";
import type { BtrfsHandle } from "@btrfs-toolbox/linux";

/** The filesystem, as the other process finds it. Its own path might not survive a command line. */
export const INHERITED_PATH = "/proc/self/fd/3";

export interface Launch {
  readonly pid: number;
  /** Not 0 when the run failed before it was under way. What it said has been passed on. */
  readonly status: number;
}

/** Runs `btrfs -q ARGS` in a session of its own, and waits until it has ended or `isUnderWay`. */
export async function launch(
  context: Context,
  handle: BtrfsHandle,
  args: readonly string[],
  isUnderWay: () => boolean,
  successes: readonly number[] = [],
): Promise<Launch> {
  const child = spawn(process.execPath, [process.argv[1] as string, "-q", ...args], {
    cwd: "/",
    detached: true,
    stdio: ["ignore", "ignore", "pipe", handle.fd],
  });
  let said = "";
  let status: number | undefined;
  let failure: Error | undefined;
  child.stderr?.on("data", (bytes: Buffer) => {
    said += bytes;
  });
  child.on("error", (error) => {
    failure = error;
  });
  child.on("close", (code) => {
    status = successes.includes(code ?? 1) ? 0 : (code ?? 1);
  });
  try {
    while (status === undefined && !failure && !isUnderWay()) await pause(20);
  } finally {
    child.stderr?.destroy();
    child.unref();
  }
  if (failure) throw new BtrfsError("io", `cannot start a process in the background: ${failure.message}`);
  if (status) context.note(said.trimEnd().replaceAll(INHERITED_PATH, handle.name));
  return { pid: child.pid as number, status: status ?? 0 };
}
