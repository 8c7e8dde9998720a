import type { Field } from "./struct.ts";

/** In its canonical lower-case text form, so that UUIDs compare with `===`. */
export type Uuid = string;

export const NIL_UUID: Uuid = "00000000-0000-0000-0000-000000000000";

export const uuid: Field<Uuid> = {
  size: 16,
  read: (bytes, at) => bytes.toString("hex", at, at + 16).replace(/^(.{8})(.{4})(.{4})(.{4})/, "$1-$2-$3-$4-"),
  write: (bytes, at, value) => void bytes.write(value.replaceAll("-", ""), at, 16, "hex"),
};

export function uuidBytes(value: Uuid): Buffer {
  const bytes = Buffer.alloc(uuid.size);
  uuid.write(bytes, 0, value);
  return bytes;
}

/** Accepts any letter case. */
export function parseUuid(text: string): Uuid | undefined {
  return /^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$/i.test(text) ? text.toLowerCase() : undefined;
}
