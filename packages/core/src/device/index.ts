export * from "./device.ts";
export * from "./file-device.ts";
export * from "./overlay-device.ts";
export * from "./partitions.ts";
export * from "./signatures.ts";
export * from "./slice-device.ts";
export * from "./superblock-log.ts";
export * from "./zones.ts";
