// zlib, LZO and zstd as btrfs frames them. Everything is synchronous, and a library loads when first used.
export { compress, decompress } from "./extent.ts";
export * from "./setting.ts";
