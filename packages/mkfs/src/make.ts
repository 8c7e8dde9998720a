import { statSync } from "node:fs";
import {
  BtrfsError,
  type BuildSettings,
  type BuiltFilesystem,
  commitFilesystem,
  type Device,
  formatSize,
  isCompressing,
  OutOfSpaceError,
  type PathRule,
  showName,
  sum,
  systemClock,
  type Uuid,
} from "@btrfs-toolbox/core";
import { scanBlockDevices } from "@btrfs-toolbox/host";
import type { Path } from "@btrfs-toolbox/linux";
import type { MkfsOptions } from "./options.ts";
import { reflinker } from "./reflink.ts";
import { chooseRules, omitImages } from "./rules.ts";
import { chooseSettings, hasSource, invalid } from "./settings.ts";
import { openSource, type Source } from "./source.ts";
import { type MkfsSummary, summarize } from "./summary.ts";
import { isPath, Target } from "./target.ts";
import { Helpers } from "./threads/helpers.ts";
import { chooseZones, endless } from "./zoned.ts";

function identityOf(path: Path): string {
  const stats = statSync(path, { bigint: true, throwIfNoEntry: false });
  if (!stats) return `path ${showName(path)}`;
  return stats.isBlockDevice() ? `device ${stats.rdev}` : `file ${stats.dev} ${stats.ino}`;
}

function requireDistinct(paths: readonly Path[]): void {
  const identities = paths.map(identityOf);
  const again = paths.find((_, index) => identities.indexOf(identities[index] as string) < index);
  if (again !== undefined) throw invalid(`${showName(again)} is given twice`);
}

/** The kernel would take two filesystems with one UUID for one. It does not see an image file. */
async function requireUnused(fsid: Uuid, targets: readonly Target[]): Promise<void> {
  if (!targets.some(({ isBlockDevice }) => isBlockDevice)) return;
  const own = targets.flatMap(({ path }) => (path === undefined ? [] : [identityOf(path)]));
  for (const { path, superblock } of await scanBlockDevices()) {
    if (superblock.fsid !== fsid || own.includes(identityOf(path))) continue;
    throw new BtrfsError("exists", `${path} has the UUID ${fsid} already; use another, or the -f option`);
  }
}

/** One run of mkfs, once its devices are open. */
class Job {
  constructor(
    private readonly options: MkfsOptions,
    private readonly settings: BuildSettings,
    private readonly targets: readonly Target[],
    private readonly source: Source,
    private readonly rules: PathRule,
  ) {}

  async run(): Promise<BuiltFilesystem> {
    const { options, settings, targets, source } = this;
    if (options.dryRun) return this.build({ dryRun: true });
    // A blank file needs no rehearsal, since it can be put back after a failure.
    const isRehearsed = source.isRepeatable && targets.some(({ isBlank }) => !isBlank);
    const expectedBytes = isRehearsed
      ? (await this.rehearse()).sourceBytes
      : options.onProgress && source.estimate?.(options);
    const built = await this.build({ expectedBytes });
    for (const [index, { devItem }] of built.superblocks.entries()) targets[index]?.finish(devItem.totalBytes);
    commitFilesystem(settings, built);
    return built;
  }

  /** Meets every error that the source will cause. Data is read only if it has to be made smaller to fit. */
  private async rehearse(): Promise<BuiltFilesystem> {
    const { compression, dedupe, zerosAreHoles } = this.settings;
    if (isCompressing(compression) || dedupe || zerosAreHoles) {
      const plain = { compression: undefined, dedupe: false, zerosAreHoles: false };
      try {
        // Compressed data is packed less closely, so a near fit is tried in earnest.
        const built = await this.source.build({ ...this.settings, ...plain, dryRun: true }, this.rules);
        const rooms = this.targets.map(({ room }) => room);
        if (built.superblocks.every(({ devItem }, index) => devItem.bytesUsed < 0.9 * (rooms[index] ?? 0)))
          return built;
      } catch (error) {
        if (!(error instanceof OutOfSpaceError)) throw error;
      }
    }
    return this.build({ dryRun: true });
  }

  private async build(changes: Partial<BuildSettings>): Promise<BuiltFilesystem> {
    try {
      return await this.source.build({ ...this.settings, ...changes }, this.rules);
    } catch (error) {
      throw error instanceof OutOfSpaceError ? await this.explain(error) : error;
    }
  }

  private async explain({ shortfall }: OutOfSpaceError): Promise<BtrfsError> {
    const { options, settings, targets } = this;
    const room = sum(targets, (target) => target.room);
    let needed = `more than ${formatSize(room + shortfall)}`;
    if (this.source.isRepeatable) {
      const members = settings.members.map((member) => ({ ...member, device: endless(member.device), size: Infinity }));
      const { superblocks } = await this.source.build({ ...settings, members, shrink: true, dryRun: true }, this.rules);
      const sizes = superblocks.map(({ devItem }) => devItem.totalBytes);
      needed =
        sizes.length > 1
          ? sizes.map((size) => formatSize(size)).join(" + ")
          : `${formatSize(sizes[0] ?? 0)} (${sizes[0]} bytes)`;
    }
    const lack = settings.zoneSize ? `too few zones of ${formatSize(settings.zoneSize)}` : "too small";
    const subject =
      hasSource(options) && !settings.zoneSize
        ? "the files do not fit"
        : `${lack} for ${hasSource(options) ? "the files" : "a filesystem"}`;
    const giver = options.byteCount
      ? "--byte-count allows"
      : `${targets.map(({ name }) => name).join(" and ")} ${targets.length > 1 ? "have" : "has"}`;
    const given = targets.map((target) => formatSize(target.room)).join(" + ");
    return new BtrfsError("no-space", `${subject}: ${needed} are needed, and ${giver} ${given}`);
  }
}

/** Makes a filesystem on image files or block devices. With a source, an image file that does not exist is created. */
export async function makeFilesystem(
  devices: readonly (Path | Device)[],
  options: MkfsOptions = {},
): Promise<MkfsSummary> {
  const { deviceUuids, ...chosen } = await chooseSettings(options, devices.length);
  const rules = chooseRules(options);
  const paths = devices.filter(isPath);
  // An archive that is also a device would be wiped before it is read.
  const { tar } = options;
  requireDistinct(typeof tar === "string" || Buffer.isBuffer(tar) ? [...paths, tar] : paths);
  const source = await openSource(options);
  const targets: Target[] = [];
  const helpers = new Helpers(chosen.compression, chosen.sectorSize, chosen.clock !== systemClock);
  try {
    for (const device of devices) targets.push(new Target(device, options, helpers));
    for (const target of targets) target.check();
    const zoning = chooseZones(chosen, targets, options);
    if (options.uuid !== undefined && !options.force) await requireUnused(chosen.fsid, targets);
    omitImages(rules, paths, options);
    const members = targets.map((device, index) => ({ device, uuid: deviceUuids[index] as Uuid, size: device.room }));
    const clone = options.reflink ? reflinker(options.onWarning) : undefined;
    const settings = { ...chosen, ...zoning, members, clone, compressor: (data: Buffer) => helpers.compress(data) };
    const summary = summarize(settings, targets, await new Job(options, settings, targets, source, rules).run());
    for (const target of targets) target.close();
    if (targets.length > 1) for (const target of targets) target.register();
    return summary;
  } catch (error) {
    helpers.close();
    for (const target of targets) target.abandon();
    throw error;
  } finally {
    source.close?.();
    helpers.close();
    for (const target of targets) target.close();
  }
}
