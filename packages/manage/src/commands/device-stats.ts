import { realpathSync } from "node:fs";
import { command, flag, usageError } from "@btrfs-toolbox/command";
import { attempt, showName } from "@btrfs-toolbox/core";
import { TOP_PATH } from "../access/paths.ts";
import type { DeviceErrors, View } from "../access/view.ts";
import { findTarget } from "../cli/objects.ts";
import { filesystemPath, pathOrTop, REPORTS, reading } from "../cli/reading.ts";
import { ruledTable } from "../cli/report.ts";

const COUNTERS = [
  { field: "writeErrors", key: "write_io_errs", title: "Write errors" },
  { field: "readErrors", key: "read_io_errs", title: "Read errors" },
  { field: "flushErrors", key: "flush_io_errs", title: "Flush errors" },
  { field: "corruptionErrors", key: "corruption_errs", title: "Corruption errors" },
  { field: "generationErrors", key: "generation_errs", title: "Generation errors" },
] as const;

const ERRORS_FOUND = 64;

interface Counted {
  readonly device: Buffer;
  readonly devid: bigint;
  readonly errors: DeviceErrors;
}

function count(view: View, only: bigint | undefined, reset: boolean): Counted[] {
  return view
    .devices()
    .filter(({ devid }) => only === undefined || devid === only)
    .map(({ devid, path }) => ({
      device: path ?? Buffer.from(`devid:${devid}`),
      devid,
      errors: view.deviceErrors(devid, reset),
    }));
}

function asLines(found: readonly Counted[]): string[] {
  return found.flatMap(({ device, errors }) =>
    COUNTERS.map(({ field, key }) => `[${showName(device)}].${key.padEnd(16)} ${errors[field]}`),
  );
}

function asTable(found: readonly Counted[]): string[] {
  const rows = found.map(({ devid, device, errors }) => [
    `${devid}`,
    showName(device),
    ...COUNTERS.map(({ field }) => `${errors[field]}`),
  ]);
  return ruledTable([["Id", "Path", ...COUNTERS.map(({ title }) => title)]], rows, "r");
}

export const stats = command({
  name: "stats",
  summary: "Show the errors that each device has had",
  usage: ["[options] <path>|<device>"],
  supports: REPORTS,
  operands: { path: filesystemPath },
  options: {
    check: flag("c|check", `end with ${ERRORS_FOUND} if any counter is not zero`),
    reset: flag("z|reset", "set the counters to zero after showing them"),
    offline: flag("offline", "read them from an unmounted device or image"),
    table: flag("T", "print a table"),
  },
  async run({ path: given, check, reset, offline, table }, context) {
    const operand = pathOrTop(context, given);
    const real = (): Buffer =>
      attempt(`cannot access '${showName(operand)}'`, () => realpathSync.native(operand, "buffer"));
    const isOffline = offline && context.images.length === 0;
    const target = isOffline
      ? { path: TOP_PATH, devices: [real()], devid: undefined }
      : findTarget(context, operand, () => false);
    if (target.devices.length > 0 && !offline)
      throw usageError(`${showName(operand)} is not mounted; --offline reads it as it is`);
    const found = await reading(
      context,
      (access) => access.open(target.path, (view) => count(view, target.devid, reset)),
      target.devices,
    );
    const entries = found.map(({ device, devid, errors }) => ({
      device,
      devid,
      ...Object.fromEntries(COUNTERS.map(({ field, key }) => [key, errors[field]])),
    }));
    context.report(entries, () => (table ? asTable : asLines)(found));
    return check && found.some(({ errors }) => Object.values(errors).some((value) => value > 0n)) ? ERRORS_FOUND : 0;
  },
});
