export * from "./arguments.ts";
export * from "./declare.ts";
export * from "./info.ts";
export * from "./open.ts";
export * from "./subvolume.ts";
export * from "./sysfs.ts";
