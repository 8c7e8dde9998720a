// What `filesystem usage` and `device usage` have in common.
import type { Context } from "@btrfs-toolbox/command";
import { showName } from "@btrfs-toolbox/core";
import { type DeviceUsage, measureUsage, type Usage } from "../space/usage.ts";
import { forEachOperand, pathsOrTop, reading, warnOfMixedProfiles } from "./reading.ts";
import { report } from "./report.ts";

export function deviceName({ path }: DeviceUsage): string {
  return path ? showName(path) : "missing";
}

interface Form {
  describe(usage: Usage): string[];
  forJson(usage: Usage): object;
  readonly warnsOfProfiles?: boolean;
}

/** An empty line stands between two filesystems. */
export function reportUsage(context: Context, paths: readonly Buffer[], form: Form): Promise<number> {
  const operands = pathsOrTop(context, paths);
  return reading(context, (access) => {
    const found: { path: Buffer; usage: Usage }[] = [];
    const status = forEachOperand(context, operands, (path) =>
      access.open(path, (view) => {
        const usage = measureUsage(view);
        if (!usage.devices[0]?.allocations) {
          context.warn("cannot read detailed chunk info, per-device usage will not be shown, run as root");
        }
        if (form.warnsOfProfiles) warnOfMixedProfiles(context, view);
        found.push({ path, usage });
      }),
    );
    report(
      context,
      found,
      () => found.flatMap(({ usage }, index) => [...(index > 0 ? [""] : []), ...form.describe(usage)]),
      () => found.map(({ path, usage }) => ({ path, ...form.forJson(usage) })),
    );
    return status;
  });
}
