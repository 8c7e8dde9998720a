// Turns ext2, ext3, ext4 and reiserfs into btrfs in place, and back. `ext/` and `reiserfs/` read the sources, on what
// `source/` has for both. See Documentation/converting.md.
export { type ConvertOptions, type ConvertPlan, type ConvertResult, convert } from "./convert.ts";
export { type RollbackOptions, type RollbackSummary, rollBack } from "./rollback.ts";
export { openSource } from "./source/open.ts";
