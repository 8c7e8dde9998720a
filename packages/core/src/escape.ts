import { isUtf8 } from "node:buffer";

const SHORT_ESCAPES: Readonly<Record<string, string>> = {
  "\x07": "\\a",
  "\b": "\\b",
  "\t": "\\t",
  "\n": "\\n",
  "\v": "\\v",
  "\f": "\\f",
  "\r": "\\r",
  "\x1b": "\\e",
  "\\": "\\\\",
};

/** Controls, line separators, and the marks that reorder text on a screen. */
const UNSAFE = /[\\\p{Cc}\u2028\u2029\u202a-\u202e\u2066-\u2069]/gu;

function octal(bytes: Uint8Array): string {
  return Array.from(bytes, (byte) => `\\${byte.toString(8).padStart(3, "0")}`).join("");
}

function escapeText(text: string): string {
  return text.replace(UNSAFE, (character) => SHORT_ESCAPES[character] ?? octal(Buffer.from(character)));
}

/** A name, path or label as one harmless line: readable UTF-8 stays, the rest becomes C escapes. Nothing is lost. */
export function showName(name: Buffer | string): string {
  if (typeof name === "string" || isUtf8(name)) return escapeText(name.toString());
  let shown = "";
  for (let at = 0; at < name.length; ) {
    const width = [1, 2, 3, 4].find((length) => isUtf8(name.subarray(at, at + length)));
    shown += width ? escapeText(name.toString("utf8", at, at + width)) : octal(name.subarray(at, at + 1));
    at += width ?? 1;
  }
  return shown;
}
