// Files in an unmounted filesystem: listing them, copying them out to a directory or a tar archive,
// copying them in, and restoring what a damaged filesystem still holds.
export * from "./get.ts";
export * from "./list.ts";
export * from "./put.ts";
export * from "./read.ts";
export * from "./restore.ts";
export * from "./tar-writer.ts";
