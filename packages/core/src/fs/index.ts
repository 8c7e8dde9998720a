export * from "./extent-encoding.ts";
export * from "./file-reader.ts";
export * from "./file-source.ts";
export * from "./inode.ts";
export * from "./path.ts";
