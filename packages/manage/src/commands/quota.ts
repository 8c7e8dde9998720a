import { CHANGES_IMAGE, command, flag, usageError } from "@btrfs-toolbox/command";
import { BtrfsError, showName } from "@btrfs-toolbox/core";
import type { QuotaState } from "../access/view.ts";
import { editing } from "../cli/changing.ts";
import { filesystemPath, pathOrTop, REPORTS, viewing } from "../cli/reading.ts";
import { report } from "../cli/report.ts";
import { quotasOff } from "../qgroups.ts";

export const enable = command({
  name: "enable",
  summary: "Start counting the space of each subvolume",
  supports: CHANGES_IMAGE,
  operands: { path: filesystemPath },
  options: { simple: flag("s|simple", "charge data only to the subvolume that wrote it, from now on; this is faster") },
  run: ({ path, simple }, context) => editing(context, path, (editor) => editor.setQuota(simple ? "simple" : "full")),
});

export const disable = command({
  name: "disable",
  summary: "Stop counting, and drop every qgroup and limit",
  supports: CHANGES_IMAGE,
  operands: { path: filesystemPath },
  run: ({ path }, context) => editing(context, path, (editor) => editor.setQuota("off")),
});

export const rescan = command({
  name: "rescan",
  summary: "Count every qgroup anew",
  description: "The kernel counts in the background. In an image the counting is over when the command ends.",
  supports: [...CHANGES_IMAGE, "json", "quiet"],
  operands: { path: filesystemPath },
  options: {
    status: flag("s|status", "only tell whether a rescan is running"),
    wait: flag("w|wait", "start one unless one is running, and wait for its end"),
    onlyWait: flag("W|wait-norescan", "wait for the end of a running one"),
  },
  async run({ path, status, wait, onlyWait }, context) {
    if (status && (wait || onlyWait)) throw usageError("--status cannot be combined with waiting");
    if (status) {
      const position = await viewing(context, path, (view) => view.rescanPosition());
      report(context, { running: position !== undefined, currentKey: position }, ({ running }) =>
        running ? `rescan operation running (current key ${position})` : "no rescan operation in progress",
      );
      return;
    }
    if (context.format === "json") throw usageError("quota rescan has JSON output only with --status");
    await editing(context, path, (editor) => {
      if (!onlyWait) {
        const quota = editor.quota();
        if (!quota) throw quotasOff("rescan");
        if (quota.mode === "squota") throw new BtrfsError("unsupported", "simple quotas are never rescanned");
        if (editor.startRescan()) context.info("quota rescan started");
        else if (!wait) throw new BtrfsError("busy", "a quota rescan is already in progress; -w waits for it");
      }
      if (wait || onlyWait) editor.waitForRescan();
    });
  },
});

const MODES = { qgroup: "full accounting", squota: "simplified accounting" } as const;

function describe(quota: QuotaState): string[] {
  const fields = {
    Enabled: "yes",
    Mode: `${quota.mode} (${MODES[quota.mode]})`,
    Inconsistent: quota.inconsistent ? "yes (rescan needed)" : "no",
    "Override limits": quota.overrideLimits === undefined ? undefined : quota.overrideLimits ? "yes" : "no",
    "Drop subtree threshold": quota.dropSubtreeThreshold,
    "Total count": quota.totalCount,
    "Level 0": quota.levelZeroCount,
  };
  return Object.entries(fields).flatMap(([title, value]) =>
    value === undefined ? [] : `  ${`${title}:`.padEnd(25)}${value}`,
  );
}

export const status = command({
  name: "status",
  summary: "Show whether quotas are on, and in what state",
  supports: REPORTS,
  operands: { path: filesystemPath },
  options: { onlyTest: flag("is-enabled", "print nothing, and end with 0 if they are on and 1 if not") },
  async run({ path, onlyTest }, context) {
    const quota = await viewing(context, path, (view) => view.quota());
    if (onlyTest) return quota ? 0 : 1;
    const title = `Quotas on ${showName(pathOrTop(context, path))}:`;
    report(context, { enabled: quota !== undefined, ...quota }, () => [
      title,
      ...(quota ? describe(quota) : ["  Enabled: no"]),
    ]);
    return 0;
  },
});
