// Names as strings without loss. A byte that is not part of valid UTF-8 becomes the lone surrogate U+DC00 + byte,
// which no valid text holds.
import { isUtf8 } from "node:buffer";
import { BtrfsError } from "@btrfs-toolbox/core";

const ESCAPE_BASE = 0xdc00;

export function nameText(name: Buffer): string {
  if (isUtf8(name)) return name.toString();
  let text = "";
  for (let at = 0; at < name.length; ) {
    const width = [1, 2, 3, 4].find((length) => isUtf8(name.subarray(at, at + length)));
    text += width ? name.toString("utf8", at, at + width) : String.fromCharCode(ESCAPE_BASE + name.readUInt8(at));
    at += width ?? 1;
  }
  return text;
}

/** The exact bytes of a name or path that the library gave, for `node:fs` or anything else that takes bytes. */
export function nameBytes(name: string): Buffer {
  if (typeof name !== "string") throw new BtrfsError("invalid-argument", "name must be a string");
  // The parts alternate between text and one lone surrogate.
  const parts = name.split(/(\p{Surrogate})/u).map((part, index) => {
    if (index % 2 === 0) return Buffer.from(part);
    const byte = part.charCodeAt(0) - ESCAPE_BASE;
    if (byte >= 0x80 && byte <= 0xff) return Buffer.of(byte);
    throw new BtrfsError("invalid-argument", `${JSON.stringify(name)} has half of a surrogate pair`);
  });
  return Buffer.concat(parts);
}
