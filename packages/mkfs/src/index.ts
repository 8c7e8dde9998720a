// Makes a filesystem on image files or block devices: empty, from a directory, or from a tar archive.
// The layout is the engine's builder's. This package chooses its settings, and guards and prepares the devices.
export { makeFilesystem } from "./make.ts";
export type { InodeFlagsRule, MkfsOptions, SubvolumeRule } from "./options.ts";
export type { MkfsSummary } from "./summary.ts";
