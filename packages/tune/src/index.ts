// Changes to an unmounted filesystem as a whole. Each is finished by running it again, from any point at which it
// was interrupted, here or in btrfs-progs.
export * from "./block-group-tree.ts";
export * from "./checksum.ts";
export * from "./flags.ts";
export * from "./free-space-tree.ts";
export * from "./simple-quota.ts";
export * from "./uuid.ts";
