export * from "./block-reader.ts";
export * from "./data.ts";
export * from "./filesystem.ts";
export * from "./members.ts";
export * from "./open.ts";
export * from "./tree.ts";
export * from "./tree-reader.ts";
export * from "./validate.ts";
