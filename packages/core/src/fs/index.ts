export * from "./extent-encoding.ts";
export * from "./file-reader.ts";
export * from "./file-source.ts";
export * from "./inode.ts";
export * from "./path.ts";
export * from "./qgroup-list.ts";
export * from "./subvolume-list.ts";
