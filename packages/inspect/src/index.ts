// The structures inside a filesystem: dumps of superblocks and trees, which show damage rather than refuse it,
// statistics of trees, the search for lost roots, and the way from logical addresses to devices.
export * from "./find-root.ts";
export * from "./map-logical.ts";
export * from "./tree-stats.ts";
