import {
  type BuildSettings,
  type BuiltFilesystem,
  buildFilesystem,
  type FileSource,
  Mode,
  modeType,
  type PathRule,
  showName,
} from "@btrfs-toolbox/core";
import { openDirectorySource } from "@btrfs-toolbox/host";
import type { Path } from "@btrfs-toolbox/linux";
import type { MkfsOptions } from "./options.ts";
import { invalid } from "./settings.ts";

/** What goes into the filesystem. */
export interface Source {
  /** False for a pipe, which can be built from only once. */
  readonly isRepeatable: boolean;
  build(settings: BuildSettings, rules: PathRule): BuiltFilesystem | Promise<BuiltFilesystem>;
}

function openDirectory(path: Path, { onWarning }: MkfsOptions): FileSource {
  const top = openDirectorySource(path, { onWarning });
  if (modeType(top.attributes.mode) !== Mode.DIR) throw invalid(`${showName(path)} is not a directory`);
  return top;
}

export async function openSource(options: MkfsOptions): Promise<Source> {
  const { rootdir, tar } = options;
  if (tar !== undefined) return (await import("./tar/source.ts")).tarSource(tar);
  const top = rootdir === undefined ? undefined : openDirectory(rootdir, options);
  return { isRepeatable: true, build: (settings, rules) => buildFilesystem(settings, top, rules) };
}
