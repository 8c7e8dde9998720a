import { command, flag, path } from "@btrfs-toolbox/command";
import { BtrfsError } from "@btrfs-toolbox/core";
import { filesystemInfo, readSysfs, withBtrfs, writeSysfs } from "@btrfs-toolbox/linux";
import { filesystemPath, viewing } from "../cli/reading.ts";

export const sync = command({
  name: "sync",
  summary: "Write out everything, and start cleaning up deleted subvolumes",
  supports: ["image"],
  operands: { path: filesystemPath },
  run: ({ path }, context) => viewing(context, path, (view) => view.sync(), { files: true }),
});

/** A figure that has no title here is shown under the kernel's name for it. */
const TITLES: Readonly<Record<string, readonly [title: string, unit: string]>> = {
  commits: ["Total commits:", ""],
  last_commit_ms: ["Last commit duration:", "ms"],
  max_commit_ms: ["Max commit duration:", "ms"],
  total_commit_ms: ["Total time spent in commit:", "ms"],
};

export const commitStats = command({
  name: "commit-stats",
  summary: "Show how many commits there were since mounting, and how long they took",
  supports: ["json"],
  operands: { path },
  options: { reset: flag("z|reset", "set the longest duration to zero after showing it") },
  run: ({ path, reset }, context) =>
    withBtrfs(
      path,
      (handle) => {
        const text = readSysfs(handle, "commit_stats");
        if (text === undefined) throw new BtrfsError("unsupported", "this kernel keeps no figures on commits");
        const figures = Array.from(
          text.matchAll(/^(\w+) (\d+)$/gm),
          ([, key = "", value = ""]) => [key, BigInt(value)] as const,
        );
        const uuid = filesystemInfo(handle).fsid;
        const lines = figures.map(([key, value]) => {
          const [title, unit] = TITLES[key] ?? [key, ""];
          return `  ${title.padEnd(28)}${String(value).padStart(8)}${unit}`;
        });
        context.report({ uuid, ...Object.fromEntries(figures) }, () => [
          `UUID: ${uuid}`,
          "Commit stats since mount:",
          ...lines,
        ]);
        if (!reset) return;
        writeSysfs(handle, "commit_stats", "0");
        context.info("NOTE: Max commit duration has been reset");
      },
      { files: true },
    ),
});
