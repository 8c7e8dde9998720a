// Builds a whole filesystem from a `FileSource`: data first, then each tree bottom-up, and the superblocks last.
export * from "./builder.ts";
export type { StoredFile } from "./extent-list.ts";
export * from "./features.ts";
export { emptyDirectory } from "./listing.ts";
export * from "./path-rules.ts";
export type { NewBlockGroup } from "./plan.ts";
export * from "./settings.ts";
export type { BuildSource } from "./source-walk.ts";
export { OutOfSpaceError } from "./space.ts";
export { SPOOL_PAGE, Spool } from "./spool.ts";
