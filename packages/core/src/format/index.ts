export * from "./struct.ts";
export * from "./time.ts";
export * from "./uuid.ts";
