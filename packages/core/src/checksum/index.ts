export * from "./checksum.ts";
export * from "./crc32c.ts";
export * from "./key-hash.ts";
