import { setTimeout as pause } from "node:timers/promises";
import { type Context, command, flag, formatTime, optional, path, refuseImageOptions } from "@btrfs-toolbox/command";
import { withBtrfs } from "@btrfs-toolbox/linux";
import { findMember } from "../device/rules.ts";
import { MountedVolumes } from "../mounted-volumes.ts";
import { cancelReplace, type ReplaceStatus, replaceStatus } from "../replace/mounted.ts";
import type { Replacement } from "../volumes.ts";
import { INHERITED_PATH, launch } from "./background.ts";
import { newDevice, noDiscard, overwrite } from "./device-change.ts";
import { enqueue, stoppedByInterrupt, withVolumes } from "./shared.ts";

async function startInBackground(context: Context, volumes: MountedVolumes, replacement: Replacement): Promise<number> {
  const { handle } = volumes;
  const target = await volumes.prepareReplacement(replacement, context.job);
  const options = ["--enqueue", replacement.avoidSource ? "-BKr" : "-BK"];
  const args = ["replace", "start", ...options, String(replacement.devid), target.toString(), INHERITED_PATH];
  const { status } = await launch(context, handle, args, () => replaceStatus(handle).state === "STARTED");
  return status;
}

export const start = command({
  name: "start",
  summary: "Copy a device to another, which then takes its place",
  description: `What a missing or failing device held is rebuilt from mirrors or parity; name a missing one by its id.
The target must be at least as large. To use the rest of a larger one, resize the filesystem afterwards.
On a mounted filesystem the copying goes on in the background, unless -B is given.`,
  usage: ["[options] <srcdev>|<devid> <targetdev> <path>"],
  supports: ["image", "dry-run", "undo-file"],
  operands: { source: path, target: path, path: optional(path) },
  options: {
    avoidSource: flag("r", "read from the old device only what no other has"),
    overwrite,
    foreground: flag("B", "stay in the foreground"),
    enqueue,
    noDiscard,
  },
  run({ source, target, avoidSource, overwrite, noDiscard, foreground, ...where }, context) {
    refuseImageOptions(context);
    return withVolumes(context, where, async (volumes) => {
      const { devid } = await findMember(volumes, source, "cannot replace");
      const replacement = { devid, target: newDevice(context, target, overwrite, noDiscard), avoidSource };
      if (!(volumes instanceof MountedVolumes)) await volumes.replaceDevice(replacement, context.job);
      else if (foreground) await stoppedByInterrupt(context, (job) => volumes.replaceDevice(replacement, job));
      else return await startInBackground(context, volumes, replacement);
      return 0;
    });
  },
});

function describeStatus(status: ReplaceStatus): string {
  const { state, perMille, writeErrors, uncorrectableReadErrors } = status;
  if (state === "NEVER_STARTED") return "Never started";
  const done = `${(perMille / 10).toFixed(1)}%`;
  const [started, stopped] = [status.timeStarted, status.timeStopped].map((time) => formatTime(time, "%e.%b %T"));
  const ended = `Started on ${started}, ${state.toLowerCase()} on ${stopped}${state === "FINISHED" ? "" : ` at ${done}`}`;
  const errors = `${writeErrors} write errs, ${uncorrectableReadErrors} uncorr. read errs`;
  return `${state === "STARTED" ? `${done} done` : ended}, ${errors}`;
}

function statusJson(status: ReplaceStatus): object {
  return {
    state: status.state.toLowerCase().replace("_", " "),
    percent: status.perMille / 10,
    started: status.timeStarted || undefined,
    stopped: status.timeStopped || undefined,
    write_errors: status.writeErrors,
    uncorrectable_read_errors: status.uncorrectableReadErrors,
  };
}

export const status = command({
  name: "status",
  summary: "Follow a replacement, or show how the last one ended",
  supports: ["json"],
  operands: { path },
  options: { once: flag("1", "show the state once, and do not wait for the end") },
  run: ({ path, once }, context) =>
    withBtrfs(path, async (handle) => {
      let found = replaceStatus(handle);
      let width = 0;
      while (found.state === "STARTED" && !once && context.format === "text") {
        const line = describeStatus(found).padEnd(width);
        width = line.length;
        context.write(`${line}\r`);
        context.flush();
        await pause(1000);
        found = replaceStatus(handle);
      }
      context.report(statusJson(found), () => describeStatus(found).padEnd(width));
    }),
});

export const cancel = command({
  name: "cancel",
  summary: "Give up a replacement that is running",
  description: "The status is 2 when there is none.",
  operands: { path },
  run: ({ path }, context) =>
    withBtrfs(path, (handle) => {
      if (cancelReplace(handle)) return 0;
      context.print(`INFO: ioctl(DEV_REPLACE_CANCEL)"${handle.name}": not started`);
      return 2;
    }),
});
