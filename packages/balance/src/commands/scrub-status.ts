import { command, flag, longUnits, option, path, size, table, unsigned64, usageError } from "@btrfs-toolbox/command";
import { BtrfsError } from "@btrfs-toolbox/core";
import { deviceInfo, filesystemInfo, withBtrfs } from "@btrfs-toolbox/linux";
import { MountedVolumes } from "../mounted-volumes.ts";
import { bytesToScrub, cancelScrub, liveCounters, scrubLimit, setScrubLimit } from "../scrub/mounted.ts";
import { bytesScrubbed, noCounts } from "../scrub/record.ts";
import { combine, field, stateOf } from "../scrub/report.ts";
import { askLiveRecords, readRecords } from "../scrub/status-file.ts";
import { type DeviceSummary, perDevice, rawCounters, reportScrub, type Scope, withScope } from "./scrub-shared.ts";
import { unlessIdle } from "./shared.ts";

async function summarize({ volumes: { handle }, devices }: Scope): Promise<DeviceSummary[]> {
  const { fsid } = filesystemInfo(handle);
  const live = await askLiveRecords(fsid);
  const records = live ?? readRecords(fsid);
  return devices.map((device) => {
    const { devid } = device;
    const known = {
      device,
      limits: [scrubLimit(handle, devid)],
      totalBytes: deviceInfo(handle, devid)?.bytesUsed ?? 0,
    };
    const record = records.find((one) => one.devid === devid && one.started > 0);
    if (!record) return { ...known, title: "", counters: noCounts(), started: 0, resumed: 0, duration: 0 };
    const state = stateOf(record, !record.finished && (live ?? liveCounters(handle, devid)) !== undefined);
    // Until the end, all that is known of a device is what its chunks take.
    const totalBytes = state === "finished" ? bytesScrubbed(record.counters) : known.totalBytes;
    return { ...known, ...record, state, totalBytes, title: record.finished ? "history" : "status" };
  });
}

/** The devices of the latest scrub, since the records of the others are of an earlier one. */
function latestRun(all: readonly DeviceSummary[]): DeviceSummary[] {
  const [latest] = all.toSorted((a, b) => (b.resumed || b.started) - (a.resumed || a.started));
  // btrfs-progs reads the clock once for each device.
  return all.filter(({ started }) => Math.abs(started - (latest?.started ?? 0)) <= 1);
}

export const status = command({
  name: "status",
  summary: "Show how a scrub is going, or how the last one went",
  usage: ["[options] <path>|<device>"],
  supports: ["json"],
  operands: { path },
  options: { perDevice, raw: rawCounters, showSize: longUnits },
  run: ({ path, ...style }, context) =>
    withScope(path, async (scope) => {
      const { handle } = scope.volumes;
      const { fsid } = filesystemInfo(handle);
      const devices = await summarize(scope);
      const latest = latestRun(devices);
      const isPartial = devices.some((one) => one.device.name !== undefined && !latest.includes(one));
      const whole = {
        ...combine(latest),
        ...(!isPartial && !scope.isOneDevice && { totalBytes: bytesToScrub(handle) }),
      };
      const scrubbed = field("Devices scrubbed", latest.map(({ device }) => device.devid).join(", "));
      const heading = [field("UUID", fsid), ...(isPartial && !style.perDevice ? [scrubbed] : [])];
      reportScrub(context, { fsid, whole, devices, heading }, style);
    }),
});

export const cancel = command({
  name: "cancel",
  summary: "Stop a scrub, so that it can be resumed",
  description: "The status is 2 when none is running.",
  usage: ["[options] <path>|<device>"],
  supports: ["quiet"],
  operands: { path },
  run: ({ path }, context) =>
    withScope(path, async ({ volumes: { handle } }) => {
      await unlessIdle(`scrub cancel failed on ${handle.name}: not running`, () => cancelScrub(handle));
      context.info("scrub cancelled");
    }),
});

export const limit = command({
  name: "limit",
  summary: "Show or set how fast each device may be scrubbed",
  description: "A limit lasts until the filesystem is unmounted. It also applies to a replacement.",
  supports: ["json"],
  operands: { path },
  options: {
    all: flag("a|all", "set the limit of every device"),
    devid: option("d|devid", unsigned64, "set the limit of this device"),
    limit: option("l|limit", size, "bytes a second, or 0 for no limit"),
    showSize: longUnits,
  },
  run({ path, all, devid, limit, showSize }, context) {
    if (all && devid !== undefined) throw usageError("--all and --devid cannot be used at the same time");
    if ((all || devid !== undefined) !== (limit !== undefined)) {
      throw usageError("--limit and one of --devid and --all must be set together");
    }
    withBtrfs(path, (handle) => {
      const { fsid } = filesystemInfo(handle);
      const members = new MountedVolumes(handle).members().filter((one) => devid === undefined || one.devid === devid);
      if (members.length === 0) throw new BtrfsError("not-found", `device with devid ${devid} not found`);
      if (limit !== undefined) for (const member of members) setScrubLimit(handle, member.devid, limit);
      const devices = members.map((one) => ({
        devid: one.devid,
        limit: scrubLimit(handle, one.devid),
        path: one.name,
      }));
      const rows = devices.map((one) => [
        String(one.devid),
        one.limit ? showSize(one.limit) : "-",
        one.path ?? "<missing disk>",
      ]);
      const lines =
        limit === undefined
          ? table([["Id", "Limit", "Path"], "-", ...rows], { align: "r", gap: "  " })
          : devices.map(
              (one) => `Set scrub limit of devid ${one.devid} to ${limit ? `${showSize(limit)}/s` : "unlimited"}`,
            );
      context.report({ uuid: fsid, devices }, () => [`UUID: ${fsid}`, ...lines]);
    });
  },
});
