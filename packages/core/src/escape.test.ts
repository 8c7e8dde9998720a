import fc from "fast-check";
import { expect, test } from "vitest";
import { showName } from "./escape.ts";

const LETTERS = { a: 7, b: 8, t: 9, n: 10, v: 11, f: 12, r: 13, e: 27, "\\": 92 };

const unescaped = (text) =>
  Buffer.from(
    Buffer.from(text)
      .toString("latin1")
      .replace(/\\([0-7]{3}|.)/g, (_, code) => String.fromCharCode(LETTERS[code] ?? Number.parseInt(code, 8))),
    "latin1",
  );

test.each([
  ["café 日本語 😀", "café 日本語 😀"],
  ["a\nb\\c\x1b[31m", "a\\nb\\\\c\\e[31m"],
  ["\u009b\u202e", "\\302\\233\\342\\200\\256"],
  [Buffer.from([0x61, 0xe9, 0xc3, 0xa9, 0xed, 0xa0, 0x80]), "a\\351é\\355\\240\\200"],
])("showName(%j)", (name, shown) => expect(showName(name)).toBe(shown));

test("any bytes are shown without controls, and can be read back", () => {
  const part = fc.oneof(fc.uint8Array({ maxLength: 4 }), fc.string({ unit: "binary", maxLength: 3 }));
  const property = fc.property(fc.array(part), (parts) => {
    const name = Buffer.concat(parts.map((one) => Buffer.from(one)));
    expect(showName(name)).not.toMatch(/\p{Cc}/u);
    expect(unescaped(showName(name))).toEqual(name);
  });
  fc.assert(property, { seed: 1, numRuns: 500 });
});
