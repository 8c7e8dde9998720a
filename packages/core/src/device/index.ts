export * from "./device.ts";
export * from "./file-device.ts";
