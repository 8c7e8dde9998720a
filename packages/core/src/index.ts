// The engine. A folder is a layer, and uses only those before it:
// format, checksum and compression, device, volume, btree, transaction, fs, build.

export * from "./btree/index.ts";
export * from "./build/index.ts";
export * from "./checksum/index.ts";
export * from "./clock.ts";
export * from "./compression/index.ts";
export * from "./device/index.ts";
export * from "./errors.ts";
export * from "./escape.ts";
export * from "./format/index.ts";
export * from "./fs/index.ts";
export * from "./job.ts";
export * from "./numbers.ts";
export * from "./range-set.ts";
export * from "./size.ts";
export * from "./system-error.ts";
export * from "./transaction/index.ts";
export * from "./volume/index.ts";
