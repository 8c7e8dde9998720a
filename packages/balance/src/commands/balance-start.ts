import {
  attachedOption,
  type Context,
  command,
  flag,
  type Option,
  optional,
  path,
  shownAs,
  table,
  text,
  usageError,
} from "@btrfs-toolbox/command";
import { formatSize } from "@btrfs-toolbox/core";
import { type BalanceFilter, formatBalanceFilter, parseBalanceFilter } from "../balance/filter.ts";
import { balanceStatus } from "../balance/mounted.ts";
import { type BalancePreview, previewBalance } from "../balance/preview.ts";
import {
  type BalanceRequest,
  completeRequest,
  conversionsOf,
  dumpRequest,
  KIND_NAMES,
  requirePossible,
} from "../balance/request.ts";
import { MountedVolumes } from "../mounted-volumes.ts";
import { noRoom } from "../space/plan.ts";
import type { Volumes } from "../volumes.ts";
import { INHERITED_PATH, launch } from "./background.ts";
import { reportOutcome } from "./balance-control.ts";
import { enqueue, isOnImage, withVolumes } from "./shared.ts";

const PAUSE_SECONDS = 10;

function filters(names: string, description: string): Option<(string | true)[]> {
  return attachedOption(names, shownAs("FILTERS", text), description).repeated();
}

function joinFilters(uses: readonly (string | true)[]): BalanceFilter | undefined {
  return uses.length > 0 ? parseBalanceFilter(uses.filter((use) => use !== true).join()) : undefined;
}

/** Gives the user time to think again about a conversion. */
function warnOfRisks(context: Context, volumes: Volumes, request: BalanceRequest): void {
  const targets = conversionsOf(request).map(([, profile]) => profile);
  // The engine writes to no device that is missing, and the kernel might.
  const isDegraded = !isOnImage(context) && volumes.members().some(({ name }) => name === undefined);
  const risks = [
    targets.some(({ parity }) => parity > 0) && "the kernel's RAID5 and RAID6 can lose data after a crash",
    targets.length > 0 && isDegraded && "a device is missing, and the conversion may put new chunks on it",
  ].filter((risk) => risk !== false);
  for (const risk of risks) context.warn(risk);
  if (risks.length === 0 || request.force || context.verbosity < 0) return;
  context.info(`Converting in ${PAUSE_SECONDS} seconds. Ctrl-C stops, and --force starts at once.`);
  context.countdown(PAUSE_SECONDS);
}

function warnOfFullBalance(context: Context): void {
  context.warn("a balance without filters rewrites the whole filesystem, which can take very long");
  context.info(`Starting in ${PAUSE_SECONDS} seconds. Ctrl-C stops, and --full-balance starts at once.`);
  context.countdown(PAUSE_SECONDS);
  context.info("Starting balance without any filters.");
}

function describePreview({ groups, considered, fits }: Omit<BalancePreview, "shortfalls">): string[] {
  const rows = groups.map(({ start, type, profile, length, used, target }) => [
    String(start),
    type,
    profile === target ? profile : `${profile} -> ${target}`,
    formatSize(length),
    formatSize(used),
    `${Math.floor((100 * used) / length)}%`,
  ]);
  const heading = ["Start", "Type", "Profile", "Length", "Used", "Usage"];
  return [
    ...(rows.length > 0 ? table([heading, "-", ...rows], { align: "rllr", gap: "  " }) : []),
    `Would relocate ${groups.length} out of ${considered} chunks; the work ${fits ? "fits" : "does not fit"}`,
  ];
}

async function startInBackground(context: Context, volumes: MountedVolumes, request: BalanceRequest): Promise<number> {
  await volumes.turn("balance", context.job).wait();
  // Without --force the system chunks can only be following the metadata.
  const given = KIND_NAMES.flatMap((kind) => {
    const filter = kind === "system" && !request.force ? undefined : request[kind];
    return filter ? [`-${kind[0]}${formatBalanceFilter(filter)}`] : [];
  });
  const args = ["balance", "start", "--enqueue", ...(request.force ? ["-f"] : []), ...given, INHERITED_PATH];
  const { status } = await launch(context, volumes.handle, args, () => balanceStatus(volumes.handle) !== undefined);
  return status;
}

export const start = command({
  name: "start",
  summary: "Move chunks: to spread them out, pack them tighter, or change their profile",
  description: `Without -d, -m or -s, every chunk is moved. System chunks follow the filters for metadata.
Filters are attached to their letter, with commas between them. A chunk has to pass them all.

  profiles=A|B   it has one of these profiles
  usage=N        it is less than N per cent full; 0 means empty
  devid=N        it has a stripe on this device
  drange=A..B    that stripe overlaps these bytes of the device
  vrange=A..B    it overlaps these logical addresses
  stripes=A..B   it has so many stripes
  limit=N        it is one of the first N that pass
  convert=NAME   not a condition: gives it this profile
  soft           it does not have that profile yet

usage and limit take ranges too, and a range may be open at either end.
--dry-run lists the chunks that pass, and says whether there is room to move them.`,
  usage: ["[options] <path>"],
  supports: ["json", "verbose", "quiet", "dry-run", "image", "undo-file"],
  operands: { path: optional(path) },
  options: {
    data: filters("d|data", "move data chunks"),
    metadata: filters("m|metadata", "move metadata chunks"),
    system: filters("s|system", "move system chunks; needs -f"),
    force: flag("f|force", "allow -s and less redundancy for metadata, and convert without a pause"),
    fullBalance: flag("full-balance", "move everything without a warning and a pause"),
    background: flag("background|bg", "return once the balance has started"),
    enqueue,
  },
  run({ path, enqueue, force, fullBalance, background, ...uses }, context) {
    const [data, metadata, system] = KIND_NAMES.map((kind) => joinFilters(uses[kind]));
    const request = completeRequest({ data, metadata, system, force });
    if (background && isOnImage(context)) throw usageError("an image cannot be balanced in the background");
    return withVolumes(context, { path, enqueue }, async (volumes) => {
      requirePossible(volumes, request);
      for (const line of dumpRequest(request)) context.verbose(line);
      if (context.dryRun) {
        const { shortfalls, ...preview } = previewBalance(volumes.layout(), request);
        context.report(preview, describePreview);
        if (!preview.fits) throw noRoom(`cannot balance '${volumes.name}'`, shortfalls);
        return 0;
      }
      warnOfRisks(context, volumes, request);
      if (!data && !metadata && !system && !fullBalance) warnOfFullBalance(context);
      if (background && volumes instanceof MountedVolumes) return await startInBackground(context, volumes, request);
      // Ctrl-C needs no handler: the kernel cancels a balance whose process dies, and each step on an image is whole.
      reportOutcome(context, await volumes.balance(request, context.job));
      return 0;
    });
  },
});

/** `btrfs balance <path>`, from before there were filters. */
export const balance = command({
  name: "balance",
  summary: "Move every chunk",
  operands: { path },
  options: { fullBalance: flag("full-balance", "move everything without a warning") },
  run: ({ path, fullBalance }, context) =>
    withVolumes(context, { path, enqueue: false }, async (volumes) => {
      if (!fullBalance) context.warn("'btrfs balance <path>' is deprecated; use 'btrfs balance start --full-balance'");
      reportOutcome(context, await volumes.balance(completeRequest({}), context.job));
    }),
});
