import {
  type Context,
  command,
  flag,
  holdImage,
  integer,
  option,
  optional,
  path,
  refuseImageOptions,
  shownAs,
  size,
  usageError,
} from "@btrfs-toolbox/command";
import { type BtrfsError, formatSize, showName, type Uuid } from "@btrfs-toolbox/core";
import { filesystemInfo, setIoPriority } from "@btrfs-toolbox/linux";
import { findMember } from "../device/rules.ts";
import { bytesToScrub, liveCounters, runScrub, type ScrubSettings, scrubLimit, scrubTasks } from "../scrub/mounted.ts";
import { bytesScrubbed, errorsFound, type ScrubRecord } from "../scrub/record.ts";
import { combine, stateOf } from "../scrub/report.ts";
import type { MemberDevice } from "../volumes.ts";
import { INHERITED_PATH, launch } from "./background.ts";
import { perDevice, rawCounters, reportScrub, type Scope, withScope } from "./scrub-shared.ts";
import { isOnImage, stoppedByInterrupt } from "./shared.ts";

const IDLE_CLASS = 3;
const NOTHING_TO_RESUME = 2;
const UNCORRECTABLE = 3;

const OPTIONS = {
  foreground: flag("B", "stay in the foreground, and show the statistics at the end"),
  perDevice,
  readOnly: flag("r", "repair nothing"),
  raw: rawCounters,
  ioClass: option("c", shownAs("CLASS", integer(0, 3)), "I/O class: 1 real time, 2 best effort, 3 idle").default(
    IDLE_CLASS,
  ),
  ioLevel: option("n", shownAs("LEVEL", integer(0, 7)), "I/O priority within the class, 0 being the highest").default(
    0,
  ),
};

interface Request extends ScrubSettings {
  readonly resume: boolean;
  readonly force: boolean;
  readonly foreground: boolean;
  readonly perDevice: boolean;
  readonly raw: boolean;
}

interface Run {
  readonly fsid: Uuid;
  readonly devices: readonly MemberDevice[];
  readonly records: readonly ScrubRecord[];
  readonly failures?: readonly BtrfsError[];
  /** What a scrub that stopped early would have covered. */
  readonly totalBytes?: number;
  readonly details?: object;
  limitOf(devid: bigint): number;
}

function presentDevices(context: Context, devices: readonly MemberDevice[]): MemberDevice[] {
  for (const { devid, name } of devices) if (name === undefined) context.warn(`device ${devid} not present`);
  return devices.filter(({ name }) => name !== undefined);
}

function announce(context: Context, devid: bigint, limit: number): void {
  context.info(`Starting scrub on devid ${devid}${limit ? ` (limit ${formatSize(limit)}/s)` : ""}`);
}

/** Gives the exit status. */
function conclude(context: Context, request: Request, run: Run): number {
  const { fsid, records, failures = [], details } = run;
  const devices = records.map((record) => ({
    ...record,
    device: run.devices.find(({ devid }) => devid === record.devid) as MemberDevice,
    state: stateOf(record, false),
    title: record.canceled ? "canceled" : "done",
    totalBytes: bytesScrubbed(record.counters),
    limits: [run.limitOf(record.devid)],
  }));
  const sum = combine(devices);
  const isDone = sum.state === "finished";
  const whole = { ...sum, totalBytes: isDone ? sum.totalBytes : (run.totalBytes ?? sum.totalBytes) };
  const heading = request.perDevice ? [] : [`scrub ${isDone ? "done" : "canceled"} for ${fsid}`];
  for (const failure of failures) context.error(failure);
  reportScrub(context, { fsid, whole, devices, heading, details }, { ...request, showSize: formatSize });
  if (!isDone) return 1;
  if (sum.counters.uncorrectable_errors > 0) {
    context.error(`there are ${sum.counters.uncorrectable_errors} uncorrectable errors`);
    return UNCORRECTABLE;
  }
  if (errorsFound(sum.counters) + sum.counters.corrected_errors === 0) return 0;
  context.warn(
    `errors detected during scrubbing, ${request.readOnly ? "which a scrub without -r corrects" : "corrected"}`,
  );
  return 0;
}

function backgroundArguments({ devices, isOneDevice }: Scope, request: Request): string[] {
  const { resume, force, readOnly, priority, limit } = request;
  const options = [force && "-f", readOnly && "-r", limit !== undefined && `--limit=${limit}`].filter(
    (word) => word !== false,
  );
  const operand = (isOneDevice && devices[0]?.name) || INHERITED_PATH;
  return [
    "scrub",
    resume ? "resume" : "start",
    "-B",
    `-c${priority.class}`,
    `-n${priority.level}`,
    ...options,
    operand,
  ];
}

async function scrubMounted(context: Context, scope: Scope, shown: string, request: Request): Promise<number> {
  const { handle } = scope.volumes;
  const { fsid } = filesystemInfo(handle);
  const tasks = await scrubTasks(handle, scope.devices, request);
  if (tasks.length === 0) {
    context.info(`scrub: nothing to resume for ${shown}, fsid ${fsid}`);
    return NOTHING_TO_RESUME;
  }
  const devices = presentDevices(context, scope.devices).filter((one) => tasks.some(({ device }) => device === one));
  const limitOf = (devid: bigint): number => request.limit ?? scrubLimit(handle, devid);
  if (!request.foreground) {
    const isUnderWay = (): boolean => devices.some(({ devid }) => liveCounters(handle, devid));
    // What a short scrub finds is for `scrub status` to tell, as with a long one.
    const { pid, status } = await launch(context, handle, backgroundArguments(scope, request), isUnderWay, [
      UNCORRECTABLE,
    ]);
    if (status !== 0) return status;
    const started = `scrub ${request.resume ? "resumed" : "started"} on ${shown}, fsid ${fsid} (pid=${pid})`;
    context.report({ uuid: fsid, pid }, () => started);
  }
  for (const { devid } of devices) announce(context, devid, limitOf(devid));
  if (!request.foreground) return 0;
  const outcome = await stoppedByInterrupt(context, (job) => runScrub(handle, tasks, request, job));
  const totalBytes = scope.isOneDevice ? undefined : bytesToScrub(handle);
  return conclude(context, request, { fsid, devices, limitOf, totalBytes, ...outcome });
}

async function scrubUnmounted(context: Context, path: Buffer | undefined, request: Request): Promise<number> {
  const [{ ImageVolumes }, { scrubImage }] = await Promise.all([
    import("../image-volumes.ts"),
    import("../scrub/image.ts"),
  ]);
  if (context.optionOrder.some((key) => key === "ioClass" || key === "ioLevel")) setIoPriority(request.priority);
  // A dry run's session only reads, so the image need not be writable.
  return await holdImage(
    { ...context, dryRun: request.readOnly },
    { sparesSeeds: true },
    async (filesystem, session) => {
      const volumes = new ImageVolumes(filesystem, session, context);
      const named =
        path && path.toString() !== "/" ? [await findMember(volumes, path, "cannot scrub")] : volumes.members();
      const devices = presentDevices(context, named);
      const limitOf = (): number => request.limit ?? 0;
      for (const { devid } of devices) announce(context, devid, limitOf());
      const devids = devices.map(({ devid }) => devid);
      const { lost, ...outcome } = await scrubImage(filesystem, { ...request, ...context.job, devids });
      for (const name of lost) context.warn(`cannot be repaired: ${name}`);
      const { fsid } = filesystem.superblock;
      return conclude(context, request, { fsid, devices, limitOf, ...outcome, details: { unrepairable: lost } });
    },
  );
}

export const start = command({
  name: "start",
  summary: "Verify every copy of data and metadata, and repair bad ones from good ones",
  description: `A mounted filesystem is scrubbed in the background, unless -B is given. An image is scrubbed in the
foreground, and the files that cannot be repaired are named. Naming a device scrubs that one alone.

The status is 1 when the scrub failed or was stopped, and 3 when there are errors that it could not correct.`,
  usage: ["[options] <path>|<device>"],
  supports: ["json", "quiet", "image", "dry-run", "undo-file"],
  operands: { path: optional(path) },
  options: {
    ...OPTIONS,
    limit: option("limit", size, "bytes a second for each device, during this scrub; 0 for no limit"),
    force: flag("f", "start even though another scrub seems to be running"),
  },
  run({ path, ioClass, ioLevel, ...rest }, context) {
    const readOnly = rest.readOnly || context.dryRun;
    const request = { ...rest, readOnly, resume: false, priority: { class: ioClass, level: ioLevel } };
    if (isOnImage(context)) return scrubUnmounted(context, path, request);
    if (!path) throw usageError("missing <path>; 'scrub start' needs a mount point or a device, or --image");
    refuseImageOptions(context, { rehearses: true });
    return withScope(path, (scope) => scrubMounted(context, scope, showName(path), request));
  },
});

export const resume = command({
  name: "resume",
  summary: "Carry on with a scrub from where it stopped",
  description: "The status is 2 when there is nothing to resume, and otherwise as for start.",
  usage: ["[options] <path>|<device>"],
  supports: ["json", "quiet"],
  operands: { path },
  options: OPTIONS,
  run({ path, ioClass, ioLevel, ...rest }, context) {
    const request = { ...rest, resume: true, force: false, priority: { class: ioClass, level: ioLevel } };
    return withScope(path, (scope) => scrubMounted(context, scope, showName(path), request));
  },
});
