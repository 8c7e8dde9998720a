export * from "./chunk.ts";
export * from "./chunk-plan.ts";
export * from "./parity.ts";
export * from "./superblocks.ts";
export * from "./volume.ts";
export * from "./zoned-chunk.ts";
