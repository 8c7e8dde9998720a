// A scrub by the kernel: one ioctl for each device, all at once.
import { setTimeout as pause } from "node:timers/promises";
import {
  BtrfsError,
  errnoOf,
  GLOBAL_RESERVE_FLAG,
  hasFlag,
  type JobOptions,
  profileOf,
  sum,
  U64_MAX,
} from "@btrfs-toolbox/core";
import {
  type BtrfsHandle,
  filesystemInfo,
  type IoPriority,
  ioctlAtPriority,
  readSysfs,
  SCRUB_READ_ONLY,
  ScrubArguments,
  type ScrubCounters,
  spaceInfo,
  VolumeIoctl,
  writeSysfs,
} from "@btrfs-toolbox/linux";
import { supervise } from "../kernel-job.ts";
import type { MemberDevice } from "../volumes.ts";
import { addCounters, bytesScrubbed, noCounts, nowInSeconds, type ScrubRecord } from "./record.ts";
import { askLiveRecords, readRecords, serveLiveRecords, writeRecords } from "./status-file.ts";

const SAVE_MS = 5000;
const WIND_UP_MS = 3000;

/** Undefined when the device is not being scrubbed. */
export function liveCounters(handle: BtrfsHandle, devid: bigint): ScrubCounters | undefined {
  const argument = ScrubArguments.encode({ devid });
  try {
    VolumeIoctl.SCRUB_PROGRESS.call(handle.fd, argument, `cannot query the scrub of '${handle.name}'`);
  } catch (error) {
    if (errnoOf(error) === "ENOTCONN" || errnoOf(error) === "ENODEV") return undefined;
    throw error;
  }
  return ScrubArguments.get.progress(argument);
}

function stopScrub(handle: BtrfsHandle): void {
  VolumeIoctl.SCRUB_CANCEL.call(handle.fd, 0, `scrub cancel failed on ${handle.name}`);
}

/** Also waits a moment for the scrubbing process to record where it stopped. Fails with ENOTCONN when none runs. */
export async function cancelScrub(handle: BtrfsHandle): Promise<void> {
  stopScrub(handle);
  const { fsid } = filesystemInfo(handle);
  for (const until = Date.now() + WIND_UP_MS; Date.now() < until && (await askLiveRecords(fsid)); ) await pause(20);
}

const limitFile = (devid: bigint): string => `devinfo/${devid}/scrub_speed_max`;

/** Bytes a second, or 0 for no limit. */
export function scrubLimit(handle: BtrfsHandle, devid: bigint): number {
  return Number(readSysfs(handle, limitFile(devid)) ?? 0);
}

export function setScrubLimit(handle: BtrfsHandle, devid: bigint, limit: number): void {
  writeSysfs(handle, limitFile(devid), String(limit));
}

/** Every copy of what is in use. */
export function bytesToScrub(handle: BtrfsHandle): number {
  return sum(spaceInfo(handle), ({ flags, usedBytes }) =>
    hasFlag(flags, GLOBAL_RESERVE_FLAG) ? 0 : usedBytes * (profileOf(flags)?.copies ?? 1),
  );
}

export interface ScrubTask {
  readonly device: MemberDevice;
  /** The part that was done before, for a scrub that is resumed. */
  readonly earlier?: ScrubRecord;
}

/** What there is to do on these devices. Unless forced, it is refused while a scrub runs. */
export async function scrubTasks(
  handle: BtrfsHandle,
  devices: readonly MemberDevice[],
  { resume, force }: { readonly resume: boolean; readonly force: boolean },
): Promise<ScrubTask[]> {
  const { fsid } = filesystemInfo(handle);
  if (!force && (devices.some(({ devid }) => liveCounters(handle, devid)) || (await askLiveRecords(fsid)))) {
    throw new BtrfsError("busy", `Scrub is already running on ${handle.name}; see 'btrfs scrub status' and 'cancel'`);
  }
  const present = devices.filter(({ name }) => name !== undefined);
  if (!resume) return present.map((device) => ({ device }));
  const unfinished = readRecords(fsid).filter(({ canceled, finished }) => canceled || !finished);
  return present.flatMap((device) =>
    unfinished.filter(({ devid }) => devid === device.devid).map((earlier) => ({ device, earlier })),
  );
}

export interface ScrubSettings {
  readonly readOnly: boolean;
  readonly priority: IoPriority;
  /** Bytes a second for each device, while the scrub lasts. */
  readonly limit?: number;
}

class DeviceRun {
  failure: BtrfsError | undefined;
  private counters: ScrubCounters | undefined;
  private ending: { readonly time: number; readonly canceled: boolean } | undefined;

  constructor(
    private readonly handle: BtrfsHandle,
    private readonly task: ScrubTask,
    private readonly began: number,
  ) {}

  get record(): ScrubRecord {
    const { handle, task, began, ending } = this;
    const { device, earlier } = task;
    if (!ending) this.counters = liveCounters(handle, device.devid) ?? this.counters;
    const counters = addCounters([earlier?.counters ?? noCounts(), this.counters ?? noCounts()]);
    counters.last_physical = Math.max(counters.last_physical, earlier?.counters.last_physical ?? 0);
    return {
      devid: device.devid,
      counters,
      started: earlier?.started ?? began,
      resumed: earlier ? began : 0,
      duration: (earlier?.duration ?? 0) + (ending?.time ?? nowInSeconds()) - began,
      canceled: ending?.canceled ?? false,
      finished: ending !== undefined,
    };
  }

  async run({ readOnly, priority }: ScrubSettings): Promise<void> {
    const { handle, task } = this;
    const { devid, isSeed } = task.device;
    const start = task.earlier?.counters.last_physical ?? 0;
    const flags = readOnly || isSeed ? SCRUB_READ_ONLY : 0n;
    const argument = ScrubArguments.encode({ devid, start, end: U64_MAX, flags });
    const what = `scrubbing ${handle.name} failed for device id ${devid}`;
    let canceled = false;
    try {
      await ioctlAtPriority(priority, handle.fd, VolumeIoctl.SCRUB.request, argument, what);
    } catch (error) {
      if (!(error instanceof BtrfsError)) throw error;
      if (errnoOf(error) !== "ECANCELED") this.failure = error;
      canceled = true;
    }
    this.counters = ScrubArguments.get.progress(argument);
    this.ending = { time: nowInSeconds(), canceled };
  }
}

export interface ScrubOutcome {
  readonly records: ScrubRecord[];
  readonly failures: BtrfsError[];
}

/** Keeps the status file up to date, with what it says of other devices left as it is. */
export async function runScrub(
  handle: BtrfsHandle,
  tasks: readonly ScrubTask[],
  settings: ScrubSettings,
  job: JobOptions,
): Promise<ScrubOutcome> {
  const { fsid } = filesystemInfo(handle);
  const devids = tasks.map(({ device }) => device.devid);
  const others = readRecords(fsid).filter(({ devid }) => !devids.includes(devid));
  const began = nowInSeconds();
  const runs = tasks.map((task) => new DeviceRun(handle, task, began));
  const records = (): ScrubRecord[] => runs.map((run) => run.record);
  let isRecording = true;
  const save = (): void => {
    try {
      if (isRecording) writeRecords(fsid, [...others, ...records()]);
    } catch (error) {
      if (!(error instanceof BtrfsError)) throw error;
      job.onWarning?.(`${error.message}; the state of this scrub is not recorded`);
      isRecording = false;
    }
  };

  const { limit } = settings;
  const oldLimits = limit === undefined ? [] : devids.map((devid) => [devid, scrubLimit(handle, devid)] as const);
  for (const [devid] of oldLimits) setScrubLimit(handle, devid, limit ?? 0);
  save();
  const stopServing = await serveLiveRecords(fsid, () => [...others, ...records()]);
  const timer = setInterval(save, SAVE_MS);
  try {
    const total = bytesToScrub(handle);
    const done = (): number => sum(records(), ({ counters }) => bytesScrubbed(counters));
    await supervise(Promise.all(runs.map((run) => run.run(settings))), job, {
      stop: () => stopScrub(handle),
      progress: () => ({ phase: "scrubbing", unit: "bytes", done: done(), total }),
    });
    save();
  } finally {
    clearInterval(timer);
    for (const [devid, old] of oldLimits) setScrubLimit(handle, devid, old);
    stopServing();
  }
  return { records: records(), failures: runs.flatMap(({ failure }) => failure ?? []) };
}
