// Mending particular kinds of damage: superblocks, the log, the chunk tree, data checksums and the UUID tree.
// Also the metadata dumps of btrfs-image. General repair is in the check package.
export * from "./chunks/recover.ts";
export * from "./data-checksums.ts";
export * from "./image/dump.ts";
export * from "./image/dump-file.ts";
export * from "./image/restore.ts";
export * from "./superblocks.ts";
export * from "./uuid-tree.ts";
