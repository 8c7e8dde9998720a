// This machine's devices and directories, in the forms that the engine takes: `Device` and `FileSource`.
// Opening a device for writing is the one gate that refuses what is mounted, swapped to, or held by another command.

export { isBtrfsProperty } from "./attribute-setter.ts";
export * from "./block-devices.ts";
export * from "./change-session.ts";
export { type DeviceUse, describeUse, findMount } from "./device-use.ts";
export * from "./directory-source.ts";
export * from "./directory-writer.ts";
export * from "./dry-run.ts";
export { sharesBytes } from "./footprint.ts";
export * from "./names-within.ts";
export * from "./open-device.ts";
export * from "./open-image.ts";
export * from "./overwrite.ts";
export * from "./partition.ts";
export { ReadAhead } from "./read-ahead.ts";
export * from "./scan.ts";
export * from "./threads.ts";
export * from "./undo.ts";
export * from "./undo-log.ts";
