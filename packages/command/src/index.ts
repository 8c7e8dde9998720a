// What a command is made of. A definition gives parsing, help, a manual page and completion;
// a context carries the global options to `run`, and its output back. See Documentation/commands.md.

export * from "./btrfs-values.ts";
export * from "./change-image.ts";
export * from "./clear-space-cache.ts";
export * from "./complete.ts";
export * from "./context.ts";
export * from "./definition.ts";
export * from "./dispatch.ts";
export * from "./failure.ts";
export { FULL_HELP, type Settings } from "./globals.ts";
export * from "./group.ts";
export * from "./image.ts";
export * from "./json.ts";
export * from "./manual.ts";
export * from "./operands.ts";
export * from "./options.ts";
export * from "./output-file.ts";
export { progressLines } from "./progress.ts";
export * from "./streams.ts";
export * from "./table.ts";
export * from "./time.ts";
export * from "./units.ts";
export * from "./values.ts";
export * from "./version.ts";
