import { statSync } from "node:fs";
import { type Context, flag } from "@btrfs-toolbox/command";
import { BtrfsError, showName, type Uuid } from "@btrfs-toolbox/core";
import { findMount } from "@btrfs-toolbox/host";
import { ifAccessible, withBtrfs } from "@btrfs-toolbox/linux";
import { MountedVolumes } from "../mounted-volumes.ts";
import { describeSummary, type ScrubSummary, type SummaryStyle, summaryJson } from "../scrub/report.ts";
import type { MemberDevice } from "../volumes.ts";

export const perDevice = flag("d", "show each device on its own");
export const rawCounters = flag("R", "show every counter");

export interface Scope {
  readonly volumes: MountedVolumes;
  readonly devices: readonly MemberDevice[];
  /** Whether a device was named, and not the filesystem. */
  readonly isOneDevice: boolean;
}

/** The operand is a path on a mounted filesystem, or one of its devices. */
export function withScope<T>(path: Buffer, action: (scope: Scope) => Promise<T>): Promise<T> {
  const isOneDevice = ifAccessible(() => statSync(path))?.isBlockDevice() === true;
  const unmounted = (): never => {
    const name = showName(path);
    throw new BtrfsError("not-found", `'${name}' is not a mounted btrfs device; --image ${name} scrubs it unmounted`);
  };
  const mountPoint = isOneDevice ? (findMount(path)?.mountPoint ?? unmounted()) : path;
  return withBtrfs(
    mountPoint,
    async (handle) => {
      const volumes = new MountedVolumes(handle);
      const only = isOneDevice ? ((await volumes.memberAt(path)) ?? unmounted()) : undefined;
      const devices = volumes.members().filter(({ devid }) => only === undefined || devid === only);
      return await action({ volumes, devices, isOneDevice });
    },
    { files: true },
  );
}

export interface DeviceSummary extends ScrubSummary {
  readonly device: MemberDevice;
  /** Ends its heading. */
  readonly title: string;
}

export interface ScrubReport {
  readonly fsid: Uuid;
  readonly whole: ScrubSummary;
  readonly devices: readonly DeviceSummary[];
  /** The lines before the statistics. */
  readonly heading: readonly string[];
  /** Further members of the JSON. */
  readonly details?: object;
}

export function reportScrub(context: Context, report: ScrubReport, style: SummaryStyle & { perDevice: boolean }): void {
  const { fsid, whole, devices, heading, details } = report;
  const json = {
    uuid: fsid,
    ...summaryJson(whole),
    devices: devices.map((one) => ({ devid: one.device.devid, path: one.device.name, ...summaryJson(one) })),
    ...details,
  };
  const describeDevice = (one: DeviceSummary): string[] => [
    "",
    `Scrub device ${one.device.name ?? "<missing disk>"} (id ${one.device.devid}) ${one.title}`,
    ...describeSummary(one, style).slice(0, one.state ? undefined : 1),
  ];
  context.report(json, () => [
    ...heading,
    ...(style.perDevice ? devices.flatMap(describeDevice) : describeSummary(whole, style)),
  ]);
}
