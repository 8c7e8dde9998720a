import {
  type BuildSettings,
  type BuiltFilesystem,
  buildFilesystem,
  checkpoint,
  type FileSource,
  type JobOptions,
  Mode,
  modeType,
  type PathRule,
  showName,
} from "@btrfs-toolbox/core";
import { openDirectorySource, ReadAhead } from "@btrfs-toolbox/host";
import type { FileStatus, Path } from "@btrfs-toolbox/linux";
import type { MkfsOptions } from "./options.ts";
import { invalid } from "./settings.ts";

/** What goes into the filesystem. */
export interface Source {
  /** False for a pipe, which can be built from only once. */
  readonly isRepeatable: boolean;
  /** About how much data there is, where that is quick to find. */
  estimate?(job: JobOptions): number;
  build(settings: BuildSettings, rules: PathRule): BuiltFilesystem | Promise<BuiltFilesystem>;
  close?(): void;
}

function openDirectory(path: Path, { onWarning }: MkfsOptions, readAhead?: ReadAhead): FileSource {
  const top = openDirectorySource(path, { onWarning, readAhead });
  if (modeType(top.attributes.mode) !== Mode.DIR) throw invalid(`${showName(path)} is not a directory`);
  return top;
}

function estimateData(top: FileSource, job: JobOptions): number {
  const linked = new Set<string>();
  let done = 0;
  for (const directories = [top]; directories.length > 0; ) {
    for (const entry of directories.pop()?.entries() ?? []) {
      const file = entry.open();
      const { mode, size, blocks } = file.attributes as FileStatus;
      if (modeType(mode) === Mode.DIR) directories.push(file);
      else if (!linked.has(file.linkId ?? "")) done += Math.min(Number(size), 512 * blocks);
      if (file.linkId) linked.add(file.linkId);
    }
    checkpoint(job, { phase: "measuring files", unit: "bytes", done });
  }
  return done;
}

export async function openSource(options: MkfsOptions): Promise<Source> {
  const { rootdir, tar } = options;
  if (tar !== undefined) return (await import("./tar/source.ts")).tarSource(tar);
  if (rootdir === undefined)
    return { isRepeatable: true, build: (settings, rules) => buildFilesystem(settings, undefined, rules) };
  const readAhead = options.reflink ? undefined : new ReadAhead();
  const top = openDirectory(rootdir, options, readAhead);
  return {
    isRepeatable: true,
    estimate: (job) => estimateData(openDirectory(rootdir, options), job),
    build: (settings, rules) => buildFilesystem(settings, top, rules),
    close: () => readAhead?.close(),
  };
}
